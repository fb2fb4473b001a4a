"""Between points and scaling coefficients.

A *record* is a row (u_x, u_y, u_z, mass), with each u in cells and within [0, Nmesh). Along each
axis it touches the cells floor(u) + j, for j below the support S, with the weights in the row of
`table` at the fraction of u. `cells[axis, l]` turns a global index l < Nmesh + S into a local one,
or into -1 for a cell that belongs to someone else.
"""

from __future__ import annotations

from typing import Any

import numpy

from ._compile import Floats, Ints, Support, kernel

TILE = 16  # rows of one plane that are painted together, so that they stay in the cache


@kernel
def wrap(positions: Floats, scale: Floats, shift: float, nmesh: Ints, records: Floats) -> None:
    """records[:, :3] = (positions * scale + shift) mod nmesh, never equal to nmesh."""
    for i in range(len(positions)):
        for axis in range(3):
            u = positions[i, axis] * scale[axis] + shift
            if not 0 <= u < nmesh[axis]:
                u -= nmesh[axis] * numpy.floor(u / nmesh[axis])
                if not 0 <= u < nmesh[axis]:  # by rounding
                    u = 0.0
            records[i, axis] = u


@kernel
def bucket(records: Floats, nx: int, ny: int) -> tuple[Floats, Ints]:
    """The records in order of x plane and then y tile, and the row where each plane starts."""
    tiles = ny // TILE + 1
    starts = numpy.zeros(nx * tiles + 1, numpy.int64)
    for i in range(len(records)):
        starts[int(records[i, 0]) * tiles + int(records[i, 1]) // TILE + 1] += 1
    for key in range(nx * tiles):
        starts[key + 1] += starts[key]
    planes = starts[::tiles].copy()
    ordered = numpy.empty_like(records)
    for i in range(len(records)):
        key = int(records[i, 0]) * tiles + int(records[i, 1]) // TILE
        for column in range(4):
            ordered[starts[key], column] = records[i, column]
        starts[key] += 1
    return ordered, planes


@kernel
def paint(
    field: Floats,
    records: Floats,
    starts: Ints,
    cells: Ints,
    table: Floats,
    power: int,
    support: Support,
) -> Floats:
    """Add mass^power w_x w_y w_z to the cells of each bucketed record, and return the self-pairs.

    These are the sums of mass^(power + 1) a_x(i) a_y(j) a_z(k), with a(l) = sum_j w_j w_(j+l), over
    the records whose first cell is local: what each adds to the lattice correlation by itself.
    """
    S = len(support)
    w, a = numpy.empty((3, S)), numpy.empty((3, S))
    own = numpy.zeros((S, S, S))
    for x in range(len(starts) - 1):
        if cells[0, x : x + S].max() < 0:
            continue
        for row in range(starts[x], starts[x + 1]):
            for axis in range(3):
                u = (records[row, axis] - int(records[row, axis])) * (len(table) - 1)
                node = int(u)
                for j in range(S):
                    w[axis, j] = table[node, j] + (u - node) * (table[node + 1, j] - table[node, j])
            y, z = int(records[row, 1]), int(records[row, 2])
            mass = records[row, 3]
            for _ in range(1, power):
                mass *= records[row, 3]
            for i in range(S):
                for j in range(S):
                    ix, iy = cells[0, x + i], cells[1, y + j]
                    if ix >= 0 and iy >= 0:
                        wxy = mass * w[0, i] * w[1, j]
                        for k in range(S):
                            field[ix, iy, cells[2, z + k]] += wxy * w[2, k]
            if cells[0, x] < 0 or cells[1, y] < 0:
                continue
            for axis in range(3):
                for lag in range(S):
                    total = 0.0
                    for j in range(S - lag):
                        total += w[axis, j] * w[axis, j + lag]
                    a[axis, lag] = total
            for i in range(S):
                for j in range(S):
                    axy = mass * records[row, 3] * a[0, i] * a[1, j]
                    for k in range(S):
                        own[i, j, k] += axy * a[2, k]
    return own


@kernel
def evaluate(field: Floats, records: Floats, cells: Ints, table: Floats, out: Floats) -> None:
    """out = the sum of field w_x w_y w_z over the local cells of each record."""
    S = table.shape[1]
    w = numpy.empty((3, S))
    for row in range(len(records)):
        for axis in range(3):
            u = (records[row, axis] - int(records[row, axis])) * (len(table) - 1)
            node = int(u)
            for j in range(S):
                w[axis, j] = table[node, j] + (u - node) * (table[node + 1, j] - table[node, j])
        x, y, z = int(records[row, 0]), int(records[row, 1]), int(records[row, 2])
        total = 0.0
        for i in range(S):
            for j in range(S):
                ix, iy = cells[0, x + i], cells[1, y + j]
                if ix >= 0 and iy >= 0:
                    for k in range(S):
                        total += w[0, i] * w[1, j] * w[2, k] * field[ix, iy, cells[2, z + k]]
        out[row] = total


@kernel
def route(records: Floats, owners_x: Ints, owners_y: Ints, ranks: Ints, size: int) -> Any:
    """For each of `size` ranks, how many records touch its cells; and those rows, rank by rank.

    `owners_x[l]` lists, padded with -1, the parts of the x axis that a record at cell l touches.
    `ranks[i, j]` owns part i of x and part j of y.
    """
    counts = numpy.zeros(size, numpy.int64)
    cursor = numpy.zeros(size, numpy.int64)
    rows = numpy.empty(0, numpy.int64)
    for filling in (False, True):
        for row in range(len(records)):
            for i in owners_x[int(records[row, 0])]:
                for j in owners_y[int(records[row, 1])]:
                    if i < 0 or j < 0:
                        break
                    if filling:
                        rows[cursor[ranks[i, j]]] = row
                        cursor[ranks[i, j]] += 1
                    else:
                        counts[ranks[i, j]] += 1
        if not filling:
            for rank in range(1, size):
                cursor[rank] = cursor[rank - 1] + counts[rank - 1]
            rows = numpy.empty(cursor[-1] + counts[-1], numpy.int64)
    return counts, rows
