"""Traces of powers of a matrix, exactly, from its entries."""

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import rows_of
from qlbig.runtime.types import Matrix

# Powers of a sparse matrix fill in, so they are formed in slabs of rows with about this many entries.
SLAB_ENTRIES = 2**22
# An operator has no entries to read: its trace takes a product with every unit vector, affordable up to this size.
MAX_OPERATOR_SIZE = 20_000


def has_entries(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray | LowRank) or sp.issparse(matrix) or hasattr(matrix, "trace_of_power")


def trace_of_power(matrix: Matrix, exponent: int) -> complex:
    """trace(matrixᵖ) for p ≥ 1."""
    if hasattr(matrix, "trace_of_power"):  # a distributed matrix
        return matrix.trace_of_power(exponent)
    if isinstance(matrix, LowRank):
        matrix = matrix.core @ matrix.layout[0].dot(matrix.right, matrix.left)
    if isinstance(matrix, np.ndarray):
        return np.sum(np.linalg.matrix_power(matrix, exponent - 1) * matrix.T)
    if sp.issparse(matrix):
        return _sparse_trace(sp.csr_array(matrix), exponent)
    return _operator_trace(matrix, exponent)


def _sparse_trace(matrix: sp.csr_array, exponent: int) -> complex:
    """Σᵢⱼ (Hᵃ)ᵢⱼ (Hᵇ)ⱼᵢ with a + b = p, so that only half the power is formed."""
    if exponent == 1:
        return matrix.trace()
    transpose, size = sp.csr_array(matrix.T), matrix.shape[0]
    total, start, height = 0.0, 0, max(1, SLAB_ENTRIES // size)
    while start < size:
        left, right = matrix[start : start + height], transpose[start : start + height]
        for _ in range((exponent - 1) // 2):
            left = left @ matrix
        for _ in range(exponent // 2 - 1):
            right = right @ transpose
        total += left.multiply(right).sum()
        start += height
        height = max(1, min(4 * height, height * SLAB_ENTRIES // max(left.nnz, right.nnz, 1)))
    return total


def _operator_trace(operator: Matrix, exponent: int) -> complex:
    rows = rows_of(operator)
    if rows.total > MAX_OPERATOR_SIZE:
        raise InputError(
            f"the exact trace of an operator with {rows.total} rows would take as many products; give f's offset or "
            "weight as a sparse matrix, or use TraceOfFunction with an offset, which samples"
        )
    total, width = 0.0, max(1, SLAB_ENTRIES // rows.total)
    for start in range(0, rows.total, width):
        units = np.eye(rows.size, min(width, rows.total - start), rows.start - start)
        product = units
        for _ in range(exponent):
            product = operator @ product
        total += np.sum(units * product)
    return rows.sum(total)
