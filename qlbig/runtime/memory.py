"""How much memory the process holds, and how much it may."""

from __future__ import annotations

import ctypes
import sys
from dataclasses import dataclass
from pathlib import Path

import psutil

from qlbig.runtime import recycling
from qlbig.runtime.limits import cgroup_memory, text_of
from qlbig.runtime.rows import Rows

# Readings are rounded to this, so that the plan, and with it the result, does not follow the allocator's whims.
QUANTUM = 16 * 2**20
# Kept back for what no plan counts: libraries that load late, and the threads' buffers.
RESERVE = 48 * 2**20
# The freed memory that glibc may keep for each thread.
ALLOCATOR_SLACK = 64 * 2**20
# From glibc's malloc.h.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


@dataclass(frozen=True)
class Budget:
    """The limit on the process's resident memory, and the part of it that was taken before the solve.

    Attributes:
        source: Where the limit comes from, for messages.
    """

    limit: int
    baseline: int
    source: str

    @classmethod
    def now(cls, max_memory: int | None, held: int = 0) -> Budget:
        """`held` bytes of the present resident memory belong to the solver and are counted by it."""
        if max_memory is not None:
            return_freed_memory()
        baseline = -(-max(resident() - held, 0) // QUANTUM) * QUANTUM
        return cls._share(baseline, 1) if max_memory is None else cls(max_memory, baseline, "max_memory")

    def among(self, rows: Rows) -> Budget:
        """One budget for all processes, so that they plan alike. Those on one machine share what it has."""
        is_shared = self.source != "max_memory" and rows.neighbours > 1
        own = self._share(self.baseline, rows.neighbours) if is_shared else self
        return min(rows.gather(own), key=lambda budget: budget.room)

    @classmethod
    def _share(cls, baseline: int, processes: int) -> Budget:
        """A job's limit covers what its processes hold; the machine's free memory comes on top of that."""
        machine = (psutil.virtual_memory().available // processes + resident()) // QUANTUM * QUANTUM
        job = cgroup_memory()
        if job is not None and job // processes < machine:
            return cls(job // processes, baseline, "the job's memory limit")
        return cls(machine, baseline, "the machine's free memory")

    @property
    def room(self) -> int:
        return self.limit - self.baseline

    def __str__(self) -> str:
        return f"{self.source} of {bytes_text(self.limit)}"


def resident() -> int:
    return int(psutil.Process().memory_info().rss)


def peak_resident() -> int:
    """The most that the process has held so far, in bytes."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    for line in text_of(Path("/proc/self/status")).splitlines():
        if line.startswith("VmHWM:"):  # Linux's ru_maxrss starts from the parent process's peak
            return int(line.split()[1]) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def return_freed_memory() -> None:
    """glibc keeps freed blocks for reuse, where they would count against the limit."""
    recycling.free_idle()
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", lambda padding: None)(0)


def keep_heaps_short() -> None:
    """`malloc_trim` cannot shorten the heaps of other threads, so have glibc do that sooner from now on."""
    if sys.platform == "linux":
        set_option = getattr(ctypes.CDLL(None), "mallopt", lambda option, value: None)
        # Setting one threshold stops glibc from adapting the other, so that is put where it would have ended up.
        set_option(M_MMAP_THRESHOLD, ALLOCATOR_SLACK // 2)
        set_option(M_TRIM_THRESHOLD, ALLOCATOR_SLACK // 8)


def bytes_text(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
