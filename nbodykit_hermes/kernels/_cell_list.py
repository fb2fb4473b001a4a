"""Finding the objects near a point of a periodic box: the one neighbor search."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy

from ._compile import Floats, Ints, kernel

MOST_COLUMNS = 1024  # along each axis


class CellList(NamedTuple):
    """Objects sorted into columns along z, so that those near a point are a few long runs.

    Only occupied columns have an index, so a rank pays for its own part of the box alone.
    """

    rows: Floats  # [x, y, z or weight, object]
    slots: Ints  # [column along x, along y]: its row in `starts`, or -1
    starts: Ints  # [slot, bin along z]: its first object, and last the end of the column
    box: Floats
    reach: float


def cell_list_of(rows: Floats, box: Floats, reach: float, density: float) -> tuple[CellList, Ints]:
    """The cell list of rows (x, y, z, weight) in a periodic box, and the rows' order in it.

    It finds neighbors within `reach`. `density` is the mean number of rows in a unit volume.
    """
    # Narrow columns waste fewer distances, but each has a fixed cost of about ten of them.
    side = reach / numpy.clip(numpy.cbrt(density * reach**3 / 10), 1.5, 12)
    nx, ny = (box[:2] / side).clip(1, MOST_COLUMNS).astype(int).tolist()

    return _sorted(numpy.ascontiguousarray(rows[:, :4]), box, float(reach), nx, ny, side)


@kernel
def _sorted(
    rows: Floats, box: Floats, reach: float, nx: int, ny: int, side: float
) -> tuple[CellList, Ints]:
    """A counting sort of the rows into nx by ny columns, and into bins along each."""
    keys, slots = numpy.empty(len(rows), numpy.int64), numpy.full(nx * ny, -1)
    for n in range(len(rows)):
        i, j = int(rows[n, 0] * (nx / box[0])), int(rows[n, 1] * (ny / box[1]))
        keys[n] = min(i, nx - 1) * ny + min(j, ny - 1)
        slots[keys[n]] = 0
    count = 0
    for column in range(len(slots)):
        if slots[column] == 0:
            slots[column], count = count, count + 1
    nz = max(1, int(min(6 * box[2] / side, 4 * len(rows) / max(count, 1))))
    cursor = numpy.zeros(count * (nz + 1) + 1, numpy.int64)
    for n in range(len(rows)):
        keys[n] = slots[keys[n]] * (nz + 1) + min(int(rows[n, 2] * (nz / box[2])), nz - 1)
        cursor[keys[n] + 1] += 1
    for key in range(1, len(cursor)):
        cursor[key] += cursor[key - 1]
    starts = cursor[:-1].copy().reshape(count, nz + 1)
    order, ordered = numpy.empty(len(rows), numpy.int64), numpy.empty((rows.shape[1], len(rows)))
    for n in range(len(rows)):
        order[cursor[keys[n]]] = n
        cursor[keys[n]] += 1
    for n in range(len(rows)):
        for column in range(rows.shape[1]):
            ordered[column, n] = rows[order[n], column]
    return CellList(ordered, slots.reshape(nx, ny), starts, box, reach), order


@kernel
def room_for_runs(cell_list: CellList) -> tuple[Ints, Floats]:
    """The arrays that `find_runs` fills."""
    most = int(2 * cell_list.reach / cell_list.box[2]) + 3
    for axis in range(2):
        most *= int(2 * cell_list.reach / cell_list.box[axis] * cell_list.slots.shape[axis]) + 3
    return numpy.empty((most, 2), numpy.uint64), numpy.empty((most, 3))


@kernel
def find_runs(
    cell_list: CellList, x: float, y: float, z: float, upward: bool, runs: Ints, images: Floats
) -> int:
    """Runs (start, stop) that hold all objects in reach of a point, or those not below it.

    Each goes with the periodic image of the point from which its distances are to be taken.
    Returns their number.
    """
    _, slots, starts, box, reach = cell_list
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
