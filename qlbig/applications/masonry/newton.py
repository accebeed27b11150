"""The Newton step X for Y, as a quasi-linear equation.

Each scheme linearises Y S = μ I in its own symmetric way. Both eliminate S's step as 𝒞(X) + misfit, where
misfit = 𝒞(Y + Ȳ) − S. `predicted` is an earlier pair of steps, whose product is Mehrotra's second-order correction.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

import qlbig
from qlbig.applications.masonry.materials import Tensor

# Each step is solved down to rounding, since the late ones are ill-conditioned.
STEP_RTOL = 1e-15

Pair = tuple[np.ndarray, np.ndarray]


def aho(tensor: Tensor, point: Pair, misfit: np.ndarray, mu: float, predicted: Pair) -> np.ndarray:
    """Alizadeh, Haeberly and Overton: S X + X S + 𝒞(X) Y + Y 𝒞(X) = D."""
    Y, S = point
    return linearised(tensor, point, mu * np.eye(len(Y)) - Y @ (S + misfit) - predicted[0] @ predicted[1])


def linearised(tensor: Tensor, point: Pair, target: np.ndarray) -> np.ndarray:
    """The X for which X S + Y 𝒞(X) has the same symmetric part as `target`."""
    Y, S = point
    A = S + tensor.alpha * Y
    return _solve(tensor, A, A, lambda mode: mode @ Y + Y @ mode, target + target.T)


def nt(tensor: Tensor, point: Pair, misfit: np.ndarray, mu: float, predicted: Pair) -> np.ndarray:
    """Nesterov and Todd: W X W + 𝒞(X) = D, with W Y W = S; multiplied by W⁻¹ from the left."""
    lower_Y, lower_S = map(np.linalg.cholesky, point)
    u, values, vh = np.linalg.svd(lower_S.T @ lower_Y)
    # Gᵀ Y G = Hᵀ S H = diag(values), with W = G Gᵀ and W⁻¹ = H Hᵀ.
    G, H = lower_S @ u / np.sqrt(values), lower_Y @ vh.T / np.sqrt(values)
    W, inverse = G @ G.T, H @ H.T
    correction = 2 * symmetric(G.T @ predicted[0] @ predicted[1] @ H) / np.add.outer(values, values)
    D = H @ (np.diag(mu / values - values) - correction) @ G.T - inverse @ misfit
    return _solve(tensor, tensor.alpha * inverse, W, lambda mode: inverse @ mode, D)


def symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _solve(
    tensor: Tensor, A: np.ndarray, B: np.ndarray, image: Callable[[np.ndarray], np.ndarray], D: np.ndarray
) -> np.ndarray:
    """The part alpha X of 𝒞(X) is in A and B, which keeps them regular at the solution; each mode adds a term."""
    C = [(modulus - tensor.alpha) * image(mode) for modulus, mode in zip(tensor.moduli, tensor.modes, strict=True)]
    equation = qlbig.Equation(A, B, C, D, f=[qlbig.Trace(mode) for mode in tensor.modes])
    with warnings.catch_warnings():
        # An inexact step costs iterations, not accuracy: the answer has an error bound of its own.
        warnings.simplefilter("ignore", qlbig.ConvergenceWarning)
        return symmetric(qlbig.solve(equation, method="dense", rtol=STEP_RTOL).X.toarray())
