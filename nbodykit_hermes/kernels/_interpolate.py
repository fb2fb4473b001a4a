"""The sum over i, j, k of wx[i] wy[j] wz[k] block[X + i, Y + j, Z + k], as vector instructions.

numba does not vectorize so short a loop. Here the k axis is one of LLVM's generic vectors, which it
lowers for any processor. Corners (X, Y, Z) and rows of weights come as counts of bytes from the
start of their arrays, and no bounds are checked.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ._vector import padded, shuffled

PAIRS = 4  # of points that are read together
INDEX, BYTE = ir.IntType(64), ir.IntType(8)
FUSED = ("contract",)


class _Reader:
    """Writes the instructions for one point, or for two side by side in one vector."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        #: The arguments, with the arrays unpacked.
        self.arguments = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        self._builder, self._taps = builder, len(signature.args[-1])
        self._row = ir.VectorType(self.arguments[0].data.type.pointee, padded(self._taps))

    def element(self, array: Any, start: Any, step: int) -> Any:
        return self._builder.gep(array.data, [self._builder.add(start, INDEX(step))])

    def address(self, array: Any, offset: Any) -> Any:
        return self._builder.gep(self._builder.bitcast(array.data, BYTE.as_pointer()), [offset])

    def products(self, corners: list[Any], weights: list[list[Any]]) -> Any:
        """The terms for each k, from the addresses of the corners and of each axis's weights."""
        builder, planes = self._builder, []
        along_x, along_y, _ = cgutils.unpack_tuple(builder, self.arguments[0].strides)
        wx, wy, wz = map(self._load, weights)
        for _ in range(self._taps):
            steps = [builder.mul(along_y, INDEX(j)) for j in range(self._taps)]
            rows = [self._load([builder.gep(each, [step]) for each in corners]) for step in steps]
            planes.append(self._weighted_sum(wy, rows))
            corners = [builder.gep(each, [along_x]) for each in corners]
        return builder.fmul(self._weighted_sum(wx, planes), wz)

    def quartered(self, vector: Any) -> Any:
        """Each point's terms, added up to four."""
        width, builder = self._row.count, self._builder
        lanes = [n for n in range(vector.type.count) if n % width < 4]
        total, *rest = (
            shuffled(builder, [n + k for n in lanes], vector) for k in range(0, width, 4)
        )
        for part in rest:
            total = builder.fadd(total, part)
        return total

    def halved(self, a: Any, b: Any) -> Any:
        """In each run of four lanes: a0 + a1, a2 + a3, b0 + b1, b2 + b3."""
        count = a.type.count
        lanes = [run + n for run in range(0, count, 4) for n in (0, 2, count, count + 2)]
        parts = (shuffled(self._builder, [n + odd for n in lanes], a, b) for odd in (0, 1))
        return self._builder.fadd(*parts)

    def _load(self, addresses: list[Any]) -> Any:
        builder, kind = self._builder, self._row.as_pointer()
        rows = [builder.load(builder.bitcast(each, kind), align=4) for each in addresses]
        return shuffled(builder, range(len(rows) * self._row.count), *rows)

    def _weighted_sum(self, weights: Any, terms: list[Any]) -> Any:
        builder, width, total = self._builder, self._row.count, None
        for n, term in enumerate(terms):
            spread = shuffled(builder, [k - k % width + n for k in range(term.type.count)], weights)
            product = builder.fmul(spread, term, flags=FUSED)
            total = product if total is None else builder.fadd(total, product, flags=FUSED)
        return total


def _read_one(
    typing: Any, block: Any, table: Any, corner: Any, x: Any, y: Any, z: Any, support: Any
) -> Any:
    """The sum at one corner, with the weights at x, y and z in the table."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        reader = _Reader(context, builder, signature, arguments)
        cells, rows, start, *places, _ = reader.arguments
        weights = [[reader.address(rows, each)] for each in places]
        terms = reader.quartered(reader.products([reader.address(cells, start)], weights))
        half = reader.halved(terms, terms)
        return builder.extract_element(reader.halved(half, half), INDEX(0))

    return block.dtype(block, table, corner, x, y, z, support), generate


def _read_pairs(
    typing: Any,
    block: Any,
    tables: Any,
    corners: Any,
    rows: Any,
    at: Any,
    out: Any,
    place: Any,
    support: Any,
) -> Any:
    """Read PAIRS pairs of points from the point `at` on, and write their sums and differences.

    Point n has its corner at corners[n] and its weights at rows[n, axis] in tables[axis]. The
    results go to out[0] and out[1], from the flat index `place` on.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        reader = _Reader(context, builder, signature, arguments)
        cells, tuple_, starts, places, first, results, to, _ = reader.arguments
        unpack = context.make_array(tables.dtype)
        axes = [unpack(context, builder, each) for each in cgutils.unpack_tuple(builder, tuple_)]

        def corner(n: int) -> Any:
            return reader.address(cells, builder.load(reader.element(starts, first, n)))

        def weights(n: int, axis: int) -> Any:
            row = reader.element(places, builder.mul(first, INDEX(3)), 3 * n + axis)
            return reader.address(axes[axis], builder.zext(builder.load(row), INDEX))

        terms = []
        for pair in range(PAIRS):
            both = 2 * pair, 2 * pair + 1
            addresses = [[weights(n, axis) for n in both] for axis in range(3)]
            terms.append(reader.quartered(reader.products([corner(n) for n in both], addresses)))
        values = reader.halved(reader.halved(*terms[:2]), reader.halved(*terms[2:]))
        front, back = (shuffled(builder, range(n, n + PAIRS), values) for n in (0, PAIRS))
        even = builder.bitcast(builder.gep(results.data, [to]), BYTE.as_pointer())
        odd = builder.gep(even, [builder.extract_value(results.strides, 0)])
        for address, combine in ((even, builder.fadd), (odd, builder.fsub)):
            builder.store(
                combine(front, back), builder.bitcast(address, front.type.as_pointer()), 4
            )

    return types.void(block, tables, corners, rows, at, out, place, support), generate


read_one: Any = intrinsic(_read_one)
read_pairs: Any = intrinsic(_read_pairs)
