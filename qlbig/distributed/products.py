"""Products with a split matrix whose nodes are scattered over the ranks.

Each rank then needs most rows of the block. PETSc would fetch them column by column; here a row of lanes goes at once.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from qlbig.distributed.halo import Halo
from qlbig.distributed.team import SplitRows
from qlbig.kernels import sparse
from qlbig.kernels.lanes import lane_count, new_lanes
from qlbig.kernels.shares import Shares
from qlbig.matrices.renumbered import Packing
from qlbig.runtime import recycling
from qlbig.runtime.types import Block


class LaneProducts:
    """For this rank's rows of a real square matrix, with global column numbers, and for real blocks."""

    def __init__(self, block: sp.csr_array, rows: SplitRows) -> None:
        is_wanted = np.zeros(rows.total, bool)
        is_wanted[block.indices] = True
        is_wanted[rows.start : rows.stop] = False
        places = np.cumsum(is_wanted, dtype=block.indices.dtype) + (rows.size - 1)
        places[rows.start : rows.stop] = np.arange(rows.size)
        self._halo = Halo(rows, np.flatnonzero(is_wanted))
        self._height = rows.size + len(self._halo.wanted)
        widened = sp.csr_array((block.data, places[block.indices], block.indptr), (rows.size, self._height))
        self._entries = sparse.Entries.of(widened, scattered=True)
        self._packing = Packing(Shares.of(block.indptr, compiled=True))

    def __call__(self, block: Block) -> Block:
        (size, count), width, packing = block.shape, lane_count(float), self._packing
        source, image = new_lanes(self._height, width, float), new_lanes(size, width, float)
        product = recycling.empty((size, count), float)
        for columns in np.split(np.arange(count), range(width, count, width)):
            packing.pack(block, columns, np.ones(len(columns)), source)
            self._halo.fill(source)
            packing.shares.run(sparse.multiply, self._entries, source, image)
            packing.unpack(image, columns, np.ones(len(columns)), product)
        return product
