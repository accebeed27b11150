"""Ritz pairs of a pencil in a subspace V, from A V and E V, or from their images under a map that keeps norms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlbig.runtime.rows import column_norms

# Directions of a subspace that are this much weaker than its strongest are rounding.
DEPENDENT = 1e-10


@dataclass(frozen=True)
class RitzPairs:
    """The eigenpairs of (E V)⁺ A V, which are finite even if E is indefinite.

    Attributes:
        coefficients: Those of the Ritz vectors x in V, a column each.
        basis: An orthonormal one of E V.
        images: E x in that basis, of unit length.
        residuals: ‖A x − λ E x‖ / |λ|.
    """

    values: np.ndarray
    coefficients: np.ndarray
    basis: np.ndarray
    images: np.ndarray
    residuals: np.ndarray

    def parts_of(self, block: np.ndarray) -> np.ndarray:
        """The combination of the E x that is nearest to the block."""
        return np.linalg.solve(self.images, self.basis.conj().T @ block)


def ritz_pairs(applied: np.ndarray, weighed: np.ndarray) -> RitzPairs:
    """For `applied` = A V and `weighed` = E V. V's columns may be dependent, and of any size."""
    sizes = column_norms(weighed)
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    basis, strengths, adjoint = np.linalg.svd(weighed * scales, full_matrices=False)
    kept = strengths > DEPENDENT * strengths.max(initial=0)
    basis, to_basis = basis[:, kept], scales[:, None] * adjoint[kept].conj().T / strengths[kept]
    applied = applied @ to_basis
    values, vectors = np.linalg.eig(basis.conj().T @ applied)
    with np.errstate(all="ignore"):
        residuals = column_norms(applied @ vectors - basis @ vectors * values) / np.abs(values)
    return RitzPairs(values, to_basis @ vectors, basis, vectors, np.nan_to_num(residuals))
