"""Compiling a loop with Numba, into a C function that takes its arguments as a table of 64-bit words."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, register_jitable
from numba.np.arrayobj import populate_array

from qlbig.kernels import atomics, simd  # noqa: F401  (they teach Numba what loops may call)
from qlbig.kernels.lanes import ArrayKind

# Without Numba's runtime a loop cannot allocate, and counts no references to its arrays.
SETTINGS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
WORD = ir.IntType(64)
# NumPy's PyArrayObject goes on with these words after the header that every Python object has.
DATA, SHAPE, STRIDES = 0, 2, 3

_registered: set[Callable[..., Any]] = set()


def compiled(loop: Callable[..., Any], kinds: tuple[Any, ...], helpers: Sequence[Callable[..., Any]]) -> Any:
    """Numba's `CFunc`, for the kinds of argument that `Kernel` has found."""
    for function in {loop, *helpers} - _registered:
        register_jitable(forceinline=True, **SETTINGS)(function)
        _registered.add(function)
    arguments = types.Tuple([_type_of(kind) for kind in kinds])

    def read(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
        words = (_word(builder, values[0], place) for place in itertools.count())
        return _value(context, builder, arguments, words)

    @intrinsic
    def arguments_in(context: Any, table: Any) -> Any:
        return arguments(table), read

    def entry(table: Any) -> None:
        loop(*arguments_in(table))  # type: ignore[call-arg]

    return numba.cfunc(types.void(types.voidptr), **SETTINGS)(entry)


def object_file(function: Any, target: binding.TargetMachine, name: str) -> bytes | None:
    """With the function under this name; `None` if it calls into Numba or Python, and so cannot stand alone."""
    module = binding.parse_assembly(function.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != function.native_name:
            value.linkage = "internal"
    module.get_function(function.native_name).name = name
    builder = binding.create_pass_builder(target, binding.create_pipeline_tuning_options())
    passes = binding.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, builder)
    needed = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    return target.emit_object(module) if all(name.startswith("llvm.") for name in needed) else None


def _type_of(kind: Any) -> Any:
    if isinstance(kind, ArrayKind):
        if kind.lanes and not kind.contiguous:
            raise ValueError("lanes must be in C order")
        dtype = np.dtype([("lanes", kind.dtype, (kind.lanes,))]) if kind.lanes else kind.dtype
        element: Any = numba.from_dtype(dtype)
        return types.Array(element, kind.dimensions, "C" if kind.contiguous else "A")
    if isinstance(kind, tuple):
        return types.BaseTuple.from_types([_type_of(item) for item in kind[1:]], kind[0])
    return types.none if kind is None else getattr(types, kind)


def _word(builder: ir.IRBuilder, address: ir.Value, place: int) -> ir.Value:
    cast = builder.inttoptr if address.type == WORD else builder.bitcast
    return builder.load(builder.gep(cast(address, WORD.as_pointer()), [WORD(place)]), align=1)


def _value(context: Any, builder: ir.IRBuilder, kind: Any, words: Iterator[ir.Value]) -> ir.Value:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_value(context, builder, item, words) for item in kind.types])  # type: ignore[attr-defined]
    if kind == types.none:
        return context.get_dummy_value()
    if not isinstance(kind, types.Array):
        return builder.bitcast(next(words), context.get_value_type(kind))
    fields, array = builder.add(next(words), WORD(object.__basicsize__)), context.make_array(kind)(context, builder)
    shape, strides = (
        [_word(builder, _word(builder, fields, field), axis) for axis in range(kind.ndim)] for field in (SHAPE, STRIDES)
    )
    data = builder.inttoptr(_word(builder, fields, DATA), array.data.type)
    populate_array(array, data, shape, strides, context.get_abi_sizeof(context.get_data_type(kind.dtype)), None)
    return array._getvalue()
