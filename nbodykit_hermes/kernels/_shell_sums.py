"""The sums from which the harmonics of each primary's neighbors in some radial bins follow.

For the unit vector (x, y, z) to a neighbor, Y_lm is a polynomial in z times a part of (x + iy)^m.
So all a_lm of a bin W are linear combinations of the sums over its neighbors of

    w W(d) T_k(z) C_r,    C_r = 1, Re (x + iy), Im (x + iy), Re (x + iy)^2, ...

Chebyshev's T_k keep these accurate in single precision, where plain powers of z would not. The sums
are a matrix product over the neighbors, which is done in blocks of 3 by 4 that stay in registers.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy

from ._cell_list import CellList
from ._clusters import RINGS, list_candidates, next_cluster, pick, rings_between, room_for_clusters
from ._compile import Floats, Ints, inlined, kernel
from ._harmonics import next_order
from ._lanes import add_totals, aligned, lanes_of, load, root, store
from ._vector import total

AT_ONCE = 16  # vectors of neighbors whose T_k and C_r stay in the fastest cache


class RadialBins(NamedTuple):
    """Bins W(d) that vanish unless `low` <= d^2 < `high`, and are `height` times a shape there."""

    low: Floats
    high: Floats
    height: Floats
    #: [bin, node]: the shape at equal steps in d between those limits. Sharp bins have no nodes.
    shapes: Floats
    #: Rows (s, t) with s <= t, in order: the bins that overlap, and each bin with itself.
    overlaps: Ints


@kernel
def shell_sums(
    cell_list: CellList,
    bins: RadialBins,
    primaries: Floats,
    clusters: Ints,
    los: Floats,
    blocks: Ints,
    sums: Floats,
    moments: Floats,
) -> None:
    """Add to sums[bin, primary, 12 n + 4 i + j] the sum for C_(r + i) and T_(k + j).

    (r, k) is row n of `blocks`. Successive primaries with one number in `clusters` share their
    candidates. Neighbors at zero distance, the primary itself among them, are left out.
    moments[overlap, power, primary] becomes the sum of w^2 W_s W_t mu^power, with mu the cosine to
    that primary's `los`; it is the shot noise of one neighbor in both bins.
    """
    lanes, reach = lanes_of(sums), math.sqrt(bins.high.max())
    degrees, orders = blocks[:, 1].max() + 4, blocks[:, 0].max() + 3
    terms = aligned(AT_ONCE * (degrees + orders + 2) * lanes, sums)
    runs, images = room_for_clusters(cell_list, reach)
    low, high, height, shapes, overlaps = bins
    inner, outer = numpy.sqrt(low), numpy.sqrt(high)
    ends, center, origin = numpy.empty(RINGS + 3, numpy.int64), numpy.empty(3), numpy.empty(3)
    listed = near = aligned(0, sums).reshape(8, 0)
    stop = 0
    while stop < len(primaries):
        start, stop, radius = next_cluster(primaries, clusters, stop, reach, center)
        listed, near, per_length = list_candidates(
            cell_list, reach + radius, center, runs, images, origin, ends, listed, near
        )
        for p in range(start, stop):
            x, y, z = primaries[p, 0], primaries[p, 1], primaries[p, 2]
            offset = math.sqrt((x - center[0]) ** 2 + (y - center[1]) ** 2 + (z - center[2]) ** 2)
            place, overlap = (x - origin[0], y - origin[1], z - origin[2]), 0
            sight = los[p, 0], los[p, 1], los[p, 2]
            for s in range(len(low)):
                first, last = rings_between(ends, inner[s] - offset, outer[s] + offset, per_length)
                count = pick(listed, first, last, place, low[s], high[s], near)
                _normalize(near, count, height[s])
                if shapes.shape[1]:
                    _times_shape(near, 5, count, low[s], high[s], shapes, s)
                while overlap < len(overlaps) and overlaps[overlap, 0] == s:
                    t = overlaps[overlap, 1]
                    _multiply(near, count, 5 if s == t else 3, 1.0 if s == t else height[t])
                    if s != t:
                        _times_shape(near, 6, count, low[t], high[t], shapes, t)
                    _moments(near, count, sight, moments, overlap, p)
                    overlap += 1
                _add_sums(near, count, blocks, degrees, orders, terms, sums, s, p)


@kernel
def _normalize(near: Floats, count: int, height: float) -> None:
    """Turn the rows of `near` into (x, y, z, w, d^2, w height), with unit vectors."""
    for at in range(0, count, lanes_of(near)):
        dx, dy, dz = load(near, (0, at)), load(near, (1, at)), load(near, (2, at))
        square = dx * dx + dy * dy + dz * dz
        inverse = 1.0 / root(square)
        store(near, (0, at), dx * inverse)
        store(near, (1, at), dy * inverse)
        store(near, (2, at), dz * inverse)
        store(near, (4, at), square)
        store(near, (5, at), load(near, (3, at)) * height)


@kernel
def _times_shape(
    near: Floats, row: int, count: int, low: float, high: float, shapes: Floats, s: int
) -> None:
    """Multiply a row of `near` by the shape of a bin at each neighbor's distance."""
    last = shapes.shape[1] - 1
    inner, per_length = math.sqrt(low), last / (math.sqrt(high) - math.sqrt(low))
    for j in range(count):
        if not low <= near[4, j] < high:
            near[row, j] = 0
        elif last > 0:
            u = (math.sqrt(near[4, j]) - inner) * per_length
            node = max(min(int(u), last - 1), 0)
            below, above = shapes[s, node], shapes[s, node + 1]
            near[row, j] *= below + (u - node) * (above - below)


