"""Arithmetic on the small matrices that stand for M, N and the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm


def combination(terms: Sequence[Any], sigma: np.ndarray) -> Any:
    """terms[0] + Σ σᵢ terms[i + 1], as in M + Σ σᵢ Nᵢ."""
    return sum((value * term for value, term in zip(sigma, terms[1:], strict=True)), terms[0])


def is_hermitian(matrix: np.ndarray, rtol: float = 4 * EPSILON) -> bool:
    """By default, as far as the rounding of its entries lets one tell."""
    return matrix.shape[0] == matrix.shape[1] and norm(matrix - matrix.conj().T) <= rtol * norm(matrix)
