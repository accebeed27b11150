"""One pool of threads for sparse solves and tall products.

BLAS is held to one thread meanwhile: its own workers spin between calls and would take the cores from the pool.
"""

from __future__ import annotations

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded before the controller looks for libraries)
from threadpoolctl import LibController, ThreadpoolController

from qlbig.runtime.limits import cgroup_cores
from qlbig.runtime.recycling import recycling

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_local = threading.local()


@functools.cache
def _blas() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def allowed_threads() -> int:
    """The least of the CPU affinity, a container's quota, Slurm's allocation and the user's limit on BLAS."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += _quota() + _variables("SLURM_CPUS_PER_TASK") + getattr(_local, "limits", [])
    return max(1, min(limits + _serial_blas.user_limits()))


@contextmanager
def at_most(threads: int) -> Iterator[None]:
    """Lower `allowed_threads` for this thread."""
    earlier = getattr(_local, "limits", [])
    _local.limits = [*earlier, threads]
    try:
        yield
    finally:
        _local.limits = earlier


def confined(user_api: str) -> AbstractContextManager[object]:
    """Keep a loaded library that would use the whole machine to the allowed threads."""
    threads = allowed_threads()
    if threads == os.cpu_count():  # the search for libraries takes milliseconds
        return nullcontext()
    return ThreadpoolController().select(user_api=user_api).limit(limits=threads)


def _variables(*names: str) -> list[int]:
    """The first of these environment variables that is a count. OpenMP takes a list, by depth of nesting."""
    texts = (os.environ.get(name, "").partition(",")[0].strip() for name in names)
    return [int(text) for text in texts if text.isdecimal() and int(text)][:1]


@functools.cache
def _quota() -> list[int]:
    return [cores] if (cores := cgroup_cores()) else []


def _counts() -> list[int]:
    return [library.num_threads or 1 for library in _blas()]


def _starts_parallel(library: LibController) -> bool:
    """Whether a count of 1 must be somebody's choice. BLIS and the serial builds begin with it."""
    name = str(getattr(library, "current_backend", library.internal_api)).lower()
    serial = "serial" in name or getattr(library, "threading_layer", None) in ("disabled", "sequential")
    return ("openblas" in name or "mkl" in name) and not serial


def _set(library: LibController, threads: int) -> None:
    if (library.num_threads or 1) != threads:
        # Newer threadpoolctl heeds only the thread that set OpenBLAS first, but the last solve to end may be another.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(threads)
        release(force=True)


def _hold() -> None:
    for library in _blas():
        _set(library, 1)


class _SerialBlas:
    """OpenBLAS has one limit for the process, which overlapping solves share. MKL and OpenMP have one a thread."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._users = 0
        self._first: list[int] = []

    def user_limits(self) -> list[int]:
        with self._lock:
            counts = self._first if self._users else _counts()
        told = [count for count, library in zip(counts, _blas(), strict=True) if count > 1 or _starts_parallel(library)]
        return told or _variables("BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            own = _counts()
            if not self._users:
                self._first = own
            self._users += 1
            _hold()
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                self._release(own)

    def _release(self, own: list[int]) -> None:
        elsewhere = [1] * len(own)
        if self._users or own is not self._first:
            with ThreadPoolExecutor(1) as fresh:  # a new thread sees only the limits of the process
                elsewhere = fresh.submit(_counts).result()
        for library, seen, before, first in zip(_blas(), elsewhere, own, self._first, strict=True):
            if seen > 1 or not self._users:
                _set(library, before if seen > 1 else first)


_serial_blas = _SerialBlas()


@contextmanager
def pool() -> Iterator[None]:
    """Within this context `each` runs on all allowed threads."""
    if getattr(_local, "pool", None) is not None:
        yield
        return
    threads = allowed_threads()
    with _serial_blas.held(), recycling(), ThreadPoolExecutor(threads, "qlbig", initializer=_hold) as executor:
        _local.pool, _local.count = executor, threads
        try:
            yield
        finally:
            _local.pool, _local.count = None, 1


def count() -> int:
    """How many threads `each` would use here."""
    return getattr(_local, "count", 1)


def each(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """`map` on the pool, in order; a plain loop outside `pool()` and inside its workers."""
    items = list(items)
    if count() == 1 or len(items) < 2:
        return [function(item) for item in items]
    errors = np.geterr()

    def call(item: Item) -> Outcome:
        with np.errstate(**errors):
            return function(item)

    return list(_local.pool.map(call, items))


def side_by_side(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """`each` for work that is too short to leave this thread waiting, so it takes the first item itself."""
    if count() == 1 or len(items) < 2:
        return [function(item) for item in items]
    others = [in_background(function, item) for item in items[1:]]
    try:
        first = function(items[0])
    finally:
        wait(others)
    return [first, *(other.result() for other in others)]


def in_background(function: Callable[..., Outcome], *arguments: object) -> Future[Outcome]:
    """On one of the pool's threads, with this thread's settings for NumPy's errors."""
    return _local.pool.submit(contextvars.copy_context().run, function, *arguments)
