"""Compiling a loop for one set of argument types, through Numba's cache on disk.

Numba keeps the cache beside the source, or in the user's cache folder if that is read-only, or in NUMBA_CACHE_DIR.
"""

from __future__ import annotations

import functools
import hashlib
import logging
import os
import threading
import types as python_types
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from qlbig.kernels import simd  # noqa: F401  (it teaches Numba the vectors)

# Without Numba's runtime a loop cannot allocate, and counts no references to its arrays.
SETTINGS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

_compiling = threading.Lock()
_registered: set[Callable[..., Any]] = set()


def compiled_for(
    loop: Callable[..., Any], arguments: Sequence[Any], helpers: Sequence[Callable[..., Any]]
) -> Callable[..., Any]:
    """The machine code, which trusts its arguments to have the types of these."""
    signature = tuple(map(_type_of, arguments))
    with _compiling:
        for helper in set(helpers) - _registered:
            register_jitable(forceinline=True, **SETTINGS)(helper)
            _registered.add(helper)
        named = _named_for(loop, signature)
        # A cache that cannot be found, read or written only costs time.
        with suppress(Exception), event.install_listener("numba:compile", _Notice(cached=True)):
            return _kept(numba.njit(named, nogil=True, cache=True, **SETTINGS), signature)
        with event.install_listener("numba:compile", _Notice(cached=False)):
            return _kept(numba.njit(named, nogil=True, **SETTINGS), signature)


def _kept(dispatcher: Any, signature: tuple[numba.types.Type, ...]) -> Callable[..., Any]:
    """The code lives only as long as its dispatcher."""
    code = functools.partial(dispatcher.compile(signature))
    code.dispatcher = dispatcher  # type: ignore[attr-defined]
    return code


def _type_of(value: Any) -> numba.types.Type:
    """One version serves read-only arrays too, and matrices in any layout."""
    if isinstance(value, np.ndarray):
        is_plain = value.ndim == 1 and value.flags.c_contiguous
        return numba.typeof(value).copy(layout="C" if is_plain else "A", readonly=False)
    if isinstance(value, tuple):
        return numba.types.BaseTuple.from_types(list(map(_type_of, value)), type(value))
    return numba.typeof(value)


def _named_for(loop: Any, signature: tuple[numba.types.Type, ...]) -> Callable[..., Any]:
    """A copy whose name, and so whose files in the cache, belong to these types, this source and this processor.

    Numba numbers a function's versions as they come, so processes that start together could mix them up. And it does
    not notice a change in another file than the function's own.
    """
    copy = python_types.FunctionType(loop.__code__, loop.__globals__, loop.__name__)
    digest = hashlib.sha256(repr(signature).encode() + _surroundings()).hexdigest()
    copy.__qualname__ = f"{loop.__name__}_{digest[:16]}"
    return copy


@functools.cache
def _surroundings() -> bytes:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    processor = llvmlite.binding.get_host_cpu_name(), numba.core.codegen.get_host_cpu_features()
    versions = numba.__version__, os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    return hashlib.sha256(b"".join(sources) + repr((processor, versions)).encode()).digest()


class _Notice(event.Listener):
    """Numba raises this event only for what it has not found in the cache."""

    def __init__(self, cached: bool) -> None:
        self._cached = cached

    def on_start(self, _: event.Event) -> None:
        _announce(self._cached)

    def on_end(self, _: event.Event) -> None:
        pass


@functools.cache
def _announce(cached: bool) -> None:
    later = "Later runs reuse them" if cached else "To keep them, set NUMBA_CACHE_DIR to a folder that can be written"
    logging.getLogger("qlbig").warning("qlbig is compiling its kernels, which takes a few seconds. %s.", later)
