"""An operator known by its products, and the blocks of vectors that it is applied to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qlbig.lowrank import LowRank
from qlbig.matrices.operands import layout_of, rows_of
from qlbig.runtime import threads
from qlbig.runtime.rows import Rows, chunks, shares
from qlbig.runtime.types import Matrix
from qlbig.trace.resolvent import Resolvent
from qlbig.trace.spectrum import HERMITIAN_OFFSET

# A block has about this many entries (64 MB).
BLOCK_ENTRIES = 2**23
# A chunk of this many rows of a block stays in the cache.
CHUNK_ROWS = 2048
# Random streams by purpose, so that more probes of one kind leave the others as they were.
SAMPLES, SKETCH, TESTS = range(3)


@dataclass(frozen=True)
class Operator:
    """A square matrix as the function block ↦ matrix @ block.

    Attributes:
        resolvent: Solves with the matrix, less its `low_rank` part; `None` if only its products are known.
    """

    apply: Callable[[np.ndarray], np.ndarray]
    rows: Rows
    hermitian: bool
    resolvent: Resolvent | None = None
    low_rank: LowRank | None = None

    @classmethod
    def of(cls, matrix: Matrix, max_memory: int | None = None) -> Operator:
        """Two products with random vectors tell whether the matrix is Hermitian."""
        rows = rows_of(matrix)
        pair = uniform(rows, 2)
        images = np.asarray(matrix @ pair)
        forms = rows.inner(pair, images)
        hermitian = bool(np.abs(forms - forms.conj().T).max() <= HERMITIAN_OFFSET * rows.norms(images).max())
        low_rank = matrix if isinstance(matrix, LowRank) and not rows.split else None
        resolvent = Resolvent.of(matrix if low_rank is None else sp.csr_array(matrix.shape), max_memory)
        return cls(lambda block: np.asarray(matrix @ block), rows, hermitian, resolvent, low_rank)

    def plus(self, X: LowRank, hermitian: bool) -> Operator:
        """This operator plus X, which shares its factorisations."""
        low_rank = X if self.low_rank is None else X + self.low_rank
        hermitian = hermitian and self.hermitian
        return Operator(lambda block: self.apply(block) + X @ block, self.rows, hermitian, self.resolvent, low_rank)


@dataclass(frozen=True)
class Probes:
    """An endless, fixed sequence of vectors of random signs for each purpose."""

    rows: Rows
    seed: int

    def block(self, purpose: int, columns: slice) -> np.ndarray:
        block = np.empty((self.rows.size, columns.stop - columns.start))
        for word in range(columns.start // 64, (columns.stop + 63) // 64):
            bits = self.rows.random_bits((self.seed << 40) + (purpose << 32) + word)
            first, last = max(columns.start, 64 * word), min(columns.stop, 64 * word + 64)
            shifts = np.arange(first, last, dtype=np.uint64) % np.uint64(64)
            block[:, first - columns.start : last - columns.start] = (bits[:, None] >> shifts) & np.uint64(1)
        block *= -2
        block += 1
        return block


class ProjectedProbes:
    """The probes' coordinates in an orthonormal basis U: all of them that a matrix U S Uᴴ can see."""

    def __init__(self, probes: Probes, basis: np.ndarray) -> None:
        self._probes, self._basis = probes, basis
        self._known = {purpose: np.zeros((basis.shape[1], 0)) for purpose in (SAMPLES, SKETCH)}

    def block(self, purpose: int, columns: slice) -> np.ndarray:
        known, rows = self._known[purpose], self._probes.rows
        missing = chunks(slice(known.shape[1], columns.stop), max(2, BLOCK_ENTRIES // rows.total))
        if missing:
            parts = [rows.inner(self._basis, self._probes.block(purpose, part)) for part in missing]
            known = self._known[purpose] = np.hstack([known, *parts])
        return known[:, columns]


def column_products(rows: Rows, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """firstⱼᴴ secondⱼ for each column j."""
    return rows.sum(np.einsum("ij,ij->j", first.conj() if np.iscomplexobj(first) else first, second))


def subtract_multiples(target: np.ndarray, block: np.ndarray, factors: np.ndarray) -> None:
    """targetⱼ −= factorⱼ blockⱼ for each column j, without a long temporary."""
    # NumPy broadcasts slowly along a few columns, so the factors are written out for a whole chunk.
    tiled = np.tile(factors, (min(len(block), CHUNK_ROWS), 1))

    def part(rows: slice) -> None:
        for chunk in chunks(rows, CHUNK_ROWS):
            target[chunk] -= tiled[: chunk.stop - chunk.start] * block[chunk]

    threads.each(part, shares(*block.shape))


def rough_norm(matrix: Matrix) -> float:
    """The 2-norm, from below, by a few steps of the power method."""
    rows, columns = layout_of(matrix)
    vector, size = uniform(columns, 1), 0.0
    for _ in range(8):
        image = matrix @ (vector / (columns.norms(vector)[0] or 1.0))
        size = float(rows.norms(image)[0])
        vector = adjoint_product(matrix, image / (size or 1.0))
    return size


def adjoint_product(matrix: Matrix, block: np.ndarray) -> np.ndarray:
    return np.asarray(matrix.T @ block.conj()).conj()


def uniform(rows: Rows, columns: int) -> np.ndarray:
    """Unlike signs, these cannot miss a single unsymmetric entry by chance."""
    return np.column_stack([rows.random_bits((TESTS << 32) + column) / 2.0**63 - 1 for column in range(columns)])
