"""The harmonic expansion of each primary's neighbors, on each of several *shells*.

    a_lm = sum over neighbors j of m_j U_l(d_j) Y_lm(direction_j)

The radial weight depends on l, so the recurrence in l runs for each neighbor. It does so for a
vector of neighbors at a time, and for four degrees of one order, whose sums stay in registers.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy

from ._cell_list import CellList
from ._clusters import (
    RINGS,
    list_candidates,
    next_cluster,
    pick,
    rings_between,
    room_for_clusters,
)
from ._compile import Floats, Ints, inlined, kernel
from ._harmonics import next_degree, next_order, recurrence
from ._lanes import add_totals, aligned, clipped, lanes_of, load, root, store
from ._vector import total

AT_ONCE = 16  # vectors of neighbors whose weights and recurrences stay in the fastest cache
STATE = 5  # vectors for each of those, before its U_l: z, both parts of (x + iy)^m, p_l and p_(l-1)
SHARP, BALL, TABLE = range(3)


class RadialWeights(NamedTuple):
    """The functions U_l(d), each of which vanishes unless inner <= d < outer.

    For a SHARP bin, U_l is 1. For a BALL of radius R at the distance r, it is `height` times half
    the integral of P_l over the cosines that lie in the ball. A TABLE is polynomials on equal
    intervals.
    """

    kinds: Ints
    inner: Floats  # r - R for a ball, and so negative if that holds the primary
    outer: Floats
    height: Floats
    tables: Floats  # [shell, interval, power of t from the highest, l], for t from -1 to 1


@kernel
def expand(
    cell_list: CellList,
    shells: RadialWeights,
    primaries: Floats,
    clusters: Ints,
    places: Ints,
    own: Ints,
    pairs: Ints,
    out: Floats,
    repeated: Floats,
) -> None:
    """Fill out[shell, place, lm] for primaries with these `places`, in the precision of `out`.

    Successive primaries with one number in `clusters` share their candidates. Each leaves out its
    `own` row of the cell list, unless that is -1. For each of these `pairs` (s, t) of shells,
    repeated[place, pair, l] gets the part of the sum over m of a_lm(s) a_lm(t) that has one
    neighbor in both.
    """
    lanes, degrees, reach = lanes_of(out), repeated.shape[2], shells.outer.max()
    steps, norms, slots = _blocks(degrees, out)
    stride, sums = (STATE + degrees + 3) * lanes, numpy.empty(2 * len(steps) // lanes, out.dtype)
    work, other = aligned(AT_ONCE * stride, out), aligned(AT_ONCE * stride, out)
    runs, images = room_for_clusters(cell_list, reach)
    ends, center, origin = numpy.empty(RINGS + 3, numpy.int64), numpy.empty(3), numpy.empty(3)
    listed = near = aligned(0, out).reshape(8, 0)
    repeated[:] = 0
    stop = 0
    while stop < len(primaries):
        start, stop, radius = next_cluster(primaries, clusters, stop, reach, center)
        listed, near, per_length = list_candidates(
            cell_list, reach + radius, center, runs, images, origin, ends, listed, near
        )
        for p in range(start, stop):
            x, y, z = primaries[p, 0], primaries[p, 1], primaries[p, 2]
            offset = math.sqrt((x - center[0]) ** 2 + (y - center[1]) ** 2 + (z - center[2]) ** 2)
            place, c = (x - origin[0], y - origin[1], z - origin[2]), places[p]
            for s in range(len(shells.kinds)):
                inner, outer = shells.inner[s], shells.outer[s]
                first, last = rings_between(ends, inner - offset, outer + offset, per_length)
                count = pick(listed, first, last, place, inner * abs(inner), outer * outer, near)
                if own[p] >= 0:
                    _leave_out(cell_list, own[p], x, y, z, inner, outer, near, count)
                sums[:] = 0
                for at in range(0, count, AT_ONCE * lanes):
                    vectors = min(AT_ONCE, (count - at + lanes - 1) // lanes)
                    _directions(near, at, vectors, 1e-30 * reach**2)
                    _radial(shells, s, near, at, vectors, degrees, work)
                    for pair in range(len(pairs)):
                        if pairs[pair, 0] == s:
                            _radial(shells, pairs[pair, 1], near, at, vectors, degrees, other)
                            _add_repeated(work, other, vectors, repeated, c, pair)
                    _add_harmonics(near, at, vectors, degrees, steps, work, sums)
                for column in range(len(slots)):
                    out[s, c, column] = norms[column] * sums[slots[column]]


@kernel
def _blocks(degrees: int, like: Floats) -> tuple[Floats, Floats, Ints]:
    """The steps of the recurrence, each as a vector, with each order's padded to blocks of four.

    Also, for each column of a_lm, its norm and its place among the sums of `_add_harmonics`.
    """
    lanes, (steps, norms, columns) = lanes_of(like), recurrence(degrees - 1)
    blocks = 0
    for m in range(degrees):
        blocks += (degrees - m + 3) // 4
    spread, scale = aligned(4 * blocks * lanes, like), aligned(degrees**2, like)
    slots, k, block = numpy.empty(degrees**2, numpy.uint32), 0, 0
    for m in range(degrees):
        for n in range(degrees - m):
            store(spread, (4 * block + n) * lanes, steps[k])
            for sine in range(2 if m else 1):
                scale[columns[k] - sine] = norms[k]
                slots[columns[k] - sine] = 8 * (block + n // 4) + 4 * sine + n % 4
            k += 1
        block += (degrees - m + 3) // 4
    return spread, scale, slots


@kernel
def _leave_out(
    cell_list: CellList,
    own: int,
    x: float,
    y: float,
    z: float,
    inner: float,
    outer: float,
    near: Floats,
    count: int,
) -> None:
    """Take its weight from the picked neighbor that is the row `own`, if that is in the shell."""
    rows, box, slack = cell_list.rows, cell_list.box, 1e-5 * outer
    x, y, z = rows[0, own] - x, rows[1, own] - y, rows[2, own] - z
    x, y = x - box[0] * numpy.rint(x / box[0]), y - box[1] * numpy.rint(y / box[1])
    z -= box[2] * numpy.rint(z / box[2])
    if inner - slack <= math.sqrt(x * x + y * y + z * z) <= outer + slack:
        best, weight = -1, rows[3, own]
        for j in range(count):  # any other object with that place and weight would do as well
            miss = abs(near[0, j] - x) + abs(near[1, j] - y) + abs(near[2, j] - z)
            if miss <= slack and abs(near[3, j] - weight) <= 2e-7 * abs(weight):
                best, slack = j, miss
        if best >= 0:
            near[3, best] = 0


@inlined
def _directions(near: Floats, start: int, vectors: int, tiny: float) -> None:
    """Turn some of the rows (dx, dy, dz) of `near` into unit vectors, and put d in row 4."""
    for at in range(start, start + vectors * lanes_of(near), lanes_of(near)):
        dx, dy, dz = load(near, (0, at)), load(near, (1, at)), load(near, (2, at))
        d = root(dx * dx + dy * dy + dz * dz + tiny)
        inverse = 1.0 / d
        store(near, (0, at), dx * inverse)
        store(near, (1, at), dy * inverse)
        store(near, (2, at), dz * inverse)
        store(near, (4, at), d)
        store(near, (5, at), inverse)


@kernel
def _radial(
    shells: RadialWeights,
    s: int,
    near: Floats,
    start: int,
    vectors: int,
    degrees: int,
    work: Floats,
) -> None:
    """Fill the U_l of each vector in `work` with the weights times U_l(d), from `start` on."""
    lanes, inner, outer = lanes_of(near), shells.inner[s], shells.outer[s]
    stride = len(work) // AT_ONCE
    if shells.kinds[s] == BALL:
        # The integral of P_l from mu to 1, in a stable form, is (1 - mu^2) P_l'(mu) / l (l + 1).
        for v in range(vectors):
            at, place = start + v * lanes, v * stride + STATE * lanes
            d, weight = load(near, (4, at)), load(near, (3, at)) * (shells.height[s] / 2)
            gap = (outer - d) * (d - inner) * load(near, (5, at)) * (1 / (inner + outer))
            gap = clipped(gap, 0.0, 2.0)
            store(work, place, weight * gap)
            store(work, place + lanes, weight * gap * (1.0 - 0.5 * gap))
            store(near, (6, at), 1.0 - gap)
        for n in range(1, degrees - 1):
            a, b = (2 * n + 1) / (n + 2), (n - 1) / (n + 2)
            for v in range(vectors):
                place, mu = v * stride + (STATE + n) * lanes, load(near, (6, start + v * lanes))
                store(
                    work, place + lanes, a * mu * load(work, place) - b * load(work, place - lanes)
                )
        return
    tables, lowest = shells.tables, max(inner, 0.0)
    for j in range(vectors * lanes):
        place = j // lanes * stride + STATE * lanes + j % lanes
        u = (near[4, start + j] - lowest) / (outer - lowest)
        weight = near[3, start + j] * (-1e-12 <= u <= 1 + 1e-12)
        if shells.kinds[s] == SHARP:
            for n in range(degrees):
                work[place + n * lanes] = weight
            continue
        u = min(max(u, 0.0), 1 - 1e-12) * tables.shape[1]
        interval, t = int(u), 2 * (u - int(u)) - 1
        for n in range(degrees):
            value = 0.0
            for power in range(tables.shape[2]):
                value = value * t + tables[s, interval, power, n]
            work[place + n * lanes] = weight * value


@kernel
def _add_repeated(
    work: Floats, other: Floats, vectors: int, repeated: Floats, c: int, pair: int
) -> None:
    """Add to repeated[c, pair] the sums of (2l + 1) times the U_l in `work` and in `other`."""
    lanes, stride = lanes_of(work), len(work) // AT_ONCE
    for n in range(repeated.shape[2]):
        place = (STATE + n) * lanes
        products = load(work, place) * load(other, place)
        for v in range(1, vectors):
            products += load(work, place + v * stride) * load(other, place + v * stride)
        repeated[c, pair, n] += (2 * n + 1) * total(products)


@kernel
def _add_harmonics(
    near: Floats, start: int, vectors: int, degrees: int, steps: Floats, work: Floats, sums: Floats
) -> None:
    """Add U_l p_l(z) times the two parts of (x + iy)^m to the `sums`, block by block."""
    lanes, stride, block = lanes_of(work), len(work) // AT_ONCE, 0
    for m in range(degrees):
        for v in range(vectors):
            at, place = start + v * lanes, v * stride
            if m:
                x, y = load(near, (0, at)), load(near, (1, at))
                cosine, sine = load(work, place + lanes), load(work, place + 2 * lanes)
                cosine, sine = next_order(x, y, cosine, sine)
                store(work, place + lanes, cosine)
                store(work, place + 2 * lanes, sine)
            else:
                store(work, place, load(near, (2, at)))
                store(work, place + lanes, 1.0)
                store(work, place + 2 * lanes, 0.0)
        cosines, sines = _first_block(work, vectors, (STATE + m) * lanes, steps, 4 * block * lanes)
        for ell in range(m, degrees, 4):
            if ell > m:
                cosines, sines = _block(
                    work, vectors, (STATE + ell) * lanes, steps, 4 * block * lanes
                )
            add_totals(sums, 8 * block, cosines)
            add_totals(sums, 8 * block + 4, sines)
            block += 1


@inlined
def _first_block(work: Floats, vectors: int, U: int, steps: Floats, k: int) -> Any:
    """`_block` for the degrees from l = m on, whose recurrence starts with 1 and z."""
    lanes, stride = lanes_of(work), len(work) // AT_ONCE
    c0 = c1 = c2 = c3 = s0 = s1 = s2 = s3 = load(steps, 0)  # which is zero
    for place in range(0, vectors * stride, stride):
        z, parts = load(work, place), (load(work, place + lanes), load(work, place + 2 * lanes))
        c0, s0 = _added(c0, s0, parts, load(work, place + U))
        c1, s1 = _added(c1, s1, parts, z * load(work, place + U + lanes))
        now = z * z - load(steps, k + lanes)
        c2, s2 = _added(c2, s2, parts, now * load(work, place + U + 2 * lanes))
        now, before = next_degree(z, now, z, load(steps, k + 2 * lanes))
        c3, s3 = _added(c3, s3, parts, now * load(work, place + U + 3 * lanes))
        now, before = next_degree(z, now, before, load(steps, k + 3 * lanes))
        store(work, place + 3 * lanes, now)
        store(work, place + 4 * lanes, before)
    return (c0, c1, c2, c3), (s0, s1, s2, s3)


@inlined
def _block(work: Floats, vectors: int, U: int, steps: Floats, k: int) -> Any:
    """The sums, lane by lane, for the next four degrees. Their U_l and steps start at U and k."""
    lanes, stride = lanes_of(work), len(work) // AT_ONCE
    c0 = c1 = c2 = c3 = s0 = s1 = s2 = s3 = load(steps, 0)
    for place in range(0, vectors * stride, stride):
        z, parts = load(work, place), (load(work, place + lanes), load(work, place + 2 * lanes))
        now, before = load(work, place + 3 * lanes), load(work, place + 4 * lanes)
        c0, s0 = _added(c0, s0, parts, now * load(work, place + U))
        now, before = next_degree(z, now, before, load(steps, k))
        c1, s1 = _added(c1, s1, parts, now * load(work, place + U + lanes))
        now, before = next_degree(z, now, before, load(steps, k + lanes))
        c2, s2 = _added(c2, s2, parts, now * load(work, place + U + 2 * lanes))
        now, before = next_degree(z, now, before, load(steps, k + 2 * lanes))
        c3, s3 = _added(c3, s3, parts, now * load(work, place + U + 3 * lanes))
        now, before = next_degree(z, now, before, load(steps, k + 3 * lanes))
        store(work, place + 3 * lanes, now)
        store(work, place + 4 * lanes, before)
    return (c0, c1, c2, c3), (s0, s1, s2, s3)


@kernel
def _added(cosines: Any, sines: Any, parts: Any, term: Any) -> Any:
    """Two sums, with a term times each of the two `parts` of (x + iy)^m added."""
    return cosines + term * parts[0], sines + term * parts[1]
