"""The harmonic expansion of each primary's neighbors, on each of several *shells*.

    a_lm = sum over neighbors j of m_j U_l(d_j) Y_lm(direction_j)

Eight neighbors at a time go through the recurrences in vector registers, so no harmonic is ever
stored. They are first sorted roughly by distance, which makes each shell's neighbors one run.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy

from ._cell_list import CellList, find_runs, room_for_runs
from ._compile import Floats, Ints, inlined, kernel
from ._harmonics import next_degree, next_order, recurrence
from ._vector import BYTES, between, load, store, total

LANES = BYTES // 8
BINS = 512  # of the sort by distance, at most
SHARP, BALL, TABLE = range(3)


class Shells(NamedTuple):
    """The functions U_l(d), each of which vanishes unless inner < d <= outer.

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
    shells: Shells,
    primaries: Floats,
    own: Ints,
    pairs: Ints,
    out: Floats,
    repeated: Floats,
) -> None:
    """Fill out[shell, primary, lm], leaving out each primary's `own` object.

    For each of these `pairs` (s, t) of shells, repeated[primary, pair, l] gets the part of the sum
    over m of a_lm(s) a_lm(t) that has one neighbor in both.
    """
    degrees = repeated.shape[2]
    steps, norms, columns = recurrence(degrees - 1)
    runs, images = room_for_runs(cell_list)
    found, near = numpy.empty((5, 0)), numpy.empty((5, 0))
    starts = numpy.empty(BINS + 3, numpy.int64)
    U, other = numpy.empty((degrees + 1, LANES)), numpy.empty((degrees + 1, LANES))
    sums, flat = numpy.zeros(2 * LANES * len(steps)), U.ravel()
    twice = numpy.zeros((len(pairs), degrees, LANES))
    innermost, mine = shells.inner.min(), numpy.empty(len(pairs), numpy.uint64)
    for c in range(len(primaries)):
        count = find_runs(
            cell_list, primaries[c, 0], primaries[c, 1], primaries[c, 2], False, runs, images
        )
        most = numpy.int64(LANES)
        for run in range(count):
            most += numpy.int64(runs[run, 1] - runs[run, 0])
        if most > found.shape[1]:
            found, near = numpy.empty((5, 2 * most)), numpy.empty((5, 2 * most))
        count = _collect(cell_list, runs[:count], images, own[c], innermost, found)
        bins = min(count // 2 + 8, BINS)
        per_length = bins / cell_list.reach
        _sort(found, count, per_length, starts[: bins + 3], near)

        for s in range(len(shells.kinds)):
            start = starts[int(max(shells.inner[s], 0) * per_length)]
            stop = starts[min(int(shells.outer[s] * per_length), bins) + 1]
            count = 0
            for pair in range(len(pairs)):
                mine[count] = pair
                count += pairs[pair, 0] == s
            sharp, inner, outer = shells.kinds[s] == SHARP, shells.inner[s], shells.outer[s]
            for at in range(start, stop, LANES):
                if sharp:  # the call would cost more than the work
                    _sharp(inner, outer, near, at, U)
                else:
                    _radial(shells, s, near, at, U)
                _add_harmonics(near, at, flat, degrees, steps, sums)
                for entry in range(count):
                    pair = mine[entry]
                    if pairs[pair, 1] != s:
                        _radial(shells, pairs[pair, 1], near, at, other)
                    for n in range(degrees):
                        u = load(U, (n, 0))
                        v = u if pairs[pair, 1] == s else load(other, (n, 0))
                        store(twice, (pair, n, 0), load(twice, (pair, n, 0)) + u * v)
            for k in range(len(steps)):
                column, place = numpy.uint64(columns[k]), 2 * LANES * k
                out[s, c, column] = norms[k] * total(load(sums, place))
                if k >= degrees:  # m > 0
                    out[s, c, column - numpy.uint64(1)] = norms[k] * total(
                        load(sums, place + LANES)
                    )
                store(sums, place, 0.0)
                store(sums, place + LANES, 0.0)
        for pair in range(len(pairs)):
            for n in range(degrees):
                repeated[c, pair, n] = (2 * n + 1) * total(load(twice, (pair, n, 0)))
                store(twice, (pair, n, 0), 0.0)


@kernel
def _collect(
    cell_list: CellList, runs: Ints, images: Floats, own: int, inner: float, found: Floats
) -> numpy.int64:
    """Fill `found` with (dx, dy, dz, weight, d^2) of the neighbors, and return their number."""
    rows, count = cell_list.rows, numpy.uint64(0)
    low, high = inner * abs(inner) * (1 - 1e-9) - 1e-300, cell_list.reach**2 * (1 + 1e-9)
    for run in range(len(runs)):
        x, y, z = images[run, 0], images[run, 1], images[run, 2]
        for j in range(runs[run, 0], runs[run, 1]):
            dx, dy, dz = rows[0, j] - x, rows[1, j] - y, rows[2, j] - z
            square = dx * dx + dy * dy + dz * dz
            found[0, count], found[1, count], found[2, count] = dx, dy, dz
            found[3, count], found[4, count] = rows[3, j], square
            # Without a branch, which could not be predicted.
            count += numpy.uint64((low < square) & (square <= high) & (numpy.int64(j) != own))
    return numpy.int64(count)


@kernel
def _sort(found: Floats, count: Any, per_length: float, starts: Ints, near: Floats) -> None:
    """Fill `near` with (direction, weight, d), by bin of d; bin n then starts at starts[n]."""
    keys = numpy.empty(count, numpy.uint32)
    for j in range(count):  # apart from the scattering, so that it vectorizes
        d = math.sqrt(found[4, j])
        inverse = 1 / max(d, 1e-300)
        found[0, j], found[1, j] = found[0, j] * inverse, found[1, j] * inverse
        found[2, j], found[4, j] = found[2, j] * inverse, d
        keys[j] = numpy.int32(d * per_length) + 1
    starts[:] = 0
    for j in range(count):
        starts[keys[j] + numpy.uint32(1)] += 1
    for n in range(1, len(starts)):
        starts[n] += starts[n - 1]
    for j in range(count):
        at = numpy.uint64(starts[keys[j]])
        starts[keys[j]] += 1
        for row in range(5):
            near[row, at] = found[row, j]
    for row in range(5):
        store(near, (row, count), 0.0)


@inlined
def _sharp(inner: float, outer: float, near: Floats, at: int, U: Floats) -> None:
    """Fill U[l] with the weight of each neighbor from `at` on, or 0 if it is outside the bin."""
    weight = load(near, (3, at)) * between(inner, load(near, (4, at)), outer)
    for n in range(len(U) - 1):
        store(U, (n, 0), weight)


@kernel
def _radial(shells: Shells, s: int, near: Floats, at: int, U: Floats) -> None:
    """U[l] = weight U_l(d), for the neighbors from `at` on. The last row is scratch."""
    inner, outer, degrees = shells.inner[s], shells.outer[s], len(U) - 1
    if shells.kinds[s] == SHARP:
        _sharp(inner, outer, near, at, U)
    elif shells.kinds[s] == BALL:
        for q in range(LANES):
            d = max(near[4, at + q], 1e-300)
            U[degrees, q] = min(max((inner * outer + d * d) / ((inner + outer) * d), -1.0), 1.0)
        mu, scale = load(U, (degrees, 0)), load(near, (3, at)) * (shells.height[s] / 2)
        before, now = scale, scale * mu
        store(U, (0, 0), before - now)
        for n in range(1, degrees):
            # The integral of P_n from mu to 1 is (P_(n-1) - mu P_n) / (n + 1).
            integral = (before - mu * now) * (1 / (n + 1))
            store(U, (n, 0), integral)
            before, now = now, before - (2 * n + 1) * integral
    else:
        tables, lowest = shells.tables, max(inner, 0.0)
        for q in range(LANES):
            u = (near[4, at + q] - lowest) / (outer - lowest) * tables.shape[1]
            inside = 0 <= u < tables.shape[1]
            interval, weight = (int(u), near[3, at + q]) if inside else (0, 0.0)
            t = 2 * (u - interval) - 1 if inside else 0.0
            for n in range(degrees):
                value = 0.0
                for power in range(tables.shape[2]):
                    value = value * t + tables[s, interval, power, n]
                U[n, q] = weight * value


@inlined
def _add_harmonics(
    near: Floats, at: int, U: Floats, degrees: int, steps: Floats, sums: Floats
) -> None:
    """sums[(m, l)] += U[l] p_l(z) times the two parts of (x + iy)^m, lane by lane."""
    z, k = load(near, (2, at)), 0
    zero = z - z
    cosine, sine = zero + 1.0, zero
    for m in range(degrees):
        now, before = zero + 1.0, zero
        for n in range(m, degrees):
            term, place = now * load(U, n * LANES), 2 * LANES * k
            store(sums, place, load(sums, place) + term * cosine)
            store(sums, place + LANES, load(sums, place + LANES) + term * sine)
            now, before = next_degree(z, now, before, steps[numpy.uint64(k)])
            k += 1
        x, y = load(near, (0, at)), load(near, (1, at))
        cosine, sine = next_order(x, y, cosine, sine)
