"""Exact sums over the objects in spherical cells of a periodic box."""

from __future__ import annotations

import math

import numpy

from ._compile import Floats, Ints, kernel


@kernel
def on_grid(rows: Floats, box: Floats, grid: Ints) -> tuple[Floats, Ints]:
    """Rows (x, y, z, mass), wrapped into the box and sorted into the cells of a grid.

    It returns them as an array [column, object], and the object at which each cell starts.
    """
    keys = numpy.empty(len(rows), numpy.int32)
    starts = numpy.zeros(grid[0] * grid[1] * grid[2] + 2, numpy.int32)
    for n in range(len(rows)):
        key = 0
        for axis in range(3):
            turns = rows[n, axis] / box[axis]
            index = int((turns - math.floor(turns)) * grid[axis])
            key = key * grid[axis] + min(index, grid[axis] - 1)
        keys[n] = key
        starts[key + 2] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    columns = numpy.empty((4, len(rows)))
    for n in range(len(rows)):
        place = starts[keys[n] + 1]
        starts[keys[n] + 1] += 1
        for axis in range(3):
            columns[axis, place] = rows[n, axis] - math.floor(rows[n, axis] / box[axis]) * box[axis]
        columns[3, place] = rows[n, 3]
    return columns, starts[:-1]


@kernel
def add_powers(
    columns: Floats,
    starts: Ints,
    box: Floats,
    grid: Ints,
    centers: Floats,
    reach: float,
    decay: float,
    sums: Floats,
) -> None:
    """Add to sums[c, k - 1] the sum of u^k over the objects within `reach` of center c, k = 1 to 4.

    An object at a distance s has u = mass exp(-decay s^2). The objects are as `on_grid` gives them.
    """
    xs, ys, zs, masses = columns[0], columns[1], columns[2], columns[3]
    hx, hy, hz, limit = box[0] / grid[0], box[1] / grid[1], box[2] / grid[2], reach * reach
    wide = reach * (1 + 1e-9)  # so that rounding loses no cell of the grid
    for c in range(len(centers)):
        x, y, z = centers[c, 0], centers[c, 1], centers[c, 2]
        p1 = p2 = p3 = p4 = 0.0
        low, high = math.floor((z - wide) / hz), math.floor((z + wide) / hz) + 1
        for turn in range(low // grid[2], (high - 1) // grid[2] + 1):
            bottom, top = max(low - turn * grid[2], 0), min(high - turn * grid[2], grid[2])
            cz = z - turn * box[2]
            for i in range(math.floor((x - wide) / hx), math.floor((x + wide) / hx) + 1):
                turn_x = 0 if 0 <= i < grid[0] else i // grid[0]
                cx, plane = x - turn_x * box[0], (i - turn_x * grid[0]) * grid[1]
                for j in range(math.floor((y - wide) / hy), math.floor((y + wide) / hy) + 1):
                    turn_y = 0 if 0 <= j < grid[1] else j // grid[1]
                    cy, row = y - turn_y * box[1], (plane + j - turn_y * grid[1]) * grid[2]
                    first, last = starts[row + bottom], starts[row + top]
                    for n in range(numpy.uint64(first), numpy.uint64(last)):
                        square = (xs[n] - cx) ** 2 + (ys[n] - cy) ** 2 + (zs[n] - cz) ** 2
                        u = masses[n] * (square <= limit)
                        if decay and u:
                            u *= math.exp(-decay * square)
                        p1, p2, p3, p4 = p1 + u, p2 + u * u, p3 + u * u * u, p4 + (u * u) ** 2
        sums[c, 0] += p1
        sums[c, 1] += p2
        sums[c, 2] += p3
        sums[c, 3] += p4
