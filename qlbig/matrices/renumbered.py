"""A sparse pencil as the kernels take it: renumbered once, if its mesh came scattered, for all products and solves.

Long vectors stay in the caller's numbering. They change it as their columns move into lanes and back.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qlbig.kernels import blocks, crew, sparse
from qlbig.kernels.lanes import Lanes, lane_count, new_lanes
from qlbig.kernels.shares import Shares
from qlbig.kernels.sparse import Entries
from qlbig.matrices.ordering import is_scattered, places_of, reordered
from qlbig.runtime import recycling, threads
from qlbig.runtime.rows import chunks
from qlbig.runtime.types import Block

# Up to this many entries the kernels' formulas finish a run before Numba would have loaded.
FORMULA_ENTRIES = 20_000
# The rows that a chunk needs are gathered for this many columns at a time, so that they are still in the cache.
GATHERED_COLUMNS = 6


@dataclass(frozen=True)
class Packing:
    """Moves columns into lanes, where row i stands at `places[i]`, and back."""

    shares: Shares
    places: np.ndarray | None = None

    def pack(self, block: Block, columns: np.ndarray, factors: np.ndarray, packed: Lanes) -> None:
        """These columns times the factors; the lanes beyond them become zero."""
        spare = packed.shape[1] - len(columns)
        columns = np.append(columns, np.full(spare, columns[0]))
        self.shares.run(blocks.pack, block, self.places, columns, np.append(factors, np.zeros(spare)), packed)

    def unpack(self, packed: Lanes, columns: np.ndarray, factors: np.ndarray, block: Block) -> None:
        self.shares.run(blocks.unpack, packed, self.places, columns, factors, block)


class Renumbered:
    """
    Attributes:
        matrix, mass: With their rows and columns in the new order.
        scattered: Whether neighbours are far apart even so, as in a network.
    """

    def __init__(self, matrix: sp.csr_array, mass: sp.csr_array | None, order: np.ndarray | None) -> None:
        if order is not None:
            matrix, mass = threads.each(lambda part: None if part is None else reordered(part, order), (matrix, mass))
        self.matrix, self.mass, self.scattered = matrix, mass, is_scattered(matrix)
        self.order = None if order is None else order.astype(np.min_scalar_type(max(len(order), 2**31)))
        self._places = None if self.order is None else places_of(self.order, self.order.dtype)
        self._adjoints: dict[str, sp.csr_array] = {}
        self._shares: dict[int, Shares] = {}

    @property
    def packing(self) -> Packing:
        """For the threads that there are now."""
        if threads.count() not in self._shares:
            self._shares[threads.count()] = Shares.of(self.matrix.indptr, self.matrix.nnz > FORMULA_ENTRIES)
        return Packing(self._shares[threads.count()], self._places)

    def part(self, name: str) -> sp.csr_array:
        """ "matrix" or "mass", perhaps followed by " adjoint"."""
        if not name.endswith(" adjoint"):
            return getattr(self, name)
        if name not in self._adjoints:
            self._adjoints[name] = self.part(name.removesuffix(" adjoint")).T.conj(copy=False).tocsr()
        return self._adjoints[name]

    def products(self, names: Sequence[str], block: Block) -> Block:
        """The products of these parts with the block, side by side."""
        parts = [Entries.of(self.part(name), scattered=self.scattered) for name in names]
        (size, count), dtype = block.shape, np.result_type(block, *(part.matrix for part in parts))
        width, packing = lane_count(dtype), self.packing
        products = recycling.empty((size, len(parts) * count), dtype)
        if count == 1 or (self.order is None and not self.scattered):
            source = block if self.order is None else _taken(block, self.order)
            for part, product in zip(parts, np.hsplit(products, len(parts)), strict=True):
                packing.shares.run(sparse.multiply_columns, part, source, product)
            return products if self._places is None else _taken(products, self._places)
        # One fetch from a scattered row then serves all lanes.
        source, image = new_lanes(size, width, dtype), new_lanes(size, width, dtype)
        with crew.at_work():
            for columns in np.split(np.arange(count), range(width, count, width)):
                ones = np.ones(len(columns))
                packing.pack(block, columns, ones, source)
                for index, part in enumerate(parts):
                    packing.shares.run(sparse.multiply, part, source, image)
                    packing.unpack(image, index * count + columns, ones, products)
        return products

    def stack(self, rows: slice, factor: Block, data: Block) -> Block:
        """Of [matrix factor, mass factor, data], these rows in the new numbering."""
        parts = [part[rows] for part in (self.matrix, self.mass) if part is not None]
        own, rank = rows if self.order is None else self.order[rows], factor.shape[1]
        dtype = np.result_type(factor, data, *parts)
        stack = recycling.empty((rows.stop - rows.start, 2 * rank + data.shape[1]), dtype)
        stack[:, 2 * rank :] = data[own]
        if self.mass is None:
            stack[:, rank : 2 * rank] = factor[own] if isinstance(own, slice) else _taken(factor, own)
        needed = None if self.order is None else self.order[_narrow(parts)]
        for columns in chunks(slice(0, rank), GATHERED_COLUMNS):
            source = factor[:, columns] if needed is None else _taken(factor[:, columns], needed)
            for index, part in enumerate(parts):
                product = stack[:, index * rank :][:, columns]
                sparse.multiply_columns(0, len(stack), Entries.of(part), source, product, compiled=True)
        return stack


def _taken(block: Block, rows: np.ndarray) -> Block:
    """block[rows], stored by columns."""
    taken = recycling.empty((len(rows), block.shape[1]), block.dtype)
    for column, out in zip(block.T, taken.T, strict=True):
        np.take(column, rows, out=out, mode="clip")
    return taken


def _narrow(parts: list[sp.csr_array]) -> np.ndarray:
    """The columns in which any part has entries. The parts' indices are changed to count only those."""
    first = min(part.indices.min(initial=part.shape[1]) for part in parts)
    used = np.zeros(max(max(part.indices.max(initial=0) for part in parts) + 1 - first, 0), bool)
    for part in parts:
        used[part.indices - first] = True
    numbers = np.cumsum(used, dtype=parts[0].indices.dtype) - 1
    for part in parts:
        part.indices = numbers[part.indices - first]
    return first + np.flatnonzero(used)
