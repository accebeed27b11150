"""A sparse pencil as the kernels take it: renumbered once, if its mesh came scattered, for all products and solves.

Long vectors stay in the caller's numbering. They change it as their columns move into lanes and back.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from qlbig.kernels import blocks, sparse
from qlbig.kernels.lanes import Lanes, lane_count, new_lanes
from qlbig.kernels.shares import Shares
from qlbig.kernels.sparse import Entries
from qlbig.matrices.ordering import places_of, reordered
from qlbig.runtime import threads
from qlbig.runtime.types import Block

# Up to this many entries the kernels' formulas finish a run before Numba would have loaded.
FORMULA_ENTRIES = 20_000


class Packing:
    """Moves columns into lanes whose rows stand in this order, and back."""

    def __init__(self, shares: Shares, order: np.ndarray | None = None) -> None:
        self.shares = shares
        self.order = None if order is None else order.astype(np.min_scalar_type(max(len(order), 2**31)))
        self._places = None if self.order is None else places_of(self.order, self.order.dtype)

    def pack(self, block: Block, columns: np.ndarray, factors: np.ndarray, packed: Lanes) -> None:
        """These columns times the factors; the lanes beyond them become zero."""
        spare = packed.shape[1] - len(columns)
        columns = np.append(columns, np.full(spare, columns[0]))
        self.shares.run(blocks.pack, block, self.order, columns, np.append(factors, np.zeros(spare)), packed)

    def unpack(self, packed: Lanes, columns: np.ndarray, factors: np.ndarray, block: Block) -> None:
        self.shares.run(blocks.unpack, packed, self._places, columns, factors, block)


class Renumbered:
    """
    Attributes:
        matrix, mass: With their rows and columns in the packing's order.
    """

    def __init__(self, matrix: sp.csr_array, mass: sp.csr_array | None, order: np.ndarray | None) -> None:
        if order is not None:
            matrix, mass = threads.each(lambda part: None if part is None else reordered(part, order), (matrix, mass))
        self.matrix, self.mass = matrix, mass
        self.packing = Packing(Shares.of(matrix.indptr, compiled=matrix.nnz > FORMULA_ENTRIES), order)
        self._adjoints: dict[str, sp.csr_array] = {}

    def part(self, name: str) -> sp.csr_array:
        """ "matrix" or "mass", perhaps followed by " adjoint"."""
        if not name.endswith(" adjoint"):
            return getattr(self, name)
        if name not in self._adjoints:
            self._adjoints[name] = self.part(name.removesuffix(" adjoint")).T.conj(copy=False).tocsr()
        return self._adjoints[name]

    def products(self, names: Sequence[str], block: Block) -> Block:
        """The products of these parts with the block, side by side."""
        parts = [Entries.of(self.part(name)) for name in names]
        (size, count), dtype = block.shape, np.result_type(block, *(part.matrix for part in parts))
        width, packing = lane_count(dtype), self.packing
        source, image = new_lanes(size, width, dtype), new_lanes(size, width, dtype)
        products = np.empty((size, len(parts) * count), dtype, order="F")
        for columns in np.split(np.arange(count), range(width, count, width)):
            ones = np.ones(len(columns))
            packing.pack(block, columns, ones, source)
            for index, part in enumerate(parts):
                packing.shares.run(sparse.multiply, part, source, image)
                packing.unpack(image, index * count + columns, ones, products)
        return products
