"""Sorting by small integers, in linear time."""

from __future__ import annotations

import numpy

from ._compile import Floats, Ints, kernel


@kernel
def by_tile(rows: Floats, box: Floats, tiles: Ints) -> tuple[Floats, Ints]:
    """Rows (x, y, z, ...) of the box in the order of its tiles, and the row where each starts.

    Within a tile they are in the order of its 4 x 4 x 4 parts, so that successive rows are near.
    """
    keys = numpy.empty(len(rows), numpy.uint32)
    starts = numpy.zeros(64 * tiles[0] * tiles[1] * tiles[2] + 2, numpy.int64)
    for n in range(len(rows)):
        tile = part = 0
        for axis in range(3):
            quarter = int(rows[n, axis] * (4 * tiles[axis] / box[axis]))
            quarter = min(max(quarter, 0), 4 * tiles[axis] - 1)
            tile, part = tile * tiles[axis] + (quarter >> 2), 4 * part + (quarter & 3)
        keys[n] = 64 * tile + part
        starts[keys[n] + 2] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    ordered = numpy.empty(rows.shape, rows.dtype)
    for n in range(len(rows)):
        for column in range(rows.shape[1]):
            ordered[starts[keys[n] + 1], column] = rows[n, column]
        starts[keys[n] + 1] += 1
    return ordered, starts[:-1:64]


@kernel
def tiles_of(position: Floats, box: Floats, tiles: Ints) -> Ints:
    """The flat index of the tile in which `by_tile` puts each position."""
    index = numpy.zeros(len(position), numpy.int64)
    for n in range(len(position)):
        for axis in range(3):
            quarter = int(position[n, axis] * (4 * tiles[axis] / box[axis]))
            index[n] = index[n] * tiles[axis] + (min(max(quarter, 0), 4 * tiles[axis] - 1) >> 2)
    return index
