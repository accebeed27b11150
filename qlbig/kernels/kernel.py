"""A loop with its formula, and the choice between the two. Nothing here imports Numba before a loop is run."""

from __future__ import annotations

import functools
import importlib
import importlib.util
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from qlbig.kernels.lanes import as_vectors

Function = TypeVar("Function", bound=Callable[..., Any])

# Loading Numba and the cached loops takes this many nominal nanoseconds, and this much memory.
START_WORK, START_BYTES = 3e8, 110 * 2**20

HELPERS: list[Callable[..., Any]] = []


@functools.cache
def can_compile() -> bool:
    """Whether Numba is installed and loads. It refuses a NumPy that is newer than it knows."""
    try:
        return not importlib.import_module("numba").config.DISABLE_JIT
    except (ImportError, OSError):
        return False


@functools.cache
def is_installed() -> bool:
    """For plans, which must not pay for the import."""
    return importlib.util.find_spec("numba") is not None


def helper(function: Function) -> Function:
    """Marks a function that loops may call. It becomes a part of each."""
    HELPERS.append(function)
    return function


def kernel(formula: Callable[..., Any]) -> Callable[[Callable[..., Any]], Kernel]:
    """Decorates a loop that does what `formula` does, with the same arguments.

    These are numbers, `None`, arrays and named tuples of those. A loop allocates nothing, and checks no index.
    """
    return lambda loop: Kernel(loop, formula)


@dataclass(frozen=True, eq=False)
class Kernel:
    loop: Callable[..., Any]
    formula: Callable[..., Any]
    _compiled: dict[Hashable, Callable[..., Any]] = field(default_factory=dict, init=False)

    def __call__(self, *arguments: Any, compiled: bool) -> Any:
        """`compiled` says whether the problem is large enough to repay loading Numba."""
        function, arguments = self.ready(arguments, compiled)
        return function(*arguments)

    def ready(self, arguments: Sequence[Any], compiled: bool) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """The function to call, and the arguments in the form that it takes."""
        if not compiled or not can_compile():
            return self.formula, tuple(arguments)
        pairs = zip(arguments, self._takes_lanes, strict=True)
        arguments = tuple(as_vectors(argument) if lanes else argument for argument, lanes in pairs)
        kinds = _kind(arguments)
        if kinds not in self._compiled:
            from qlbig.kernels.compiler import compiled_for

            self._compiled[kinds] = compiled_for(self.loop, arguments, HELPERS)
        return self._compiled[kinds], arguments

    @functools.cached_property
    def _takes_lanes(self) -> list[bool]:
        """The modules of loops keep their annotations as text."""
        return [kind == "Lanes" for name, kind in self.loop.__annotations__.items() if name != "return"]


def _kind(value: Any) -> Any:
    """All that the compiled code depends on."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.ndim == 1 and value.flags.c_contiguous
    return tuple(map(_kind, value)) if isinstance(value, tuple) else type(value)
