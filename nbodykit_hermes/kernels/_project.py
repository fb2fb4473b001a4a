"""Painting points onto scaling coefficients, and reading the field back at points.

A *record* is a row (u_x, u_y, u_z, weight), with each u in cells and within [0, Nmesh). Along each
axis it touches the cells floor(u) + j, for j below the support S, with the weights in the row of
`table` at the fraction of u. `cells[axis, l]` turns a global index l < Nmesh + S into a local one,
or into -1 for a cell that belongs to someone else.
"""

from __future__ import annotations

from typing import Any

import numpy

from ._compile import Floats, Ints, Support, inlined, kernel
from ._vector import add_to, load_taps, pop, prefetch

LINE = 64  # bytes that the cache fetches at once
AHEAD = 6  # records between asking for a record's cells and painting them


@kernel
def _wrapped(u: float, size: int) -> float:
    """u mod size, never equal to size."""
    if not 0 <= u < size:
        u -= size * numpy.floor(u / size)
        if not 0 <= u < size:  # by rounding
            u = 0.0
    return u


@kernel
def wrap(positions: Floats, scale: Floats, shift: float, nmesh: Ints, records: Floats) -> None:
    """records[:, :3] = (positions * scale + shift) mod nmesh."""
    for i in range(len(positions)):
        for axis in range(3):
            records[i, axis] = _wrapped(positions[i, axis] * scale[axis] + shift, nmesh[axis])


@kernel
def bucket(
    positions: Floats,
    weight: Floats,
    scale: Floats,
    shift: float,
    nmesh: Ints,
    tile: int,
    starts: Ints,
    records: Floats,
) -> None:
    """Fill `records` as `wrap` does, sorted into tiles of 2^tile by 2^tile cells.

    The fourth column gets weight * scale[3].

    Tile (i, j) then ends at the row starts[i, j], which must be zero at first.
    """
    (sx, sy, sz, sm), (nx, ny, nz) = scale, nmesh
    cursor, tiles = starts.ravel(), starts.shape[1]
    keys = numpy.empty(len(positions), numpy.uint32)
    for i in range(len(positions)):
        x, y = (
            _wrapped(positions[i, 0] * sx + shift, nx),
            _wrapped(positions[i, 1] * sy + shift, ny),
        )
        keys[i] = (int(x) >> tile) * tiles + (int(y) >> tile)
        cursor[keys[i]] += 1
    row = 0
    for key in range(len(cursor)):
        cursor[key], row = row, row + cursor[key]
    for i in range(len(positions)):
        prefetch(records, (cursor[keys[min(i + 3 * AHEAD, len(keys) - 1)]], 0))
        at = numpy.uint64(cursor[keys[i]])
        cursor[keys[i]] += 1
        records[at, 0] = _wrapped(positions[i, 0] * sx + shift, nx)
        records[at, 1] = _wrapped(positions[i, 1] * sy + shift, ny)
        records[at, 2] = _wrapped(positions[i, 2] * sz + shift, nz)
        records[at, 3] = weight[i] * sm


@kernel
def _weights(table: Floats, u: float, support: Support) -> Any:
    t = (u - int(u)) * (len(table) - 1)
    low = load_taps(table, (int(t), 0), support)
    return low + (t - int(t)) * (load_taps(table, (int(t) + 1, 0), support) - low)


@kernel
def _lagged(w: Any, support: Support) -> Any:
    """The autocorrelation a(l) = sum_j w_j w_(j+l) of a point's weights along one axis."""
    first, rest = pop(w)
    a = first * w
    for _ in range(1, len(support)):
        first, later = pop(rest)
        a, rest = a + first * rest, later
    return a


@inlined
def _paint_one(
    field: Floats,
    records: Floats,
    row: int,
    cells: Ints,
    table: Floats,
    power: int,
    support: Support,
    own: Floats,
) -> None:
    S, last = len(support), field.shape[2] - table.shape[1]
    ux, uy, uz, weight = records[row, 0], records[row, 1], records[row, 2], records[row, 3]
    x, y, z = int(ux), int(uy), int(uz)
    wx, wy = _weights(table, ux, support), _weights(table, uy, support)
    wz, painted = _weights(table, uz, support), weight
    for _ in range(1, power):
        painted *= weight
    rest_x = painted * wx
    for i in range(S):
        (weight_x, rest_x), rest_y = pop(rest_x), wy
        ix, plane = cells[0, numpy.uint64(x + i)], weight_x * wz
        for j in range(S):
            (weight_y, rest_y), iy = pop(rest_y), cells[1, numpy.uint64(y + j)]
            if (ix | iy) < 0:
                continue
            column = weight_y * plane
            if z <= last:
                add_to(field, (ix, iy, z), column)
                continue
            for k in range(S):
                value, column = pop(column)
                field[ix, iy, cells[2, z + k]] += value

    if (cells[0, numpy.uint64(x)] | cells[1, numpy.uint64(y)]) < 0:
        return
    rest_x, ay = painted * weight * _lagged(wx, support), _lagged(wy, support)
    az = _lagged(wz, support)
    for i in range(S):
        (weight_x, rest_x), rest_y = pop(rest_x), ay
        plane = weight_x * az
        for j in range(S):
            weight_y, rest_y = pop(rest_y)
            add_to(own, (i, j, 0), weight_y * plane)