@kernel
def _multiply(near: Floats, count: int, row: int, factor: float) -> None:
    """Fill row 6 of `near` with its row 5 times another row and a factor."""
    for at in range(0, count, lanes_of(near)):
        store(near, (6, at), load(near, (5, at)) * load(near, (row, at)) * factor)


@kernel
def _moments(near: Floats, count: int, los: Any, moments: Floats, overlap: int, p: int) -> None:
    """Fill moments[overlap, :, p] with the sums of row 6 of `near` times the powers of mu."""
    lanes, (nx, ny, nz) = lanes_of(near), los
    for power in range(moments.shape[1]):
        lanewise = load(near, (7, 0))  # which is zero
        for at in range(0, count, lanes):
            term = load(near, (6, at))
            lanewise += term
            if power + 1 < moments.shape[1]:
                mu = load(near, (0, at)) * nx + load(near, (1, at)) * ny + load(near, (2, at)) * nz
                store(near, (6, at), term * mu)
        moments[overlap, power, p] = total(lanewise)


@kernel
def _add_sums(
    near: Floats,
    count: int,
    blocks: Ints,
    degrees: int,
    orders: int,
    terms: Floats,
    sums: Floats,
    s: int,
    p: int,
) -> None:
    """Add the neighbors in `near` to sums[s, p]. `terms` is scratch."""
    lanes = lanes_of(near)
    for at in range(0, count, AT_ONCE * lanes):
        vectors = min(AT_ONCE, (count - at + lanes - 1) // lanes)
        _fill_terms(near, at, vectors, degrees, orders, terms)
        for n in range(len(blocks)):
            rows = (degrees + blocks[n, 0]) * lanes, blocks[n, 1] * lanes
            a, b, c = _block(terms, rows, vectors, (degrees + orders + 2) * lanes)
            add_totals(sums, (s, p, 12 * n), a)
            add_totals(sums, (s, p, 12 * n + 4), b)
            add_totals(sums, (s, p, 12 * n + 8), c)


@inlined
def _fill_terms(
    near: Floats, start: int, vectors: int, degrees: int, orders: int, terms: Floats
) -> None:
    """For each of some vectors of neighbors in turn, store all T_k, and then all w W C_r."""
    lanes = lanes_of(near)
    for n in range(vectors):
        at, place = start + n * lanes, n * (degrees + orders + 2) * lanes
        x, y, z = load(near, (0, at)), load(near, (1, at)), load(near, (2, at))
        twice, before, now = z + z, z * 0.0 + 1.0, z
        for k in range(0, degrees, 2):
            store(terms, place + k * lanes, before)
            store(terms, place + (k + 1) * lanes, now)
            before = twice * now - before
            now = twice * before - now
        place += degrees * lanes
        weight = load(near, (5, at))
        store(terms, place, weight)
        cosine, sine = weight * x, weight * y
        for r in range(1, orders, 2):
            store(terms, place + r * lanes, cosine)
            store(terms, place + (r + 1) * lanes, sine)
            cosine, sine = next_order(x, y, cosine, sine)


@inlined
def _block(terms: Floats, rows: tuple[int, int], vectors: int, stride: int) -> Any:
    """The sums, lane by lane, of each of three successive rows of `terms` times four others."""
    lanes, (r, k) = lanes_of(terms), rows
    zero = load(terms, 0) * 0.0
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = zero
    for _ in range(vectors):  # which fills all 16 registers of AVX2, and spills none
        u = load(terms, r), load(terms, r + lanes), load(terms, r + 2 * lanes)
        a0, b0, c0 = _added(a0, b0, c0, u, load(terms, k))
        a1, b1, c1 = _added(a1, b1, c1, u, load(terms, k + lanes))
        a2, b2, c2 = _added(a2, b2, c2, u, load(terms, k + 2 * lanes))
        a3, b3, c3 = _added(a3, b3, c3, u, load(terms, k + 3 * lanes))
        r, k = r + stride, k + stride
    return (a0, a1, a2, a3), (b0, b1, b2, b3), (c0, c1, c2, c3)


@inlined
def _added(a: Any, b: Any, c: Any, u: Any, t: Any) -> Any:
    """Three sums, each with t times one of the three vectors u added."""
    return a + u[0] * t, b + u[1] * t, c + u[2] * t


@kernel
def add_products(a: Floats, weights: Floats, couples: Ints, out: Floats) -> None:
    """Add to out[n, s, t] the sum over p of weights[p] a[c, s, p] a[d, t, p], for (c, d) in row n.

    The primaries p are a whole number of vectors. They are copied in turns into the layout of
    `_block`, which serves both products.
    """
    lanes, shells = lanes_of(a), a.shape[1]
    rows = shells + 3
    stride, block = 2 * rows * lanes, numpy.empty(12, a.dtype)
    terms = aligned(AT_ONCE * stride, a)
    for start in range(0, a.shape[2], AT_ONCE * lanes):
        vectors = min(AT_ONCE, (a.shape[2] - start) // lanes)
        for n in range(len(couples)):
            c, d = couples[n, 0], couples[n, 1]
            for s in range(shells):
                for v in range(vectors):
                    at, place = start + v * lanes, v * stride + s * lanes
                    store(terms, place, load(a, (c, s, at)) * load(weights, at))
                    store(terms, place + rows * lanes, load(a, (d, s, at)))
            for s in range(0, shells, 3):
                for t in range(s if c == d else 0, shells, 4):
                    sums = _block(terms, (s * lanes, (rows + t) * lanes), vectors, stride)
                    block[:] = 0
                    add_totals(block, 0, sums[0])
                    add_totals(block, 4, sums[1])
                    add_totals(block, 8, sums[2])
                    for i in range(min(3, shells - s)):
                        for j in range(min(4, shells - t)):
                            out[n, s + i, t + j] += block[4 * i + j]
                            if c == d and t + j >= s + 3:  # the mirror image, which is skipped
                                out[n, t + j, s + i] += block[4 * i + j]
