"""Histograms of pairs over s and mu, or over rp and pi, about any line of sight.

Primaries that lie close together share one list of candidates. For each primary, vectors pick from
it the pairs that may be in range, and keep three numbers of each: s^2, the weight, and the
separation t along an axis. That axis is the fixed line of sight, or else points from the observer
to the primary, at the distance r. For a line of sight that points at the share a of the way from
the first object to the second,

    pi = (r t + a s^2) / sqrt(r^2 + 2 a r t + a^2 s^2)
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy

from ._cell_list import CellList, find_runs, room_for_runs
from ._compile import Floats, Ints, inlined, kernel
from ._lanes import lanes_of, load, pack, root, selected, store
from ._vector import add_to, load_taps

SHIFT = 44  # leaves of a float's bits the exponent and 8 more, so 256 steps an octave
STEPS = 48 << (52 - SHIFT)  # the most entries of a table of steps
AT_ONCE = 512  # candidates whose pairs stay in the fastest cache
LARGEST_CLUSTER = 64
FAR = 1e100  # the position of the points that pad a list
TINY = 1e-140  # is added to each of two squared lengths, whose product is divided by
MOST_LANES = 8
BEYOND = numpy.repeat([0, FAR], MOST_LANES)  # puts the lanes past the end of a run out of range
# Three couples (a, b) of vectors of FOUR, whose a x + b multiply to (1, x, x^2, x^3).
FOUR = (0, 0, 0, 0)
FACTORS = numpy.array([[numpy.arange(4) > n, numpy.arange(4) <= n] for n in range(3)], "f8").ravel()
# What the last axis of a histogram holds, for pairs of the weight w.
WEIGHTS, MOMENTS, TALLIES = range(3)  # w; w, w x, w x^2, w x^3; or w, 1, and s or rp

Triple = tuple[float, float, float]


class Edges(NamedTuple):
    """The edges of some bins, with a table that finds the bin of a squared length at once."""

    #: The squares of the edges, followed by infinity.
    squares: Floats
    #: For each value of a square's leading bits from `first` on, the edges that it has passed.
    passed: Ints
    first: int

    @classmethod
    def of(cls, edges: Floats) -> Edges:
        squares = numpy.square(edges, dtype="f8")
        last = int(squares[-1:].view("i8")[0] >> SHIFT) + 1
        starts = (numpy.arange(last - STEPS, last + 1) << SHIFT).view("f8")
        starts[0] = 0
        passed = numpy.searchsorted(squares, starts, "right").astype("u4")
        return cls(numpy.append(squares, math.inf), passed, last - STEPS)


class Grid(NamedTuple):
    """The cells of a histogram [row, column, kind of sum], and the line of sight.

    Row n > 0 begins at the n-th edge, so the first and the last row are out of range. With
    `axial`, rows are in rp, and columns likewise in |pi|. Otherwise rows are in s, and there are
    `columns` equal steps in |mu|; x is the place within one, from -1/2 to 1/2. With `signed`, pairs
    of negative pi have a second set of columns.
    """

    rows: Edges
    along: Edges
    axial: bool
    columns: int
    signed: bool
    sums: int
    #: The longest separation that is needed.
    reach: float
    #: A unit vector; or zero, for the line from the `observer` to the `share` a of the pair.
    los: Floats
    observer: Floats
    share: float


@kernel
def bin_pairs(
    cell_list: CellList,
    primaries: Floats,
    limits: tuple[int, int],
    side: float,
    grid: Grid,
    half: bool,
    reverse: bool,
    histogram: Floats,
) -> None:
    """Add the pairs from some `primaries` [x, y, z or weight, object] to the objects of a list.

    Successive primaries between the two `limits` share their candidates while they fit in a cube
    of this `side`. With `half`, the primaries are the list's own rows, and each pair is taken once.
    With `reverse`, each pair is added a second time, from its other end. Pairs at zero separation
    go to row 0.
    """
    lanes, moving = lanes_of(histogram), not grid.los.any()
    size, center, axis = 0, numpy.empty(3), (grid.los[0], grid.los[1], grid.los[2])
    listed, near = numpy.empty((4, 0)), numpy.zeros((6, AT_ONCE + 3 * lanes))
    row_of = numpy.empty(AT_ONCE + lanes, numpy.uint32)
    column_of = numpy.empty_like(row_of)
    across, along, axial, columns, signed, sums, reach, _, observer, ahead = grid
    cylinder = (
        (math.sqrt(across.squares[-2]), math.sqrt(along.squares[-2])) if axial else (reach, reach)
    )
    eye = observer[0], observer[1], observer[2]
    rows, slots, starts, box, _ = cell_list
    runs, images = room_for_runs(CellList(rows, slots, starts, box, reach + side))
    stop = limits[0]
    while stop < limits[1]:
        start, stop, radius = _next_cluster(primaries, stop, limits[1], side, center)
        around = CellList(rows, slots, starts, box, reach + radius)
        count = find_runs(around, center[0], center[1], center[2], False, runs, images)
        most = LARGEST_CLUSTER + 2 * lanes
        for run in range(count):
            most += numpy.int64(runs[run, 1] - runs[run, 0])
        if most > size:
            size = (2 * most // 512 + 1) * 512 + 2 * lanes  # rows then start in other cache sets
            listed = numpy.empty((4, size))

        # The cluster's own objects come first, so that each can skip those before it.
        found = stop - start if half else 0
        for n in range(found):
            for column in range(4):
                listed[column, n] = primaries[column, start + n]
        place, distance = (center[0], center[1], center[2]), math.inf
        if moving:
            distance, axis = _aim(eye, place)
        bounds = _bounds(reach, cylinder, distance, radius, moving)
        after = stop if half else 0
        found = _gather(rows, runs, images, count, after, place, axis, bounds, listed, found)
        store(listed, (0, found), FAR)
        store(listed, (1, found), 0.0)
        store(listed, (2, found), 0.0)

        for p in range(start, stop):
            place, weight = (primaries[0, p], primaries[1, p], primaries[2, p]), primaries[3, p]
            if moving:
                distance, axis = _aim(eye, place)
            bounds = _bounds(reach, cylinder, distance, 0.0, moving and (reverse or ahead > 0))
            for first in range(p - start + 1 if half else 0, found, AT_ONCE):
                count = _pick(listed, first, min(first + AT_ONCE, found), place, axis, bounds, near)
                if not axial:
                    _find_bins(near, 0, count, across, row_of)
                    for n in range(count if sums == TALLIES else 0):
                        near[5, n] = near[0, n]
                for turn in range(1 + reverse):
                    r, share = (distance, abs(turn - ahead)) if moving else (1.0, 0.0)
                    if columns > 1:
                        _orient(near, count, r, share, 0 if axial else columns)
                    else:
                        column_of[:count] = 0
                    if axial:
                        _find_bins(near, 5, count, across, row_of)
                        _find_bins(near, 4, count, along, column_of)
                    elif columns > 1:
                        _find_steps(near, count, columns, column_of)
                    for n in range(count if signed else 0):
                        column_of[n] += columns * ((1 - 2 * turn) * near[3, n] < 0)
                    _deposit(near, count, row_of, column_of, sums, weight, histogram)


@inlined
def _next_cluster(
    primaries: Floats, start: int, end: int, side: float, center: Floats
) -> tuple[int, int, float]:
    """The primaries from `start` on that fit in a cube, and their radius about the `center`."""
    x0, y0, z0 = x1, y1, z1 = primaries[0, start], primaries[1, start], primaries[2, start]
    stop = start + 1
    while stop < min(end, start + LARGEST_CLUSTER):
        x, y, z = primaries[0, stop], primaries[1, stop], primaries[2, stop]
        if max(x - x0, x1 - x, y - y0, y1 - y, z - z0, z1 - z) > side:
            break
        x0, y0, z0 = min(x0, x), min(y0, y), min(z0, z)
        x1, y1, z1 = max(x1, x), max(y1, y), max(z1, z)
        stop += 1
    center[0], center[1], center[2] = (x0 + x1) / 2, (y0 + y1) / 2, (z0 + z1) / 2
    square = 0.0
    for p in range(start, stop):
        x, y, z = primaries[0, p], primaries[1, p], primaries[2, p]
        square = max(square, (x - center[0]) ** 2 + (y - center[1]) ** 2 + (z - center[2]) ** 2)
    return start, stop, math.sqrt(square)


@kernel
def _aim(observer: Triple, place: Triple) -> tuple[float, Triple]:
    """The distance of a place from the observer, and its direction, or zero."""
    x, y, z = place[0] - observer[0], place[1] - observer[1], place[2] - observer[2]
    distance = math.sqrt(x * x + y * y + z * z)
    scale = 1 / distance if distance else 0.0
    return distance, (x * scale, y * scale, z * scale)


@kernel
def _bounds(
    reach: float, cylinder: tuple[float, float], distance: float, radius: float, tilts: bool
) -> Triple:
    """(c, A, B) such that all pairs in range have s^2 < A + c t^2 and c t^2 <= B.

    The range is the part of a `cylinder` (rp, pi) within `reach`. s and t are measured from a point
    within `radius` of the first object. If the line of sight `tilts` away from that point's axis,
    the cylinder widens with the distance from the observer.
    """
    reach = (reach + radius) * (1 + 1e-9)
    across, along = cylinder[0] + radius, cylinder[1] + radius
    if tilts:
        across, along = across * (1 + reach / max(distance - radius, TINY)), reach
    if across < 0.99 * reach:
        return 1.0, across * across + 1e-9 * reach * reach, along * along * (1 + 1e-9)
    return 0.0, reach * reach, 1.0


@kernel
def _gather(
    rows: Floats,
    runs: Ints,
    images: Floats,
    count: int,
    after: int,
    center: Triple,
    axis: Triple,
    bounds: Triple,
    listed: Floats,
    found: int,
) -> int:
    """Append the objects of some runs, from the row `after` on, that are within bounds.

    They become their periodic images that are nearest to the `center`.
    """
    (c, A, B), lanes = bounds, lanes_of(rows)
    for run in range(count):
        first: Any = numpy.int64(runs[run, 0])
        first, last = max(first, after), numpy.int64(runs[run, 1])
        x0, y0, z0 = images[run, 0], images[run, 1], images[run, 2]
        shift = center[0] - x0, center[1] - y0, center[2] - z0
        while first < last and first + lanes <= rows.shape[1]:
            x, y, z = load(rows, (0, first)), load(rows, (1, first)), load(rows, (2, first))
            dx, dy, dz = x - x0, y - y0, z - z0
            square, t = dx * dx + dy * dy + dz * dz, dx * axis[0] + dy * axis[1] + dz * axis[2]
            along = t * t * c
            square = square + load(BEYOND, max(first - last + MOST_LANES, 0))
            bits, taken = selected(square + along - B, square, along + A)
            pack(listed, (0, found), x + shift[0], bits)
            pack(listed, (1, found), y + shift[1], bits)
            pack(listed, (2, found), z + shift[2], bits)
            pack(listed, (3, found), load(rows, (3, first)), bits)
            first, found = first + lanes, found + taken
        for j in range(first, last):  # where a vector would run past the end of the rows
            listed[0, found], listed[1, found] = rows[0, j] + shift[0], rows[1, j] + shift[1]
            listed[2, found], listed[3, found] = rows[2, j] + shift[2], rows[3, j]
            found += 1
    return found


@kernel
def _pick(
    listed: Floats, first: int, last: int, place: Triple, axis: Triple, bounds: Triple, near: Floats
) -> int:
    """Fill the first rows of `near` with s^2, t and the weight of the candidates within bounds."""
    (c, A, B), found = bounds, 0
    for j in range(first, last, lanes_of(listed)):
        dx, dy = load(listed, (0, j)) - place[0], load(listed, (1, j)) - place[1]
        dz = load(listed, (2, j)) - place[2]
        square, t = dx * dx + dy * dy + dz * dz, dx * axis[0] + dy * axis[1] + dz * axis[2]
        along = t * t * c
        bits, count = selected(square + along - B, square, along + A)
        pack(near, (0, found), square, bits)
        pack(near, (1, found), t, bits)
        pack(near, (2, found), load(listed, (3, j)), bits)
        found += count
    return found


@kernel
def _orient(near: Floats, count: int, r: float, share: float, columns: int) -> None:
    """From s^2 and t, put a number with the sign of pi into row 3 of `near`.

    Row 4 becomes |mu| times `columns`. With no columns, it is pi^2, and row 5 is rp^2.
    """
    least = r * r * (1 + 2e-14 * share) + TINY  # keeps a length from rounding to zero or less
    for n in range(0, count, lanes_of(near)):
        square, t = load(near, (0, n)), load(near, (1, n))
        along = t * r + square * share
        length = (t * r + along) * share + least
        store(near, (3, n), along)
        if columns:
            store(near, (4, n), root(along * along / (length * (square + TINY))) * columns)
        else:
            along = along * along / length
            store(near, (4, n), along)
            store(near, (5, n), square - along)


@kernel
def _find_bins(near: Floats, row: int, count: int, edges: Edges, bins: Ints) -> None:
    """How many edges each of the squared lengths in a row of `near` has reached."""
    squares, passed, first = edges
    values = near[row]
    bits = values.view(numpy.int64)
    for n in range(count):  # rounding may leave a square below zero, which counts as zero
        bins[n] = min(max((bits[n] >> SHIFT) - first, 0), STEPS)
    for n in range(count):
        found = numpy.uint64(passed[bins[n]])
        while values[n] >= squares[found]:
            found += numpy.uint64(1)
        bins[n] = found


@kernel
def _find_steps(near: Floats, count: int, columns: int, steps: Ints) -> None:
    """Split the numbers in row 4 of `near` into whole `steps`, and the x that stays there."""
    values = near[4]
    for n in range(count):
        step = numpy.int32(min(values[n], columns - 0.5))
        steps[n], values[n] = step, values[n] - step - 0.5


@kernel
def _deposit(
    near: Floats, count: int, rows: Ints, columns: Ints, sums: int, weight: float, histogram: Floats
) -> None:
    """Add the pairs in `near` to their cells. For TALLIES, row 5 holds the squares of s or rp."""
    flat, (_, width, depth) = histogram.reshape(-1), histogram.shape
    squares, weights, x = near[0], near[2], near[4]
    for n in range(count):
        cell = (rows[n] * numpy.uint32(width) + columns[n]) * numpy.uint32(depth)
        columns[n] = cell if squares[n] > 0 else 0
    if sums == MOMENTS:
        a, b = load_taps(FACTORS, 0, FOUR) * weight, load_taps(FACTORS, 4, FOUR) * weight
        c, d = load_taps(FACTORS, 8, FOUR), load_taps(FACTORS, 12, FOUR)
        e, f = load_taps(FACTORS, 16, FOUR), load_taps(FACTORS, 20, FOUR)
        for n in range(count):
            y = x[n]
            add_to(flat, columns[n], ((a * y + b) * weights[n]) * ((c * y + d) * (e * y + f)))
        return
    for n in range(count):
        flat[columns[n]] += weight * weights[n]
    for n in range(count if sums == TALLIES else 0):
        flat[columns[n] + 1] += 1
        flat[columns[n] + 2] += math.sqrt(abs(near[5, n]))
