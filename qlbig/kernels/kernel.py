"""A loop with its formula, and the choice between the two. Numba is imported only to compile what is not yet cached."""

from __future__ import annotations

import functools
import importlib.util
import os
import struct
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from qlbig.kernels import cache
from qlbig.kernels.lanes import ArrayKind

Function = TypeVar("Function", bound=Callable[..., Any])

# Loading LLVM and the cached loops takes this many nominal nanoseconds.
START_WORK = 5e7
# LLVM holds this much memory once it is loaded, and Numba this much more once it has compiled a few loops.
LLVM_BYTES, NUMBA_BYTES = 56 * 2**20, 104 * 2**20

HELPERS: list[Callable[..., Any]] = []


@functools.cache
def can_compile() -> bool:
    """Whether Numba is installed, and not switched off."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") == "0" and importlib.util.find_spec("numba") is not None


def bytes_to_come() -> int:
    """The memory that the first use of a kernel will add to the process, for good."""
    if not can_compile():
        return 0
    llvm = 0 if "llvmlite.binding" in sys.modules else LLVM_BYTES
    return llvm if "numba" in sys.modules or cache.is_warm() else llvm + NUMBA_BYTES


def helper(function: Function) -> Function:
    """Marks a function that loops may call. It becomes a part of each."""
    HELPERS.append(function)
    return function


def kernel(formula: Callable[..., Any]) -> Callable[[Callable[..., Any]], Kernel]:
    """Decorates a loop that does what `formula` does, with the same arguments.

    These are numbers, `None`, arrays and named tuples of those. A loop returns, allocates and raises nothing, and
    checks no index.
    """
    return lambda loop: Kernel(loop, formula)


@dataclass(frozen=True, eq=False)
class Kernel:
    loop: Callable[..., Any]
    formula: Callable[..., Any]
    _code: dict[tuple[Any, ...], Callable[[bytes], None] | None] = field(default_factory=dict, init=False)

    def __call__(self, *arguments: Any, compiled: bool) -> None:
        """`compiled` says whether the problem is large enough to repay loading machine code."""
        words: list[int] = []
        if compiled and (code := self.code_for(arguments, words)):
            code(struct.pack(f"{len(words)}q", *words))
        else:
            self.formula(*arguments)

    def code_for(self, arguments: Sequence[Any], words: list[int]) -> Any:
        """The C function for such arguments, if there can be one. `words` gets the table that it takes for these."""
        if not can_compile():
            return None
        pairs = zip(arguments, self._annotations, strict=True)
        kinds = tuple([_kind(argument, annotation, words) for argument, annotation in pairs])
        if kinds not in self._code:
            self._code[kinds] = cache.machine_code(self.loop, kinds, HELPERS)
        return self._code[kinds]

    @functools.cached_property
    def _annotations(self) -> list[str]:
        """The modules of loops keep them as text."""
        return [kind for name, kind in self.loop.__annotations__.items() if name != "return"]


def _kind(value: Any, annotation: str, words: list[int]) -> Any:
    """All that the code depends on. The words that it reads are appended: numbers, and the addresses of arrays."""
    if isinstance(value, np.ndarray):
        words.append(id(value))
        if annotation == "Lanes":
            return ArrayKind(value.dtype, 1, value.flags.c_contiguous, value.shape[1])
        return ArrayKind(value.dtype, value.ndim, value.ndim == 1 and value.flags.c_contiguous, 0)
    if isinstance(value, tuple):
        return type(value), *[_kind(item, "", words) for item in value]
    if value is None:
        return None
    if isinstance(value, float):
        words.append(int(np.float64(value).view(np.int64)))
        return "float64"
    words.append(value)
    return "uint64" if annotation == "Row" else "int64"
