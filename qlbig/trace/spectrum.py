"""trace(weight · ψ(matrix)) for a small dense matrix, from its eigenvalues."""

import math
from typing import Any, NamedTuple

import numpy as np

from qlbig.matrices import small
from qlbig.runtime.rows import norm
from qlbig.trace.psi import Psi

# A Sylvester solve leaves a Hermitian matrix about this unsymmetric; the trace feels it only to second order.
HERMITIAN = 1e-11
# An offset is held to more: that much of an ill-conditioned one is as large as its small eigenvalues.
HERMITIAN_OFFSET = 1e-13
# Weights that sum to this many times their bound for a normal matrix betray a nearly defective one.
DEFECTIVE = 1e4
# The perturbation that separates its eigenvalues: ε^(1/3) balances the second-order effect against rounding.
SEPARATION = 1e-5


class Value(NamedTuple):
    """A computed value of f, with its errors; for several terms each is an array.

    Attributes:
        noise: The part of its error that changes erratically with X, so that no iteration can get below it.
        bias: The rest of its error, sampling aside.
        sampling: Half-width of the 95% interval from sampling.
    """

    value: Any
    noise: Any = 0.0
    bias: Any = 0.0
    sampling: Any = 0.0


UNDEFINED = Value(math.nan)


def is_hermitian(matrix: np.ndarray, rtol: float = HERMITIAN) -> bool:
    return small.is_hermitian(matrix, rtol)


def eigenvalues(matrix: np.ndarray, hermitian: bool) -> np.ndarray:
    return np.linalg.eigvalsh(hermitian_part(matrix)) if hermitian else np.linalg.eigvals(matrix)


def dense_trace(
    psi: Psi, matrix: np.ndarray, weight: np.ndarray | None = None, radius: float = 0.0, hermitian: bool | None = None
) -> Value:
    """NaN outside ψ's domain.

    Args:
        radius: The norm that rounding is relative to, if larger than the matrix's.
        hermitian: To be given for a sum, in which a large Hermitian term would hide that a small one is not.
    """
    if not np.isfinite(matrix).all():
        return UNDEFINED
    hermitian = is_hermitian(matrix) if hermitian is None else hermitian
    if weight is None:
        return weighted_sum(psi, matrix, eigenvalues(matrix, hermitian), np.ones(1), radius)
    nodes, weights = weighted_spectrum(matrix, weight, hermitian)
    plain = weighted_sum(psi, matrix, nodes, weights, radius)
    if np.abs(weights).sum() <= DEFECTIVE * math.sqrt(len(matrix)) * norm(weight):
        return plain
    separated = _separated(psi, matrix, weight)
    return plain if not np.isfinite(separated.value) or plain.bias <= separated.bias else separated


def weighted_spectrum(matrix: np.ndarray, weight: np.ndarray, hermitian: bool) -> tuple[np.ndarray, np.ndarray]:
    """λ and w with trace(weight · ψ(matrix)) = Σ wᵢ ψ(λᵢ)."""
    if hermitian:
        nodes, vectors = np.linalg.eigh(hermitian_part(matrix))
        return nodes, np.sum(vectors.conj() * (weight @ vectors), axis=0)
    nodes, vectors = np.linalg.eig(matrix)
    try:
        return nodes, np.diagonal(np.linalg.solve(vectors, weight @ vectors))
    except np.linalg.LinAlgError:
        return nodes, np.full(len(nodes), math.nan)


def weighted_sum(psi: Psi, matrix: np.ndarray, nodes: np.ndarray, weights: np.ndarray, radius: float = 0.0) -> Value:
    """Σ wᵢ ψ(λᵢ) over the matrix's eigenvalues; real where only rounding says otherwise."""
    radius = max(radius, norm(matrix) if np.iscomplexobj(nodes) else np.abs(nodes).max(initial=0))
    terms = psi.terms(nodes, radius, real=np.isrealobj(matrix))
    value, sizes = np.sum(weights * terms.values), np.abs(weights)
    bias = float(np.sum(sizes * (terms.noise + terms.bias)))
    return Value(value.real if abs(value.imag) <= bias else value, norm(sizes * terms.noise), bias)


def _separated(psi: Psi, matrix: np.ndarray, weight: np.ndarray) -> Value:
    """Davies's approximate diagonalisation, averaged over ±E so that E's first-order effect cancels."""
    E = np.random.default_rng(0).standard_normal(matrix.shape)
    E *= SEPARATION * norm(matrix) / norm(E)
    shifted = [matrix + multiple * E for multiple in (1, -1, 2, -2)]
    sums = [weighted_sum(psi, near, *weighted_spectrum(near, weight, False)) for near in shifted]
    near, far = (sums[0].value + sums[1].value) / 2, (sums[2].value + sums[3].value) / 2
    value = near + (near - far) / 3
    return Value(value, max(part.noise for part in sums), max(part.bias for part in sums) + abs(near - far))


def hermitian_part(matrix: np.ndarray) -> np.ndarray:
    return matrix / 2 + matrix.conj().T / 2
