"""Reading the field at the vertices of triangles, where three-point functions spend their time.

Positions are integers in units of 1 / SUBCELLS of a cell, counted from the corner of a block that
already holds its ghost cells. So a readout needs no wrapping, no conversion from floats and no
interpolation, and its result does not depend on where the block starts.
"""

from __future__ import annotations

import numpy

from ._compile import Floats, Ints, Support, kernel
from ._interpolate import PAIRS, read_one, read_pairs

BITS = 8
SUBCELLS = 1 << BITS
FRACTION = SUBCELLS - 1


@kernel
def _corner(block: Floats, x: int, y: int, z: int) -> int:
    """The bytes from the start of the block to the cell of a position."""
    along_x, along_y, along_z = block.strides
    return (x >> BITS) * along_x + (y >> BITS) * along_y + (z >> BITS) * along_z


@kernel
def _read(block: Floats, table: Floats, x: int, y: int, z: int, support: Support) -> float:
    """The sum over i, j, k of table[x', i] table[y', j] table[z', k] block[X + i, Y + j, Z + k].

    X and x' are the whole and fractional parts of x. The table's rows are `padded`.
    """
    row = table.strides[0]
    u, v, w = (x & FRACTION) * row, (y & FRACTION) * row, (z & FRACTION) * row
    return read_one(block, table, _corner(block, x, y, z), u, v, w, support)


@kernel
def read_points(block: Floats, table: Floats, points: Ints, support: Support) -> Floats:
    """The field at each point."""
    out = numpy.empty(len(points))
    for c in range(len(points)):
        out[c] = _read(block, table, points[c, 0], points[c, 1], points[c, 2], support)
    return out


@kernel
def read_sphere(
    block: Floats, table: Floats, primaries: Ints, offsets: Ints, support: Support
) -> Floats:
    """Read a field f at opposite points c + o and c - o, for each primary c and offset o.

    Returns their sums and their differences, as an array [parity, c, o].

    Harmonics of even degree see only the sums, and odd ones the differences, which halves the
    matrix products that follow. What depends on the offset alone is worked out once: a primary then
    only carries fractions over into whole cells, and slides along a table of two periods.
    """
    count, row = -(-len(offsets) // PAIRS) * PAIRS, table.strides[0]
    whole, corners = numpy.zeros(2 * count, numpy.int64), numpy.empty(2 * count, numpy.int64)
    fraction = numpy.zeros((3, 2 * count), numpy.int64)
    rows = numpy.zeros((2 * count, 3), numpy.uint32)
    for n in range(2 * len(offsets)):
        q, sign = n // 2, 1 - 2 * (n % 2)
        whole[n] = _corner(block, sign * offsets[q, 0], sign * offsets[q, 1], sign * offsets[q, 2])
        for axis in range(3):
            fraction[axis, n] = sign * offsets[q, axis] & FRACTION
            rows[n, axis] = fraction[axis, n] * row
    twice = numpy.empty((2 * SUBCELLS, table.shape[1]), table.dtype)
    for n in range(len(twice)):
        for tap in range(table.shape[1]):
            twice[n, tap] = table[n & FRACTION, tap]

    out = numpy.empty((2, len(primaries), count), block.dtype)
    along_x, along_y, along_z = block.strides
    for c in range(len(primaries)):
        x, y, z = primaries[c, 0], primaries[c, 1], primaries[c, 2]
        corner, x, y, z = _corner(block, x, y, z), x & FRACTION, y & FRACTION, z & FRACTION
        for n in range(2 * count):
            corners[n] = (
                corner
                + whole[n]
                + (along_x if fraction[0, n] > FRACTION - x else 0)
                + (along_y if fraction[1, n] > FRACTION - y else 0)
                + (along_z if fraction[2, n] > FRACTION - z else 0)
            )
        tables = twice[x:], twice[y:], twice[z:]
        for q in range(0, count, PAIRS):
            read_pairs(block, tables, corners, rows, 2 * q, out, c * count + q, support)
    return out[:, :, : len(offsets)]


@kernel
def read_triangles(
    second: Floats,
    third: Floats,
    table: Floats,
    primaries: Ints,
    weights: Floats,
    to_second: Ints,
    to_third: Ints,
    support: Support,
) -> Floats:
    """Sum the product of two fields over the primaries c, for each rotation of a triangle.

        out[n, t] = sum over c of weights[c] second(c + to_second[n]) third(c + to_third[n, t])

    n counts rotations and t angles. The primaries are the inner loop, so they should be neighbors.
    """
    out = numpy.empty((to_third.shape[0], to_third.shape[1]))
    near = numpy.empty(len(primaries))
    for n in range(len(to_second)):
        dx, dy, dz = to_second[n, 0], to_second[n, 1], to_second[n, 2]
        for c in range(len(primaries)):
            x, y, z = primaries[c, 0] + dx, primaries[c, 1] + dy, primaries[c, 2] + dz
            near[c] = weights[c] * _read(second, table, x, y, z, support)
        for t in range(to_third.shape[1]):
            dx, dy, dz = to_third[n, t, 0], to_third[n, t, 1], to_third[n, t, 2]
            total = 0.0
            for c in range(len(primaries)):
                x, y, z = primaries[c, 0] + dx, primaries[c, 1] + dy, primaries[c, 2] + dz
                total += near[c] * _read(third, table, x, y, z, support)
            out[n, t] = total
    return out
