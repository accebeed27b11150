"""Running a kernel on all rows, a share of them in each thread. The same shares give the same bits."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from qlbig.kernels import crew
from qlbig.kernels.kernel import Kernel
from qlbig.kernels.lanes import Lanes
from qlbig.runtime import threads

# A row costs a kernel about as much as this many of its entries.
ROW_ENTRIES = 6
# With less work than this many entries, a share gains less than its rows lose by moving to another core's cache.
SHARE_ENTRIES = 30_000


@dataclass(frozen=True)
class Shares:
    """Share k has the rows from `cuts[k]` up to `cuts[k + 1]`. A kernel takes those two as its first arguments."""

    cuts: tuple[int, ...]
    compiled: bool

    @classmethod
    def of(cls, starts: np.ndarray, compiled: bool) -> Shares:
        """Of equal work, for a sparse matrix whose rows start at these entries."""
        size = len(starts) - 1
        total = int(starts[-1]) + ROW_ENTRIES * size
        count = min(threads.count(), max(total // SHARE_ENTRIES, 1))
        work = starts + ROW_ENTRIES * np.arange(size + 1) if count > 1 else starts
        return cls((0, *np.searchsorted(work, total * np.arange(1, count) / count).tolist(), size), compiled)

    def run(self, kernel: Kernel, *arguments: Any) -> None:
        self.sums(kernel, *arguments, like=None)

    def sums(self, kernel: Kernel, *arguments: Any, like: Lanes | None, count: int = 1) -> np.ndarray:
        """For a kernel whose last argument takes `count` sums over its rows, each with the lanes of `like`."""
        with crew.at_work() as present:
            key = id(self), kernel, *map(id, arguments)
            if key not in present.known:
                shape = (0, 0) if like is None else (count, like.shape[1])
                sums = np.zeros((len(self.cuts) - 1, *shape), float if like is None else np.result_type(like, float))
                present.known[key] = _Call(self, kernel, arguments, sums)
            return present.known[key].made(present)


class _Call:
    """A kernel with every share's arguments. It holds on to them, as the machine code knows only their addresses."""

    def __init__(self, shares: Shares, kernel: Kernel, arguments: tuple[Any, ...], sums: np.ndarray) -> None:
        self._shares, self._kernel, self._sums = shares, kernel, sums
        self._arguments = [
            (*rows, *arguments, own) if own.size else (*rows, *arguments)
            for rows, own in zip(pairwise(shares.cuts), sums, strict=True)
        ]
        words: list[int] = []
        code = kernel.code_for(self._arguments[0], words) if shares.compiled and crew.can_work() else None
        self._code = ctypes.cast(code, ctypes.c_void_p).value if code else None
        if self._code:
            self._tables = np.array([words] * len(sums), np.int64)
            self._tables[:, 0], self._tables[:, 1] = shares.cuts[:-1], shares.cuts[1:]
            if sums.size:
                self._tables[:, -1] = [id(own[-1]) for own in self._arguments]
            self._addresses = self._tables.ctypes.data + self._tables.strides[0] * np.arange(len(sums), dtype=np.int64)

    def made(self, present: crew.Crew) -> np.ndarray:
        self._sums.fill(0)
        if self._code:
            present.run(self._code, self._addresses)
        else:
            for own in self._arguments:
                self._kernel.formula(*own)
        return self._sums.sum(axis=0)
