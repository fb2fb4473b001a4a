"""Vectors of the processor's own width, and operations across their lanes.

A kernel that keeps many sums in registers must know how wide those are. These vectors hold 64 bytes
with AVX-512 and 32 otherwise, and have the arithmetic of those in `_vector`.
"""

from __future__ import annotations

from typing import Any

import numpy
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from ._compile import Floats, kernel
from ._vector import Vector, _address, _spread, shuffled

FEATURES = set(cpu_target.target_context.codegen().magic_tuple()[2].split(","))
BYTES = 64 if "+avx512f" in FEATURES else 32
LINE = 64  # bytes of a line of the cache


def _native(array: Any) -> Vector:
    return Vector(array.dtype, 8 * BYTES // array.dtype.bitwidth)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """The instruction that calls one of LLVM's intrinsic functions."""
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _suffix(vector: Vector) -> str:
    return f"v{vector.count}f{vector.dtype.bitwidth}"


def _lanes_of(typing: Any, array: Any) -> Any:
    """How many numbers of an array's type fill a vector, as a constant of the compiled code."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.intp, _native(array).count)

    return types.intp(array), generate


def _load(typing: Any, array: Any, index: Any) -> Any:
    """The vector that starts at array[index]. No bounds are checked."""
    vector = _native(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, vector.count), align=4)

    return (vector(array, index), generate) if array.layout == "C" else None


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a number in all its lanes, from array[index] on."""
    vector = _native(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, vector.count)
        builder.store(_spread(context, builder, arguments[2], value, vector), address, align=4)

    return (types.void(array, index, value), generate) if array.layout == "C" else None


def _root(typing: Any, vector: Any) -> Any:
    """The square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.sqrt.{_suffix(vector)}", arguments[0].type, arguments[0])

    return vector(vector), generate


def _clipped(typing: Any, vector: Any, low: Any, high: Any) -> Any:
    """Each lane brought into the range from `low` to `high`, which are numbers or vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        x, a, b = (_spread(context, builder, value, kind, vector) for value, kind in pairs)
        x = builder.select(builder.fcmp_ordered(">", x, a), x, a)
        return builder.select(builder.fcmp_ordered("<", x, b), x, b)

    return vector(vector, low, high), generate


def _selected(typing: Any, low: Any, vector: Any, high: Any) -> Any:
    """An integer with a bit set for each lane where low <= vector < high, and their number."""
    result = types.UniTuple(types.intp, 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        a, x, b = (_spread(context, builder, value, kind, vector) for value, kind in pairs)
        inside = builder.and_(builder.fcmp_ordered("<=", a, x), builder.fcmp_ordered("<", x, b))
        bits = builder.zext(builder.bitcast(inside, ir.IntType(vector.count)), cgutils.intp_t)
        return context.make_tuple(builder, result, [bits, builder.ctpop(bits)])

    return result(low, vector, high), generate


def _pack(typing: Any, array: Any, index: Any, vector: Any, bits: Any) -> Any:
    """Write the lanes whose `bits` are set, without gaps, from array[index] on.

    It may write a whole vector, so what follows those lanes in the array is lost.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, vector.count)
        value, mask = arguments[2:]
        if "+avx512f" in FEATURES:
            flags = ir.VectorType(ir.IntType(1), vector.count)
            flags = builder.bitcast(builder.trunc(mask, ir.IntType(vector.count)), flags)
            name = f"llvm.x86.avx512.mask.compress.{_suffix(vector)}"
            builder.store(_call(builder, name, value.type, value, value, flags), address, align=4)
        elif "+avx2" in FEATURES:
            words = builder.bitcast(value, ir.VectorType(ir.FloatType(), 8))
            order = _packing_order(builder, mask, vector.count)
            words = _call(builder, "llvm.x86.avx2.permps", words.type, words, order)
            builder.store(builder.bitcast(words, value.type), address, align=4)
        else:  # LLVM's own fallback branches on each lane, which no processor can predict
            address = builder.bitcast(address, value.type.element.as_pointer())
            for lane in range(vector.count):
                before = builder.ctpop(builder.and_(mask, mask.type((1 << lane) - 1)))
                number = builder.extract_element(value, ir.IntType(32)(lane))
                builder.store(number, builder.gep(address, [before]))

    return types.void(array, index, vector, bits), generate


def _packing_order(builder: Any, mask: Any, lanes: int) -> Any:
    """From a table, the order of eight 4-byte words that puts the lanes of a mask first."""
    name, row = f"packing_orders_{lanes}", ir.VectorType(ir.IntType(8), 8)
    if name not in builder.module.globals:
        orders = [
            row(sorted(range(8), key=lambda word: not bits >> (word * lanes // 8) & 1))
            for bits in range(1 << lanes)
        ]
        cgutils.global_constant(builder.module, name, ir.ArrayType(row, len(orders))(orders))
    place = builder.gep(builder.module.globals[name], [mask.type(0), mask])
    return builder.zext(builder.load(place), ir.VectorType(ir.IntType(32), 8))


def _add_totals(typing: Any, array: Any, index: Any, vectors: Any) -> Any:
    """Add the sum of the lanes of each of four vectors to the four numbers from array[index] on."""
    lanes = vectors.dtype.count

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def fold(a: Any, b: Any) -> Any:
            """In each group of four lanes, the sums of two pairs of a, and of two of b."""
            even = [g + n for g in range(0, lanes, 4) for n in (0, 2, lanes, lanes + 2)]
            odd = [n + 1 for n in even]
            return builder.fadd(shuffled(builder, even, a, b), shuffled(builder, odd, a, b))

        a, b, c, d = cgutils.unpack_tuple(builder, arguments[2])
        sums, count = fold(fold(a, b), fold(c, d)), lanes
        while (count := count // 2) >= 4:
            sums = builder.fadd(*(shuffled(builder, range(n, n + count), sums) for n in (0, count)))
        address = _address(context, builder, signature, arguments, 4)
        builder.store(builder.fadd(builder.load(address, align=4), sums), address, align=4)

    return types.void(array, index, vectors), generate


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
lanes_of: Any = intrinsic(_lanes_of)
root: Any = intrinsic(_root)
clipped: Any = intrinsic(_clipped)
selected: Any = intrinsic(_selected)
pack: Any = intrinsic(_pack)
add_totals: Any = intrinsic(_add_totals)


@kernel
def aligned(size: int, like: Floats) -> Floats:
    """So many zeros of another array's type, starting where a line of the cache does."""
    spare = numpy.zeros(size + LINE // 4, like.dtype)
    start = (LINE - numpy.int64(spare.ctypes.data) % LINE) % LINE // like.itemsize
    return spare[start : start + size]
