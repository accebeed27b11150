"""Loading and calling rslab so that it cannot take the process down.

It is written in Rust, which ends the process where memory is refused, and panics where a thread is.
"""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from qlbig.runtime import threads
from qlbig.runtime.limits import address_space_left

# Each of its threads reserves a stack of this many bytes a row, rounded up to a power of two, up to the second figure.
STACK_ROW_BYTES, LARGEST_STACK = 2**15, 2**33
# Its allocator reserves a gigabyte at a time, unless it is told this. The library and its heaps need the second figure.
SMALL_ARENAS, LIBRARY_ADDRESSES = "64MiB", 2**29

_lock = threading.Lock()
_first_user: int | None = None


class Unavailable(RuntimeError):
    """The system will not give rslab the threads or the address space that it wants."""


def library(size: int = 0) -> ModuleType | None:
    """rslab, unless it is missing, has no room for a matrix of this size, or has lost its threads in a fork."""
    global _first_user
    if address_space_left() < _addresses_for(size):
        return None
    with _lock, suppress(ImportError, Unavailable):
        if _first_user is None:
            _start()
            _first_user = os.getpid()
        import rslab

        return rslab if _first_user == os.getpid() else None
    return None


def thread_count(wanted: int) -> int:
    """One where address space is limited, as each takes a vast stack."""
    return wanted if address_space_left() == math.inf else 1


@contextmanager
def guarded(size: int, memory: float) -> Iterator[None]:
    """Around a call for a matrix of this size, which takes about `memory` bytes. Raises `Unavailable`."""
    if address_space_left() < _addresses_for(size) + threads.allowed_threads() * memory:
        raise Unavailable("too little address space is left")
    np.empty(int(memory), np.uint8)  # if the system refuses, NumPy raises where Rust would abort
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # the class cannot be imported
            raise
        raise Unavailable(str(error)) from None


def _addresses_for(size: int) -> int:
    """Every thread of ours may call it, and then gets a thread of rslab's."""
    stack = min(1 << (STACK_ROW_BYTES * size).bit_length(), LARGEST_STACK)
    return LIBRARY_ADDRESSES + (threads.allowed_threads() + 1) * stack


def _start() -> None:
    """Its first solve starts a thread for each core of the machine, unless a variable says otherwise just then."""
    settings = {"RAYON_NUM_THREADS": str(threads.allowed_threads())}
    if address_space_left() < math.inf:
        settings["MIMALLOC_ARENA_RESERVE"] = SMALL_ARENAS
    lent = {name: value for name, value in settings.items() if name not in os.environ}
    os.environ.update(lent)
    try:
        import rslab

        if rslab.log_level() == "warning":  # its default; what it would warn of is handled here
            rslab.set_log_level("error")
        with guarded(2, 0):
            rslab.ldlt(sp.eye_array(2, format="csc"), threads=1).solve_many(np.ones((2, 2)))
    finally:
        for name in lent:
            del os.environ[name]
