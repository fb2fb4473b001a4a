"""Vectors, for loops that numba leaves scalar because they are short or nested.

They are LLVM's generic vectors, which it lowers to whatever the processor has. They exist only
inside kernels, and add, subtract and multiply with each other and with numbers. One holds 64 bytes,
or the taps of a scaling function followed by padding.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

BYTES = 64


def padded(taps: int) -> int:
    """The lanes of a vector of so many taps."""
    return -(-taps // 4) * 4


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int | None = None) -> None:
        self.dtype, self.count = dtype, count or 8 * BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {self.count})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def shuffled(builder: Any, lanes: Iterable[int], a: Any, b: Any = None) -> Any:
    """The instruction that picks these lanes of `a`, followed by `b`."""
    lanes = list(lanes)
    return builder.shuffle_vector(a, b or a, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def _address(
    context: Any, builder: Any, signature: Any, arguments: Any, count: int | None = None
) -> Any:
    """A vector pointer to the element of the first argument that the second one indexes."""
    kind, (array, index) = signature.args[0], arguments[:2]
    indices = cgutils.unpack_tuple(builder, index) if kind.ndim > 1 else [index]
    kinds = signature.args[1] if kind.ndim > 1 else signature.args[1:2]
    indices = [context.cast(builder, i, k, types.intp) for i, k in zip(indices, kinds, strict=True)]
    array = context.make_array(kind)(context, builder, array)
    element = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(element, context.get_value_type(Vector(kind.dtype, count)).as_pointer())


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """A number in every lane. A vector stays as it is."""
    if kind == vector:
        return value
    lane, value = ir.IntType(32), context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(context.get_value_type(vector)(None), value, lane(0))
    return shuffled(builder, [0] * vector.count, first)


def _load(typing: Any, array: Any, index: Any) -> Any:
    """The vector that starts at array[index]. No bounds are checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (Vector(array.dtype)(array, index), generate) if array.layout == "C" else None


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a number in all its lanes, from array[index] on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _spread(context, builder, arguments[2], value, Vector(array.dtype))
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)

    return (types.void(array, index, value), generate) if array.layout == "C" else None


def _load_taps(typing: Any, array: Any, index: Any, support: Any) -> Any:
    """The vector of `padded` taps that starts at array[index]. No bounds are checked."""
    vector = Vector(array.dtype, padded(len(support)))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, vector.count), align=4)

    return (vector(array, index, support), generate) if array.layout == "C" else None


def _add_to(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Add a vector to the elements from array[index] on, which may be of lower precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, vector.count)
        before = builder.load(address, align=4)
        builder.store(builder.fadd(before, builder.fptrunc(arguments[2], before.type)), address, 4)

    return (types.void(array, index, vector), generate) if array.layout == "C" else None


def _pop(typing: Any, vector: Any) -> Any:
    """The first lane, and the vector of the others followed by a zero."""
    result = types.Tuple([vector.dtype, vector])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,), lane = arguments, ir.IntType(32)
        rest = shuffled(builder, range(1, vector.count + 1), value, value.type(None))
        return context.make_tuple(builder, result, [builder.extract_element(value, lane(0)), rest])

    return result(vector), generate


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring array[index] into the cache. An index out of bounds does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(
            _address(context, builder, signature, arguments), cgutils.voidptr_t
        )
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # to read; keep near; data

    return types.void(array, index), generate


def _total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,), lane, count = arguments, ir.IntType(32), vector.count
        while count := count // 2:
            halves = [shuffled(builder, range(n, n + count), value) for n in (0, count)]
            value = builder.fadd(*halves)
        return builder.extract_element(value, lane(0))

    return vector.dtype(vector), generate


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
load_taps: Any = intrinsic(_load_taps)
add_to: Any = intrinsic(_add_to)
pop: Any = intrinsic(_pop)
prefetch: Any = intrinsic(_prefetch)
total: Any = intrinsic(_total)


def _define(symbols: list[Any], instruction: str) -> None:
    def typer(typing: Any, a: Any, b: Any) -> Any:
        vector = a if isinstance(a, Vector) else b

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, (a, b), strict=True)
            lanes = [_spread(context, builder, value, kind, vector) for value, kind in pairs]
            return getattr(builder, instruction)(*lanes, flags=("contract",))

        return vector(a, b), generate

    apply: Any = intrinsic(typer)

    def select(a, b):  # type: ignore[no-untyped-def]  # numba compares it with the lambda
        if isinstance(a, Vector) or isinstance(b, Vector):
            return lambda a, b: apply(a, b)

    for symbol in symbols:
        overload(symbol)(select)


_define([operator.add, operator.iadd], "fadd")
_define([operator.sub, operator.isub], "fsub")
_define([operator.mul, operator.imul], "fmul")
_define([operator.truediv], "fdiv")
