"""Finding the objects near a point of a periodic box, and the histogram of their distances."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy

from ._compile import Floats, Ints, kernel

MOST_COLUMNS = 1024  # along each axis


class Listing(NamedTuple):
    """Objects sorted into columns along z, so that those near a point are a few long runs.

    Only occupied columns have an index, so a rank pays for its own part of the box alone.
    """

    rows: Floats  # [x, y, z or mass, object]
    slots: Ints  # [column along x, along y]: its row in `starts`, or -1
    starts: Ints  # [slot, bin along z]: its first object, and last the end of the column
    box: Floats
    reach: float


def listing_of(rows: Floats, box: Floats, reach: float, density: float) -> tuple[Listing, Ints]:
    """The listing of rows (x, y, z, mass) within the box, and the order that it gives them."""
    # Narrow columns waste fewer distances, but each has a fixed cost of about ten of them.
    side = reach / numpy.clip(numpy.cbrt(density * reach**3 / 10), 1.5, 12)
    nx, ny = (box[:2] / side).clip(1, MOST_COLUMNS).astype(int)

    def index(axis: int, count: int) -> Ints:
        return numpy.minimum((rows[:, axis] * (count / box[axis])).astype("i8"), count - 1)

    column = index(0, nx) * ny + index(1, ny)
    occupied = numpy.bincount(column, minlength=nx * ny) > 0
    slots, count = numpy.where(occupied, occupied.cumsum() - 1, -1), int(occupied.sum())
    nz = max(1, int(min(6 * box[2] / side, 4 * len(rows) / max(count, 1))))
    key = slots[column] * (nz + 1) + index(2, nz)
    sizes = numpy.bincount(key, minlength=count * (nz + 1))
    starts, order = (sizes.cumsum() - sizes).reshape(count, nz + 1), numpy.argsort(key)
    ordered = numpy.ascontiguousarray(rows[order].T)
    return Listing(ordered, slots.reshape(nx, ny), starts, box, float(reach)), order


@kernel
def room_for_runs(listing: Listing) -> tuple[Ints, Floats]:
    """The arrays that `find_runs` fills."""
    most = int(2 * listing.reach / listing.box[2]) + 3
    for axis in range(2):
        most *= int(2 * listing.reach / listing.box[axis] * listing.slots.shape[axis]) + 3
    return numpy.empty((most, 2), numpy.uint64), numpy.empty((most, 3))


@kernel
def find_runs(
    listing: Listing, x: float, y: float, z: float, upward: bool, runs: Ints, images: Floats
) -> int:
    """Runs (start, stop) that hold all objects in reach of a point, or those not below it.

    Each goes with the periodic image of the point from which its distances are to be taken.
    Returns their number.
    """
    _, slots, starts, box, reach = listing
    reach *= 1 + 1e-9
    (nx, ny), nz, count = slots.shape, starts.shape[1] - 1, 0
    dx, dy, per_z = box[0] / nx, box[1] / ny, nz / box[2]
    for i in range(math.floor((x - reach) / dx), math.floor((x + reach) / dx) + 1):
        left = reach * reach - max(i * dx - x, x - (i + 1) * dx, 0.0) ** 2
        width, turn_x = math.sqrt(max(left, 0.0)), i // nx
        first = math.floor((y - width) / dy)
        turn_y = first // ny
        for j in range(first, math.floor((y + width) / dy) + 1):
            turn_y += j == (turn_y + 1) * ny
            slot = slots[i - turn_x * nx, j - turn_y * ny]
            if slot < 0:
                continue
            height = math.sqrt(max(left - max(j * dy - y, y - (j + 1) * dy, 0.0) ** 2, 0.0))
            low = math.floor((z if upward else z - height) * per_z - 1e-9)
            high = math.floor((z + height) * per_z) + 1
            turn_z = 0 if 0 <= low < nz else low // nz
            while turn_z * nz < high:
                runs[count, 0] = starts[slot, max(low - turn_z * nz, 0)]
                runs[count, 1] = starts[slot, min(high - turn_z * nz, nz)]
                images[count, 0], images[count, 1] = x - turn_x * box[0], y - turn_y * box[1]
                images[count, 2] = z - turn_z * box[2]
                count += runs[count, 1] > runs[count, 0]
                turn_z += 1
    return count


@kernel
def count_pairs(
    listing: Listing,
    homes: Ints,
    centers: Floats,
    center_homes: Ints,
    upward: bool,
    fine: Floats,
    coarse: Floats,
) -> None:
    """Spread m m' / d linearly over nodes in d, the last but one of which is at the reach.

    d is in steps of those nodes. Node 0 takes plain m m', so that pairs at d = 0 are no exception.
    `centers` has rows (x, y, z, mass). With `upward`, only half the pairs are counted: those that
    point up, and half of each level one. `coarse[0, region]` is the same on fewer nodes for the
    centers in a region, and `coarse[1, region]` for their neighbors; it may have no regions.
    """
    rows, last = listing.rows, len(fine) - 2
    per_length, ratio = last / listing.reach, (coarse.shape[2] - 2) / last
    runs, images = room_for_runs(listing)
    steps, masses = numpy.empty(rows.shape[1]), numpy.empty(rows.shape[1])
    for c in range(len(centers)):
        x, y, z, mass = centers[c, 0], centers[c, 1], centers[c, 2], centers[c, 3]
        for run in range(find_runs(listing, x, y, z, upward, runs, images)):
            start, count = runs[run, 0], runs[run, 1] - runs[run, 0]
            x, y, z = images[run, 0], images[run, 1], images[run, 2]
            for n in range(count):  # apart from the deposits, so that it vectorizes
                j = start + n
                dz = rows[2, j] - z
                d = math.sqrt((rows[0, j] - x) ** 2 + (rows[1, j] - y) ** 2 + dz * dz) * per_length
                share = 0.5 * (dz >= 0) + 0.5 * (dz > 0) if upward else 1.0
                steps[n] = min(d, last)
                masses[n] = (d < last) * share * mass * rows[3, j] / max(d, 1.0)
            for n in range(count):
                _deposit(fine, steps[n], masses[n])
            if coarse.shape[1]:
                for n in range(count):
                    d = steps[n] * ratio
                    value = masses[n] * max(steps[n], 1.0) / max(d, 1.0)
                    _deposit(coarse[0, center_homes[c]], d, value)
                    _deposit(coarse[1, homes[start + n]], d, value)


@kernel
def _deposit(nodes: Floats, d: float, value: float) -> None:
    node = numpy.uint64(d)
    upper = (d - node) * value
    nodes[node] += value - upper
    nodes[node + numpy.uint64(1)] += upper
