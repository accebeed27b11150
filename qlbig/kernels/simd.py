"""The vectors of `lanes.py` as a type of Numba's, held in LLVM's vector registers.

A complex vector holds its real and imaginary parts in turn, as NumPy stores them.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.numpy_support import as_dtype

from qlbig.kernels import lanes

INDEX = ir.IntType(32)
# A product and a sum may be fused. Nothing is reordered, and NaN stays NaN, by which a breakdown is noticed.
FLAGS = ["contract"]


class Vector(types.Type):
    def __init__(self, dtype: np.dtype, width: int) -> None:
        self.numbers, self.width = dtype, width
        self.is_complex = dtype.kind == "c"
        self.length = 2 * width if self.is_complex else width
        self.part = ir.FloatType() if np.finfo(dtype).bits == 32 else ir.DoubleType()
        self.register = ir.VectorType(self.part, self.length)
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.register)


def _vector_of(block: types.Array) -> Vector:
    numbers, (width,) = as_dtype(block.dtype)["lanes"].subdtype  # type: ignore[misc]
    return Vector(numbers, width)


def _numbers_of(kind: types.Type) -> np.dtype:
    return kind.numbers if isinstance(kind, Vector) else as_dtype(kind)


def _common(first: types.Type, second: types.Type) -> Vector | None:
    widths = [kind.width for kind in (first, second) if isinstance(kind, Vector)]
    return Vector(np.result_type(_numbers_of(first), _numbers_of(second)), widths[0]) if widths else None


def _shuffled(builder: ir.IRBuilder, first: ir.Value, places: Iterable[int], second: ir.Value = None) -> ir.Value:
    """The entries at these places of the two vectors, one after the other; the second is zero unless given."""
    places = list(places)
    second = ir.Constant(first.type, None) if second is None else second
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INDEX, len(places)), places))


def _converted(
    builder: ir.IRBuilder, value: ir.Value, kind: types.Type, target: Vector, twice: bool = False
) -> ir.Value:
    """A number or a vector as the target. A real one gets no imaginary part, or else stands there `twice`."""
    source = Vector(_numbers_of(kind), kind.width if isinstance(kind, Vector) else 1)
    if not isinstance(kind, Vector):
        parts = [builder.extract_value(value, place) for place in range(2)] if source.is_complex else [value]
        value = ir.Constant(source.register, None)
        for place, part in enumerate(parts):
            value = builder.insert_element(value, part, INDEX(place))
    if source.part != target.part:
        change = builder.fpext if isinstance(target.part, ir.DoubleType) else builder.fptrunc
        value = change(value, ir.VectorType(target.part, source.length))
    if source.is_complex == target.is_complex:
        return _shuffled(builder, value, (place % source.length for place in range(target.length)))
    reals = [lane % source.length for lane in range(target.width)]
    return _shuffled(builder, value, (place for real in reals for place in (real, real if twice else source.length)))


def _conjugate(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return builder.fmul(value, ir.Constant(value.type, [1.0, -1.0] * (value.type.count // 2)))


def _swapped(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return _shuffled(builder, value, (place ^ 1 for place in range(value.type.count)))


def _complex_product(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
    """(a + b i)(c + d i) = a (c, d) − b (d, −c)."""
    places = range(first.type.count)
    reals = _shuffled(builder, first, (place & ~1 for place in places))
    imaginaries = _shuffled(builder, first, (place | 1 for place in places))
    turned = builder.fmul(imaginaries, _conjugate(builder, _swapped(builder, second)), flags=FLAGS)
    return builder.fsub(builder.fmul(reals, second, flags=FLAGS), turned, flags=FLAGS)


def _complex_reciprocal(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    squares = builder.fmul(value, value)
    return builder.fdiv(_conjugate(builder, value), builder.fadd(squares, _swapped(builder, squares)))


def _define_arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda context: lambda first, second: _common(first, second))

    def code(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
        target, kinds = signature.return_type, signature.args
        complex_operands = [_numbers_of(kind).kind == "c" for kind in kinds]
        # A real factor or divisor acts on both parts alike.
        twice = instruction == "fmul", instruction in ("fmul", "fdiv")
        first, second = (_converted(builder, values[side], kinds[side], target, twice[side]) for side in range(2))
        if instruction == "fmul" and all(complex_operands):
            return _complex_product(builder, first, second)
        if instruction == "fdiv" and complex_operands[1]:
            return _complex_product(builder, first, _complex_reciprocal(builder, second))
        return getattr(builder, instruction)(first, second, flags=FLAGS)

    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(operation, *kinds)(code)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")

type_callable(lanes.row)(lambda context: lambda block, index: _vector_of(block))
type_callable(lanes.store)(lambda context: lambda block, index, vector: types.none)
type_callable(lanes.zeros_for)(lambda context: lambda values, block: _common(values.dtype, _vector_of(block)))
type_callable(lanes.prefetch)(lambda context: lambda block, index: types.none)
type_callable(lanes.conj)(lambda context: lambda vector: vector)


def _address(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    """Of the row that the first two arguments name."""
    block, index = signature.args[:2]
    data = context.make_array(block)(context, builder, values[0]).data
    place = builder.gep(data, [context.cast(builder, values[1], index, types.intp)])
    return builder.bitcast(place, _vector_of(block).register.as_pointer())


@lower_builtin(lanes.row, types.Array, types.Integer)
def _row(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    return builder.load(_address(context, builder, signature, values), align=4)


@lower_builtin(lanes.store, types.Array, types.Integer, Vector)
def _store(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    vector = _converted(builder, values[2], signature.args[2], _vector_of(signature.args[0]))
    builder.store(vector, _address(context, builder, signature, values), align=4)
    return context.get_dummy_value()


@lower_builtin(lanes.zeros_for, types.Array, types.Array)
def _zeros(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    return ir.Constant(signature.return_type.register, None)


@lower_builtin(lanes.prefetch, types.Array, types.Integer)
def _prefetch(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INDEX, INDEX, INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
    for_reading, into_all_caches, as_data = INDEX(0), INDEX(3), INDEX(1)
    builder.call(function, [address, for_reading, into_all_caches, as_data])
    return context.get_dummy_value()


@lower_builtin(lanes.conj, Vector)
def _conj(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    return _conjugate(builder, values[0]) if signature.return_type.is_complex else values[0]
