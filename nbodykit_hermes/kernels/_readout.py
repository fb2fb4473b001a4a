"""Reading the field at the vertices of triangles, where three-point functions spend their time.

Positions are integers in units of 1 / SUBCELLS of a cell, counted from the corner of a block that
already holds its ghost cells. So a readout needs no wrapping, no conversion from floats and no
interpolation, and its result does not depend on where the block starts.
"""

from __future__ import annotations

from typing import Any

import numpy
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from ._compile import Floats, Ints, Support, kernel

BITS = 8
SUBCELLS = 1 << BITS
LANES = 4  # rows of the table are padded to a multiple of this; so many cells may be read along z


def _readout(typing: Any, block: Any, table: Any, x: Any, y: Any, z: Any, support: Any) -> Any:
    """The sum over i, j, k of table[x', i] table[y', j] table[z', k] block[X + i, Y + j, Z + k].

    X and x' are the whole and fractional parts of x. The k axis is one vector: numba does not
    vectorize so short a loop, and LLVM lowers these generic vectors for any processor.
    """
    taps = len(support)
    width = -(-taps // LANES) * LANES

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cells, weights = (
            context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 1)
        )
        index, lane = ir.IntType(64), ir.IntType(32)
        vector = ir.VectorType(context.get_value_type(block.dtype), width)
        fused = ("contract",)

        def load(pointer: Any) -> Any:
            return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=4)

        def shuffle(value: Any, lanes: list[int]) -> Any:
            mask = ir.Constant(ir.VectorType(lane, len(lanes)), lanes)
            return builder.shuffle_vector(value, value, mask)

        def weighted_sum(row: Any, terms: list[Any]) -> Any:
            total = None
            for n, term in enumerate(terms):
                weight = builder.load(builder.gep(row, [index(n)]))
                spread = shuffle(builder.insert_element(vector(None), weight, lane(0)), [0] * width)
                product = builder.fmul(spread, term, flags=fused)
                total = product if total is None else builder.fadd(total, product, flags=fused)
            return total

        _, ny, nz = cgutils.unpack_tuple(builder, cells.shape)
        X, Y, Z = (builder.ashr(u, index(BITS)) for u in arguments[2:5])
        wx, wy, wz = (
            builder.gep(
                weights.data, [builder.mul(builder.and_(u, index(SUBCELLS - 1)), index(width))]
            )
            for u in arguments[2:5]
        )
        corner = builder.add(builder.mul(builder.add(builder.mul(X, ny), Y), nz), Z)

        def column(i: int, j: int) -> Any:
            rows = builder.add(builder.mul(index(i), ny), index(j))
            return load(builder.gep(cells.data, [builder.add(corner, builder.mul(rows, nz))]))

        planes = [weighted_sum(wy, [column(i, j) for j in range(taps)]) for i in range(taps)]
        products = builder.fmul(weighted_sum(wx, planes), load(wz))
        total = builder.extract_element(products, lane(0))
        for k in range(1, taps):
            total = builder.fadd(total, builder.extract_element(products, lane(k)))
        return total

    return block.dtype(block, table, x, y, z, support), generate


_read: Any = intrinsic(_readout)


@kernel
def read_points(block: Floats, table: Floats, points: Ints, support: Support) -> Floats:
    """The field at each point."""
    out = numpy.empty(len(points))
    for c in range(len(points)):
        out[c] = _read(block, table, points[c, 0], points[c, 1], points[c, 2], support)
    return out


@kernel
def read_sphere(
    block: Floats, table: Floats, centers: Ints, offsets: Ints, support: Support
) -> Floats:
    """f(c + o) + f(c - o) and f(c + o) - f(c - o), as an array [parity, center c, offset o].

    Harmonics of even degree see only the first, and odd ones the second, which halves the matrix
    products that follow.
    """
    out = numpy.empty((2, len(centers), len(offsets)), block.dtype)
    for c in range(len(centers)):
        x, y, z = centers[c, 0], centers[c, 1], centers[c, 2]
        for q in range(len(offsets)):
            dx, dy, dz = offsets[q, 0], offsets[q, 1], offsets[q, 2]
            front = _read(block, table, x + dx, y + dy, z + dz, support)
            back = _read(block, table, x - dx, y - dy, z - dz, support)
            out[0, c, q] = front + back
            out[1, c, q] = front - back
    return out


@kernel
def read_triangles(
    second: Floats,
    third: Floats,
    table: Floats,
    centers: Ints,
    weights: Floats,
    to_second: Ints,
    to_third: Ints,
    support: Support,
) -> Floats:
    """out[n, t] = sum over centers c of weight second(c + to_second[n]) third(c + to_third[n, t]).

    n counts rotations and t angles. The centers are the inner loop, so they should be neighbors.
    """
    out = numpy.empty((to_third.shape[0], to_third.shape[1]))
    near = numpy.empty(len(centers))
    for n in range(len(to_second)):
        dx, dy, dz = to_second[n, 0], to_second[n, 1], to_second[n, 2]
        for c in range(len(centers)):
            x, y, z = centers[c, 0] + dx, centers[c, 1] + dy, centers[c, 2] + dz
            near[c] = weights[c] * _read(second, table, x, y, z, support)
        for t in range(to_third.shape[1]):
            dx, dy, dz = to_third[n, t, 0], to_third[n, t, 1], to_third[n, t, 2]
            total = 0.0
            for c in range(len(centers)):
                x, y, z = centers[c, 0] + dx, centers[c, 1] + dy, centers[c, 2] + dz
                total += near[c] * _read(third, table, x, y, z, support)
            out[n, t] = total
    return out