@inlined
def _fetch_cells(field: Floats, records: Floats, row: int, cells: Ints, support: Support) -> None:
    """Start to load the cells of a record."""
    x, y = cells[0, numpy.uint64(records[row, 0])], cells[1, numpy.uint64(records[row, 1])]
    for i in range(len(support)):
        for j in range(len(support)):
            prefetch(field, (x + i, y + j, int(records[row, 2]) + 1))


@inlined
def _fetch_line(
    field: Floats, records: Floats, row: int, tile: int, at: int, cells: Ints, support: Support
) -> None:
    """Start to load the cell `at` in each plane of the tile that follows a record's along y."""
    x, y, span = int(records[row, 0]), int(records[row, 1]), (1 << tile) + len(support) - 1
    x, y = x >> tile << tile, cells[1, y] - y + (y >> tile << tile) + span
    for i in range(x, min(x + span, cells.shape[1])):
        plane = cells[0, numpy.uint64(i)]
        if plane >= 0:
            prefetch(field, (plane, y, at))


@kernel
def paint(
    field: Floats,
    records: Floats,
    runs: Ints,
    tile: int,
    cells: Ints,
    table: Floats,
    power: int,
    support: Support,
    own: Floats,
) -> None:
    """Add weight^power w_x w_y w_z to the cells of the records in runs[tile, part] = (start, stop).

    `own` gets the sums of weight^(power + 1) a_x(i) a_y(j) a_z(k) over the records whose first cell
    is local: what each adds to the lattice correlation by itself. Its rows, like those of `table`,
    are padded to whole vectors. The taps along z are one vector, except where they wrap.

    Most of the time would go to waiting for memory. So the cells of a later record are fetched
    ahead or, where records will touch most cells, those of the next tile along y: in order, they
    come twice as fast.
    """
    S, side, per_line = len(support), 1 << tile, LINE // field.itemsize
    lines = side * field.shape[2] // per_line  # in one plane of a tile
    for n in range(len(runs)):
        count = due = line = 0
        for part in range(runs.shape[1]):
            count += runs[n, part, 1] - runs[n, part, 0]
        dense = count * S * S > lines * side
        for part in range(runs.shape[1]):
            for row in range(runs[n, part, 0], runs[n, part, 1]):
                if not dense:
                    _fetch_cells(field, records, min(row + AHEAD, len(records) - 1), cells, support)
                due += lines * dense
                while due >= count:
                    _fetch_line(field, records, row, tile, line * per_line, cells, support)
                    due, line = due - count, line + 1
                _paint_one(field, records, row, cells, table, power, support, own)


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
def route(
    positions: Floats,
    scale: Floats,
    shift: float,
    owners_x: Ints,
    owners_y: Ints,
    ranks: Ints,
    size: int,
) -> Any:
    """For each of `size` ranks, how many positions touch its cells; and those rows, rank by rank.

    Cells are as in `wrap`. `owners_x[l]` lists, padded with -1, the parts of the x axis that a
    record at cell l touches. `ranks[i, j]` owns part i of x and part j of y.
    """
    counts = numpy.zeros(size, numpy.int64)
    cursor = numpy.zeros(size, numpy.int64)
    rows, sx, sy = numpy.empty(0, numpy.int32), scale[0], scale[1]
    for filling in (False, True):
        for row in range(len(positions)):
            x = numpy.uint64(int(_wrapped(positions[row, 0] * sx + shift, len(owners_x))))
            y = numpy.uint64(int(_wrapped(positions[row, 1] * sy + shift, len(owners_y))))
            for a in range(owners_x.shape[1]):
                for b in range(owners_y.shape[1]):
                    i, j = owners_x[x, a], owners_y[y, b]
                    if (i | j) < 0:
                        break
                    rank = numpy.uint64(ranks[numpy.uint64(i), numpy.uint64(j)])
                    if filling:
                        rows[numpy.uint64(cursor[rank])] = row
                    cursor[rank] += 1
        if not filling:
            start = 0
            for n in range(size):
                counts[n], cursor[n], start = cursor[n], start, start + cursor[n]
            rows = numpy.empty(start, numpy.int32)
    return counts, rows
