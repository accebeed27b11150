"""Scales, all powers of two, that take a pencil out of the units in which it came.

The mass matrix's diagonal is brought near 1. Osborne's iteration, as in LAPACK's gebal, then makes each state's row and
column alike in size. It counts the diagonal in, which keeps it from hiding the one-way coupling of convection.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from qlbig.lowrank import LowRank, PlusLowRank
from qlbig.runtime.arrays import is_sparse
from qlbig.runtime.types import Block, Matrix

Scales = np.ndarray | None
"""A factor for each row; `None` for all ones."""

# Rows within this factor of their columns, and masses within its square of each other, cost no digit worth having.
WELL_SCALED = 16.0
# A sweep takes half of each state's imbalance away, since its neighbours move at the same time.
DAMPING = 0.25
# Along a chain of states an imbalance spreads out like heat, so it takes many sweeps to come down to this factor.
SETTLED, MAX_SWEEPS = 1.1, 400
# Two scales meet in each entry of X, and four in its square; within this exponent that stays in range.
MAX_EXPONENT = 200
# The data of a part that nothing couples to the rest is lifted to this share of the largest, but by no more than 1 / ε.
LIFTED_SHARE, MAX_LIFT = 2.0**-4, 2.0**52


def scales_for(
    matrix: sp.csr_array, mass: sp.csr_array | None, data_sizes: Callable[[], np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The scales of the rows and of the states, or `None` for a pencil that is well scaled as it is.

    Where the units are odd they say nothing of how uncoupled parts compare, so `data_sizes`, one for each row, does.
    """
    matrix, mass = (part.base if isinstance(part, PlusLowRank) else part for part in (matrix, mass))
    with np.errstate(all="ignore"):
        weights, pivots = _weights(matrix, mass)
        rows = states = np.divide(1, np.sqrt(pivots), out=np.ones(len(pivots)), where=pivots > 0)
        spread = (rows.max() / rows.min()) ** 2
        for sweep in range(MAX_SWEEPS):
            across, down = rows * (weights @ states), states * (weights.T @ rows)
            excess = np.where((across > 0) & (down > 0), across / down, 1)
            # Without a diagonal entry to hold it, the size of a row and its column is open too.
            size = np.where((pivots == 0) & (across > 0) & (down > 0), np.sqrt(across * down), 1)
            worst = max(excess.max(), 1 / excess.min(), size.max(), 1 / size.min())
            if not sweep:
                odd = worst > WELL_SCALED
                if not odd and spread <= WELL_SCALED**2:
                    return None
            if not odd or not worst > SETTLED:
                break
            turn, shrink = excess**DAMPING, size**-DAMPING
            rows, states = rows * shrink / turn, states * shrink * turn
        if odd and data_sizes is not None:
            lift = _lifts(weights, rows * data_sizes())
            rows, states = rows * lift, states / lift
    if mass is None:
        states = _powers_of_two(states)
        return 1 / states, states
    return _powers_of_two(rows), _powers_of_two(states)


def scaled(matrix: Matrix, rows: Scales, columns: Scales) -> Matrix:
    """diag(rows) @ matrix @ diag(columns), as a matrix of the same kind."""
    if rows is None and columns is None:
        return matrix
    if isinstance(matrix, LowRank):
        left = scaled_rows(matrix.left, rows)
        right = left if matrix.right is matrix.left and columns is rows else scaled_rows(matrix.right, columns)
        return LowRank(left, right, matrix.core)
    if isinstance(matrix, PlusLowRank):
        return PlusLowRank(scaled(matrix.base, rows, columns), cast(LowRank, scaled(matrix.update, rows, columns)))
    if isinstance(matrix, np.ndarray):
        return scaled_rows(scaled_rows(matrix.T, columns).T, rows)
    before, after = (
        sp.diags_array(np.ones(size) if scales is None else scales, format="csr")
        for scales, size in zip((rows, columns), matrix.shape, strict=True)
    )
    if isinstance(matrix, LinearOperator):
        return aslinearoperator(before) @ matrix @ aslinearoperator(after)
    return (before @ matrix @ after).sorted_indices()


def scaled_rows(block: Block, scales: Scales) -> Block:
    return block if scales is None else block * scales[:, None]


def inverted(scales: Scales) -> Scales:
    return None if scales is None else 1 / scales


def quotient(scales: Scales, divisors: Scales) -> Scales:
    if scales is divisors:
        return None
    if scales is None:
        return inverted(divisors)
    return scales if divisors is None else scales / divisors


def row_sizes(matrix: Matrix) -> np.ndarray:
    """About the size of each row, relative to the largest."""
    if isinstance(matrix, LowRank):
        sizes = np.abs(matrix.left) @ (np.abs(matrix.core) @ np.abs(matrix.right).max(axis=0))
    else:
        entries = matrix if is_sparse(matrix) else np.asarray(matrix)
        sizes = abs(entries) @ np.ones(matrix.shape[1])
    return sizes / (sizes.max() or 1)


def _weights(matrix: sp.csr_array, mass: sp.csr_array | None) -> tuple[sp.csr_array, np.ndarray]:
    """|A| / ρ + |E| for a typical eigenvalue ρ, and the diagonal entries that are to become 1."""
    if mass is None:
        return _magnitudes(matrix), np.ones(matrix.shape[0])
    stiffness, inertia = np.abs(matrix.diagonal()), np.abs(mass.diagonal())
    both = (stiffness > 0) & (inertia > 0)
    rate = _typical(stiffness[both] / inertia[both]) if both.any() else _typical(matrix.data) / _typical(mass.data)
    weights = _magnitudes(matrix)
    weights.data /= rate
    if np.array_equal(matrix.indptr, mass.indptr) and np.array_equal(matrix.indices, mass.indices):
        weights.data += np.abs(mass.data)  # as on most meshes, which spares merging two patterns
    else:
        weights = weights + _magnitudes(mass)
    return weights, np.where(inertia > 0, inertia, stiffness / rate)


def _magnitudes(matrix: sp.csr_array) -> sp.csr_array:
    """It shares the matrix's indices."""
    return sp.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


def _typical(values: np.ndarray) -> float:
    """The median magnitude, of a sample that is large enough."""
    return float(np.median(np.abs(values[:: len(values) // 10_000 + 1]))) or 1.0 if len(values) else 1.0


def _lifts(weights: sp.csr_array, sizes: np.ndarray) -> np.ndarray:
    count, labels = connected_components(weights, directed=False)
    largest = np.zeros(count)
    np.maximum.at(largest, labels, sizes)
    return np.where(largest > 0, np.clip(LIFTED_SHARE * largest.max() / largest, 1, MAX_LIFT), 1)[labels]


def _powers_of_two(scales: np.ndarray) -> np.ndarray:
    exponents = np.clip(np.nan_to_num(np.rint(np.log2(scales))), -MAX_EXPONENT, MAX_EXPONENT)
    return np.ldexp(1.0, exponents.astype(int))
