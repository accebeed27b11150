"""One pool of threads for sparse solves and tall products.

BLAS is held to one thread meanwhile: its own workers spin between calls and would take the cores from the pool.
"""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_local = threading.local()


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def allowed_threads() -> int:
    """The least of the CPU affinity, Slurm's allocation and BLAS's limit (which follows OMP_NUM_THREADS)."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += [library["num_threads"] for library in _blas().info()]
    allocation = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if allocation.isdecimal():
        limits.append(int(allocation))
    return max(1, min(limits))


class _SerialBlas:
    """The BLAS limit is global to the process, so solves in several threads share one."""

    def __init__(self) -> None:
        self._lock, self._limit = threading.Lock(), ExitStack()
        self._users, self._threads = 0, 1

    def __enter__(self) -> int:
        with self._lock:
            if self._users == 0:
                self._threads = allowed_threads()
                self._limit.enter_context(_blas().limit(limits=1))
            self._users += 1
            return self._threads

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.close()


_serial_blas = _SerialBlas()


@contextmanager
def pool() -> Iterator[None]:
    """Within this context `each` runs on all allowed threads."""
    if getattr(_local, "pool", None) is not None:
        yield
        return
    with _serial_blas as threads, ThreadPoolExecutor(threads, thread_name_prefix="qlbig") as executor:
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
