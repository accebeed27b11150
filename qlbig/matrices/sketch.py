"""A random map to a few hundred rows that nearly keeps the norm of any given low-rank matrix."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from qlbig.matrices.pencil import multiply
from qlbig.runtime.rows import Rows

# Each row is added, with a random sign, to one of this many buckets in each of two tables. Norms then come out
# within about 10%, and two large entries that cancel in one table are still seen in the other.
BUCKETS = 128
TABLES = 2


class Sketch:
    """S, applied to blocks of long vectors. Short vectors are left as they are."""

    def __init__(self, rows: Rows, stream: int = 0, buckets: int = BUCKETS) -> None:
        self.rows = rows
        if rows.total <= TABLES * buckets:
            self.matrix = sp.eye_array(rows.total, rows.size, k=-rows.start, format="csc")
            return
        bits = rows.random_bits(1000 + stream).view(np.uint16).reshape(-1, 4)[:, :TABLES]
        indices = ((bits >> 1) % buckets + buckets * np.arange(TABLES, dtype=np.int32)).ravel()
        signs = np.where(bits & 1, TABLES**-0.5, -(TABLES**-0.5)).ravel()
        starts = np.arange(0, len(signs) + 1, TABLES, dtype=np.int32 if len(signs) < 2**31 else np.int64)
        self.matrix = sp.csc_array((signs, indices, starts), (TABLES * buckets, rows.size))

    def __call__(self, block: np.ndarray) -> np.ndarray:
        return self.rows.sum(multiply(self.matrix, block))
