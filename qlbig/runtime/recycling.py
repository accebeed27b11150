"""Large arrays whose memory is used again.

Every step makes the same few blocks. The system would hand out fresh pages for each, and clearing those takes as long
as a pass of a kernel, or in a virtual machine several times as long.
"""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

# Below this many bytes the allocator reuses memory well enough.
LEAST_BYTES = 2**20
# A buffer serves an array of down to this share of its size. It is made a little larger, to serve a few more rows too.
LEAST_SHARE, MARGIN = 0.6, 1.03
# An array starts on a cache line.
ALIGNMENT = 64

_lock = threading.RLock()  # an array may be collected while this is held
_idle: list[np.ndarray] = []
_users = 0


@contextmanager
def recycling() -> Iterator[None]:
    """Within this context the memory of `empty` arrays is kept when they are freed."""
    global _users
    with _lock:
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            free_idle()


def free_idle() -> None:
    with _lock:
        _idle.clear()


def empty(shape: tuple[int, int], dtype: DTypeLike, order: Literal["C", "F"] = "F") -> np.ndarray:
    """As NumPy's, but stored by columns unless told otherwise."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < LEAST_BYTES and order == "F":
        return np.empty(shape, dtype, order)
    buffer = _buffer(size + ALIGNMENT)
    # Every view of the array keeps this one alive, as it does not come from another array.
    owner = np.frombuffer(buffer.data, np.uint8, size, -buffer.ctypes.data % ALIGNMENT)
    if size >= LEAST_BYTES:
        weakref.finalize(owner, _give_back, buffer).atexit = False
    return owner.view(dtype).reshape(shape, order=order)


def _buffer(size: int) -> np.ndarray:
    """Where no idle one serves, as much is freed as is taken, so that idle memory never raises the peak."""
    if size >= LEAST_BYTES:
        with _lock:
            fitting = [index for index, idle in enumerate(_idle) if LEAST_SHARE * len(idle) <= size <= len(idle)]
            if fitting:
                return _idle.pop(min(fitting, key=lambda index: len(_idle[index])))
            freed = 0
            while _idle and freed < size:
                freed += len(_idle.pop(0))
    return np.empty(int(MARGIN * size), np.uint8)


def _give_back(buffer: np.ndarray) -> None:
    with _lock:
        if _users:
            _idle.append(buffer)
