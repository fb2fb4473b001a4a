"""The neighbors of primaries that lie close together, found with vector instructions.

The primaries of a *cluster* share one list of candidates, sorted into rings by their distance from
its center. A shell's neighbors then lie in one short run of that list, from which vectors pick
them. In single precision, positions are taken from that center, so that they keep their digits.
"""

from __future__ import annotations

import math
from typing import Any

import numpy

from ._cell_list import CellList, find_runs, room_for_runs
from ._compile import Floats, Ints, inlined, kernel
from ._lanes import aligned, lanes_of, load, pack, root, selected, store

RINGS = 128  # into which the candidates are sorted
FAR = 1e15  # the distance of the points that pad a list


@kernel
def room_for_clusters(cell_list: CellList, reach: float) -> tuple[Ints, Floats]:
    """The arrays that `find_runs` fills, for clusters whose primaries have this `reach`."""
    rows, slots, starts, box, _ = cell_list
    return room_for_runs(CellList(rows, slots, starts, box, 4.5 * reach))


@kernel
def next_cluster(
    primaries: Floats, clusters: Ints, start: int, reach: float, center: Floats
) -> tuple[int, int, float]:
    """The rows of the cluster that begins at `start`, and its radius about the `center` it sets.

    A cluster ends before a primary that is beyond `reach` of its first along any axis. So its
    radius is under 3.5 times that, which bounds the runs of its candidates.
    """
    stop = start
    center[:] = 0
    while stop < len(primaries) and clusters[stop] == clusters[start]:
        step = 0.0
        for axis in range(3):
            step = max(step, abs(primaries[stop, axis] - primaries[start, axis]))
        if step > reach:
            break
        for axis in range(3):
            center[axis] += primaries[stop, axis]
        stop += 1
    center /= stop - start
    square = 0.0
    for p in range(start, stop):
        x, y, z = primaries[p, 0], primaries[p, 1], primaries[p, 2]
        square = max(square, (x - center[0]) ** 2 + (y - center[1]) ** 2 + (z - center[2]) ** 2)
    return start, stop, math.sqrt(square)


@kernel
def copy_candidates(
    cell_list: CellList,
    reach: float,
    center: Floats,
    upward: bool,
    runs: Ints,
    images: Floats,
    origin: Floats,
    found: Floats,
) -> tuple[Floats, int, int]:
    """Put the objects that may be within `reach` of a center into the rows (x, y, z, w) of `found`.

    It also sets the `origin` of those positions. Returns `found`, or a larger array of its type in
    its place; the number of candidates; and that of their `runs`.
    """
    rows, slots, starts, box, _ = cell_list
    around, lanes = CellList(rows, slots, starts, box, reach), lanes_of(found)
    used = find_runs(around, center[0], center[1], center[2], upward, runs, images)
    most = numpy.int64(2 * lanes)
    for run in range(used):
        most += numpy.int64(runs[run, 1] - runs[run, 0])
    if most > found.shape[1]:
        size = (2 * most // 1024 + 1) * 1024 + lanes  # rows then start in different cache sets
        found = aligned(8 * size, found).reshape(8, size)
    # In double precision the origin stays, so that equal distances stay equal to the last bit.
    for axis in range(3):
        origin[axis] = center[axis] * (found.itemsize == 4)
    count = numpy.uint64(0)
    for run in range(used):
        x = images[run, 0] - center[0] + origin[0]
        y = images[run, 1] - center[1] + origin[1]
        z = images[run, 2] - center[2] + origin[2]
        for j in range(runs[run, 0], runs[run, 1]):
            found[0, count], found[1, count] = rows[0, j] - x, rows[1, j] - y
            found[2, count], found[3, count] = rows[2, j] - z, rows[3, j]
            count += numpy.uint64(1)
    for row in range(4):
        store(found, (row, numpy.int64(count)), FAR)
    return found, int(numpy.int64(count)), used


@kernel
def list_candidates(
    cell_list: CellList,
    reach: float,
    center: Floats,
    runs: Ints,
    images: Floats,
    origin: Floats,
    ends: Ints,
    listed: Floats,
    found: Floats,
) -> tuple[Floats, Floats, float]:
    """The same into `listed`, by ring about the center; ring n starts at ends[n].

    `found` is scratch. Returns both arrays, or larger ones, and the rings in a unit of length.
    """
    found, count, _ = copy_candidates(cell_list, reach, center, False, runs, images, origin, found)
    if listed.shape != found.shape:
        listed = aligned(found.size, found).reshape(found.shape)
    keys, per_length = numpy.empty(count, numpy.uint32), RINGS / (reach * (1 + 1e-5))
    x, y, z = center[0] - origin[0], center[1] - origin[1], center[2] - origin[2]
    for at in range(0, count, lanes_of(found)):
        dx, dy, dz = load(found, (0, at)) - x, load(found, (1, at)) - y, load(found, (2, at)) - z
        store(found, (4, at), root(dx * dx + dy * dy + dz * dz) * per_length)
    for j in range(len(keys)):
        ring: Any = numpy.int32(min(found[4, j], RINGS))
        keys[j] = ring + 1
    ends[:] = 0
    for j in range(len(keys)):
        ends[keys[j] + numpy.uint32(1)] += 1
    for n in range(1, len(ends)):
        ends[n] += ends[n - 1]
    for j in range(len(keys)):
        place = numpy.uint64(ends[keys[j]])
        ends[keys[j]] += 1
        for row in range(4):
            listed[row, place] = found[row, j]
    for row in range(4):
        store(listed, (row, count), FAR)
    return listed, found, per_length


@inlined
def rings_between(ends: Ints, inner: float, outer: float, per_length: float) -> tuple[int, int]:
    """The run of the listed candidates that holds all between two distances from the center."""
    first = min(max(int(inner * per_length - 0.01), 0), RINGS)
    return ends[first], ends[min(int(outer * per_length + 1.01), RINGS)]


@kernel
def pick(
    listed: Floats, first: int, last: int, primary: Any, low: float, high: float, near: Floats
) -> int:
    """Fill the rows (dx, dy, dz, w) of `near` with the candidates in a bin; return their number."""
    count, lanes, (x, y, z) = 0, lanes_of(near), primary
    for at in range(first - first % lanes, last, lanes):
        dx, dy, dz = load(listed, (0, at)) - x, load(listed, (1, at)) - y, load(listed, (2, at)) - z
        bits, found = selected(low, dx * dx + dy * dy + dz * dz, high)
        pack(near, (0, count), dx, bits)
        pack(near, (1, count), dy, bits)
        pack(near, (2, count), dz, bits)
        pack(near, (3, count), load(listed, (3, at)), bits)
        count += found
    for row in range(4):  # neighbors of no weight fill the last vector
        store(near, (row, count), 1.0 if row < 3 else 0.0)
    return count
