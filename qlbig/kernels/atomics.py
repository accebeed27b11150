"""The machine code for the few words through which the threads of a crew talk."""

from __future__ import annotations

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from qlbig.kernels import board as words

type_callable(words.look)(lambda context: lambda board, place: types.int64)
type_callable(words.announce)(lambda context: lambda board, place, value: types.none)
type_callable(words.replace_if)(lambda context: lambda board, place, old, new: types.boolean)
type_callable(words.call)(lambda context: lambda code, table: types.none)


def _word(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@lower_builtin(words.look, types.Array, types.Integer)
def _look(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    if platform.machine() in ("x86_64", "AMD64"):  # leave the core to its other hardware thread meanwhile
        nothing = ir.FunctionType(ir.VoidType(), [])
        builder.call(cgutils.get_or_insert_function(builder.module, nothing, "llvm.x86.sse2.pause"), [])
    return builder.load_atomic(_word(context, builder, signature, values), "acquire", 8)


@lower_builtin(words.announce, types.Array, types.Integer, types.Integer)
def _announce(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    builder.store_atomic(values[2], _word(context, builder, signature, values), "release", 8)
    return context.get_dummy_value()


@lower_builtin(words.replace_if, types.Array, types.Integer, types.Integer, types.Integer)
def _replace_if(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    outcome = builder.cmpxchg(_word(context, builder, signature, values), values[2], values[3], "seq_cst")
    return builder.extract_value(outcome, 1)


@lower_builtin(words.call, types.Integer, types.Integer)
def _call(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    code = builder.inttoptr(values[0], ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t]).as_pointer())
    builder.call(code, [builder.inttoptr(values[1], cgutils.voidptr_t)])
    return context.get_dummy_value()
