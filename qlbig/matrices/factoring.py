"""Factors for a C or D that was given as a full matrix."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from qlbig.lowrank import LowRank, truncated_rank
from qlbig.matrices.operands import layout_of, rows_of, to_dense
from qlbig.matrices.sketch import Sketch
from qlbig.runtime.rows import Rows, norm, orthonormal
from qlbig.runtime.types import Matrix

# Each unit of rank costs some thirty basis vectors, so beyond this the low-rank method has no advantage left.
MAX_RANK = 200
# Singular values below this share of the whole are rounding in the matrix's entries.
NEGLIGIBLE = 2e-15
# Factors that leave more than this are not the matrix.
MAX_DEFECT = 1e-13
# Random probes beyond the rank make a range finder's failure as unlikely as a hardware fault.
OVERSAMPLING = 10


def factor(matrix: Matrix) -> tuple[LowRank, float] | None:
    """Factors and the norm of what they leave out, or `None`, before any large allocation, if the rank is too high."""
    if isinstance(matrix, LowRank):
        return matrix, 0.0
    if rows_of(matrix).split:
        return _by_products(matrix)
    return _by_entries(matrix)


def _by_entries(matrix: sp.csr_array) -> tuple[LowRank, float] | None:
    """An array serves as well."""
    n, m = matrix.shape
    if sp.issparse(matrix):
        rows, columns = np.flatnonzero(np.diff(matrix.indptr)), np.unique(matrix.indices)
    else:
        rows, columns = np.flatnonzero(matrix.any(axis=1)), np.flatnonzero(matrix.any(axis=0))
    lines = min(len(rows), len(columns))
    rank = _sketched_rank(matrix) if lines > OVERSAMPLING else lines
    if rank + OVERSAMPLING < lines and rank <= MAX_RANK and (found := _by_range_finder(matrix, rank)):
        return found
    if lines > MAX_RANK:
        return None
    if len(rows) <= len(columns):
        return LowRank(_selector(n, rows), to_dense(matrix[rows]).T), 0.0
    return LowRank(to_dense(matrix[:, columns]), _selector(m, columns)), 0.0


def as_factors(matrix: Matrix) -> LowRank:
    """Exact factors whatever the rank, for a matrix that is small enough to be held."""
    if isinstance(matrix, LowRank):
        return matrix
    rows, columns = layout_of(matrix)
    identity = np.eye(columns.size, columns.total, columns.start)
    return LowRank(to_dense(matrix)[rows.start : rows.stop], identity, layout=(rows, columns))


def _selector(length: int, positions: np.ndarray) -> np.ndarray:
    columns = np.zeros((length, len(positions)), order="F")
    columns[positions, np.arange(len(positions))] = 1
    return columns


def _sketched_rank(matrix: Matrix) -> int:
    left, right = (Sketch(Rows(length), side, 2 * MAX_RANK).matrix for side, length in enumerate(matrix.shape))
    return truncated_rank(np.linalg.svd(to_dense(left @ matrix @ right.T), compute_uv=False), NEGLIGIBLE)


def _by_range_finder(matrix: sp.csr_array, rank: int) -> tuple[LowRank, float] | None:
    generator = np.random.default_rng(0)
    left = np.linalg.qr(matrix @ generator.standard_normal((matrix.shape[1], rank + OVERSAMPLING)))[0]
    factors = LowRank(left, matrix.T @ left.conj()).compress(NEGLIGIBLE)
    probes = generator.standard_normal((matrix.shape[1], OVERSAMPLING))
    # In this form each row of a factor comes from that row or column of the matrix, so small ones keep their digits.
    values = factors.core.diagonal()
    by_lines = LowRank(matrix @ (factors.right.conj() / values), matrix.T @ (factors.left.conj() / values), values)
    if _agrees_to_rounding(matrix, by_lines, probes):
        return by_lines, 0.0
    defect = norm(matrix @ probes - factors @ probes) / np.sqrt(OVERSAMPLING)
    return (factors, float(defect)) if defect <= MAX_DEFECT * norm(factors.core) else None


def _agrees_to_rounding(matrix: sp.csr_array, factors: LowRank, probes: np.ndarray) -> bool:
    """In every row, with the columns brought to one size: then it holds in any units."""
    sizes = abs(matrix)
    columns = sizes.T @ np.ones(matrix.shape[0])
    weights = np.divide(1, columns, out=np.zeros_like(columns), where=columns > 1e-300)
    misfits = np.abs(matrix @ (weights[:, None] * probes) - factors @ (weights[:, None] * probes))
    return bool(np.all(misfits.max(axis=1) <= 4 * NEGLIGIBLE * (sizes @ weights)))


def _by_products(matrix: Matrix) -> tuple[LowRank, float] | None:
    """For a matrix of which only some rows are here: a range finder that doubles its probes until they suffice."""
    layout = rows, columns = layout_of(matrix)
    tests, drawn = _probes(columns, range(OVERSAMPLING)), OVERSAMPLING
    images = matrix @ tests
    basis = np.zeros((rows.size, 0), matrix.dtype)
    while drawn < 2 * (MAX_RANK + OVERSAMPLING):
        sample = matrix @ _probes(columns, range(drawn, 2 * drawn))
        drawn *= 2
        floor = NEGLIGIBLE * norm(rows.norms(sample))
        basis = np.hstack([basis, orthonormal(rows, sample, floor, (basis,))])
        factors = LowRank(basis, matrix.T @ basis.conj(), layout=layout).compress(NEGLIGIBLE)
        if factors.rank > MAX_RANK:
            break
        defect = norm(rows.norms(images - factors @ tests)) / np.sqrt(OVERSAMPLING)
        if defect <= MAX_DEFECT * norm(factors.core):
            return factors, float(defect)
    return None


def _probes(rows: Rows, streams: range) -> np.ndarray:
    """Uniform entries of variance 1, the same for every split of the rows."""
    return np.sqrt(3) * np.array([rows.random_bits(stream) / 2.0**63 - 1 for stream in streams]).T
