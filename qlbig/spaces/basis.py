"""Orthonormal columns that grow in place."""

from __future__ import annotations

import contextlib
import mmap
from typing import cast

import numpy as np

from qlbig.matrices.pencil import Projector
from qlbig.runtime import threads
from qlbig.runtime.rows import Rows, combine, shares, subtract

# Address space is reserved for this many columns, or this many bytes if that is less; only what is written is resident.
RESERVED_COLUMNS = 8192
RESERVED_BYTES = 2**33
# A Gram matrix resolves singular values down to √ε; directions weaker than this are dropped, and come back if needed.
RESOLVED = 1e-7
# What is left of a unit vector after projection is only rounding below this.
DEPENDENT = 1e-13
# One projection leaves inner products of about ε over the block's least singular value, so above this it is enough.
WELL_SEPARATED = 0.08
# Such errors could build up, so they are measured after this many blocks; if they exceed the drift, every block is
# projected twice from then on.
MOST_UNCHECKED, DRIFT = 4, 1e-13


class Basis:
    """The columns of V, for the rows that this process holds.

    Attributes:
        generation: How often the columns were rewritten. While it stays the same they are only appended to.
    """

    def __init__(self, rows: Rows, dtype: np.dtype) -> None:
        self.rows, self.dtype = rows, dtype
        self.size = 0
        self.generation = 0
        self._lent = self._drifting = False
        self._unchecked = 0
        affordable = RESERVED_BYTES // (dtype.itemsize * max(rows.size, 1))
        try:
            self._storage = self._reserve(min(RESERVED_COLUMNS, affordable, 2 * rows.total))
        except OSError:  # address space is limited, so grow by copying
            self._storage = self._reserve(0)

    @property
    def vectors(self) -> np.ndarray:
        return self._storage[:, : self.size]

    @property
    def column_bytes(self) -> int:
        return self.rows.largest_share() * self.dtype.itemsize

    def lend(self) -> np.ndarray:
        """A read-only view that stays valid whatever happens to the basis."""
        self._lent = True
        view = self.vectors
        view.flags.writeable = False
        return view

    def extend(self, pieces: list[np.ndarray], projector: Projector | None = None) -> int:
        """Append what is new in these blocks, and return the number of columns that this took. Empties the list.

        With a projector the columns are held to its range, as orthogonalising magnifies any stray part.
        """
        columns = [column for piece in pieces for column in piece.T]
        sizes = np.concatenate([self.rows.norms(piece) for piece in pieces])
        usable = np.flatnonzero(np.isfinite(sizes) & (sizes > 0))
        block = self._spare(len(usable))

        def copy(rows: slice) -> None:
            for place, index in enumerate(usable):
                np.divide(columns[index][rows], sizes[index], out=block[rows, place])

        threads.each(copy, shares(*block.shape))
        del columns[:], pieces[:]
        subtract(block, self.vectors, self.rows.inner(self.vectors, block))
        block, smallest = self._orthonormalised(block, DEPENDENT)
        if projector:
            block[:], smallest = projector.right(block), 0.0
        self._unchecked += 1
        if smallest < WELL_SEPARATED or self._drifting or self._unchecked > MOST_UNCHECKED:
            overlap = self.rows.inner(self.vectors, block)
            self._drifting |= smallest >= WELL_SEPARATED and bool(np.abs(overlap).max(initial=0) > DRIFT)
            self._unchecked = 0
            subtract(block, self.vectors, overlap)
            # A direction that loses half its length the second time lay in the basis all along.
            block = self._orthonormalised(block, 0.5)[0]
        added = min(block.shape[1], self.rows.total - self.size)
        self.size += added
        return added

    def append(self, columns: np.ndarray) -> None:
        """Append columns that are orthonormal already, or need not be."""
        block = self._spare(columns.shape[1])
        threads.each(lambda rows: np.copyto(block[rows], columns[rows]), shares(*block.shape))
        self.size += columns.shape[1]

    def rotate(self, rotation: np.ndarray) -> None:
        """Replace V by V @ rotation, which has orthonormal columns and no more than V."""
        target = self._reserve(self._storage.shape[1]) if self._lent else self._storage
        combine(self.vectors, rotation, out=target[:, : rotation.shape[1]])
        self._storage, self._lent, self.size = target, False, rotation.shape[1]
        self.generation += 1
        self._return_unused_pages()

    def _return_unused_pages(self) -> None:
        start = -(-self.vectors.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
        with contextlib.suppress(AttributeError, OSError, ValueError):
            cast(mmap.mmap, self._storage.base).madvise(mmap.MADV_DONTNEED, start)

    def _spare(self, columns: int) -> np.ndarray:
        """The storage just beyond the basis."""
        if self.size + columns > self._storage.shape[1]:
            larger = self._reserve(2 * (self.size + columns))
            larger[:, : self.size] = self.vectors
            self._storage, self._lent = larger, False
        return self._storage[:, self.size : self.size + columns]

    def _orthonormalised(self, block: np.ndarray, least: float) -> tuple[np.ndarray, float]:
        """In place, a basis of the directions in which the block exceeds `least`; and its size along the weakest."""
        gram = self.rows.inner(block, block)
        sizes = np.sqrt(gram.diagonal().real)
        scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > least)
        values, vectors = np.linalg.eigh(gram * scales * scales[:, None])
        keep = values > max(RESOLVED, least) ** 2
        coefficients = (scales[:, None] * vectors[:, keep] / np.sqrt(values[keep]))[:, ::-1]
        smallest = 1 / np.linalg.norm(coefficients, 2) if coefficients.size else 1.0
        return combine(block, coefficients, out=block[:, : coefficients.shape[1]]), float(smallest)

    def _reserve(self, columns: int) -> np.ndarray:
        shape = (self.rows.size, columns)
        memory = mmap.mmap(-1, max(shape[0] * columns * self.dtype.itemsize, 1), access=mmap.ACCESS_COPY)
        with contextlib.suppress(AttributeError, OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        return np.ndarray(shape, self.dtype, memory, order="F")
