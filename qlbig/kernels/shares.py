"""Running a kernel on all rows, a share of them in each thread. The same shares give the same bits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from qlbig.kernels.kernel import Kernel
from qlbig.kernels.lanes import Lanes
from qlbig.runtime import threads

# A row costs a kernel about as much as this many of its entries.
ROW_ENTRIES = 6
# With less work than this many entries, a share is done sooner than another thread wakes up.
SHARE_ENTRIES = 150_000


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
        threads.side_by_side(
            [partial(kernel, *rows, *arguments, compiled=self.compiled) for rows in pairwise(self.cuts)]
        )

    def sums(self, kernel: Kernel, *arguments: Any, like: Lanes, count: int = 1) -> np.ndarray:
        """For a kernel whose last argument takes `count` sums over its rows, each with the lanes of `like`."""
        sums = np.zeros((len(self.cuts) - 1, count, like.shape[1]), np.result_type(like, float))
        shares = zip(pairwise(self.cuts), sums, strict=True)
        threads.side_by_side([partial(kernel, *rows, *arguments, own, compiled=self.compiled) for rows, own in shares])
        return sums.sum(axis=0)
