"""f(X) = trace(X⁻¹) (§3 of the paper): a cubic for M of rank one, a quadratic for N of rank one, else an iteration."""

import math
from typing import Any

import numpy as np
import scipy.linalg
from numpy.polynomial import polynomial

from qlbig.functionals.base import ROUNDING, Ansatz, Functional, Root, ScalarEquation
from qlbig.functionals.closed_form import ClosedForm
from qlbig.functionals.curve import UNDEFINED, Curve, Value
from qlbig.functionals.frame import Frame
from qlbig.functionals.search import find_roots
from qlbig.functionals.square import require_square
from qlbig.options import Options
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm

# A Sylvester solve leaves this much beside a matrix of rank one; polishing on f itself removes its effect.
RANK_ONE = 1e-11
# An inverse whose condition number exceeds this has hardly a correct digit.
SINGULAR = 0.01 / EPSILON
# The scan looks on both sides of this many poles of f, those nearest the start, at these relative distances.
POLES = 40
BESIDE_POLE = np.array([-1e-2, -1e-4, -1e-8, 1e-8, 1e-4, 1e-2])


class TraceInverse(Functional):
    """f(X) = trace(X⁻¹). X must have full rank, so the problem must be small enough for the dense method."""

    needs_full_rank = True
    _factor: complex = 1.0

    def check(self, shape: tuple[int, int]) -> None:
        require_square(self, shape)

    def scalar_equation(self, options: Options) -> ScalarEquation:
        return _Rational(self._factor, options)

    def __str__(self) -> str:
        return self.text or "trace(inv(X))"


class _Rational(ClosedForm):
    false_zeros = True  # a zero of the denominator makes X singular

    def __init__(self, factor: complex, options: Options) -> None:
        super().__init__(options)
        self.factor = factor
        self._numerator = self._denominator = np.ones(1)
        self._noise = self._remainder = 0.0

    def is_real(self, ansatz: Ansatz) -> bool:
        return super().is_real(ansatz) and not np.imag(self.factor)

    def value(self, frame: Frame, core: np.ndarray) -> complex:
        return self._value(_square(frame, core)).value

    def track(self, ansatz: Ansatz, previous: Any) -> Any:
        return previous

    def roots(self, ansatz: Ansatz, every: bool) -> list[Root]:
        M, N = _square(ansatz.frame, ansatz.M), _square(ansatz.frame, ansatz.N[0])
        if (every or self.options.iteration == "auto") and self._set_ratio(M, N):
            return super().roots(ansatz, every)
        return self.undecided(ansatz, every, "")

    def shows_no_root(self, ansatz: Ansatz, coefficients: np.ndarray, rounding: np.ndarray) -> bool:
        """What little M or N has beyond rank one makes further poles, and roots beside them."""
        return self._remainder <= ROUNDING and super().shows_no_root(ansatz, coefficients, rounding)

    def is_pole(self, zero: complex, zeros: list[complex]) -> bool:
        poles = np.roots(self._denominator[::-1])
        return bool(np.any(np.abs(poles - zero) <= ROUNDING * max(map(abs, zeros))))

    def undecided(self, ansatz: Ansatz, every: bool, cause: str) -> list[Root]:
        """The iteration, which does without the polynomial."""
        M, N = _square(ansatz.frame, ansatz.M), _square(ansatz.frame, ansatz.N[0])
        curve = Curve(
            lambda sigma: self._value(M + sigma * N),
            ansatz,
            self.options,
            real=self.is_real(ansatz),
            derivative=lambda sigma: self.slope(ansatz, self._polynomial, sigma),
            landmarks=lambda: _beside_poles(M, N, np.real(self.options.sigma0 or 0)),
        )
        return find_roots(curve, every)

    def coefficients(self, ansatz: Ansatz) -> tuple[np.ndarray, np.ndarray]:
        numerator = np.pad(self.factor * self._numerator, (0, 2))[: len(self._denominator) + 1]
        coefficients = numerator - np.append(0, self._denominator)
        return coefficients, np.append(np.zeros(len(coefficients) - 1), self._noise)

    def denominator(self, sigma: complex) -> float:
        return float(abs(polynomial.polyval(sigma, self._denominator)))

    def rounding(self, ansatz: Ansatz, sigma: complex) -> float:
        parts = norm(ansatz.M) + abs(sigma) * norm(ansatz.N[0])
        return self._value(_square(ansatz.frame, ansatz.core(sigma)), parts).bias

    def slope(self, ansatz: Ansatz, coefficients: np.ndarray, sigma: complex) -> complex:
        inverse = _inverse(_square(ansatz.frame, ansatz.core(sigma)))
        if inverse is None:
            return math.nan
        return -self.factor * np.sum((inverse @ _square(ansatz.frame, ansatz.N[0])) * inverse.T)

    def _value(self, X: np.ndarray, size: float = 0.0) -> Value:
        inverse = _inverse(X)
        if inverse is None:
            return UNDEFINED
        # A change E in X changes f by −trace(X⁻² E).
        rounding = 4 * EPSILON * abs(self.factor) * norm(inverse @ (inverse * (size or norm(X))))
        return Value(self.factor * np.trace(inverse), rounding / len(X), rounding)

    def _set_ratio(self, M: np.ndarray, N: np.ndarray) -> bool:
        """Write trace((M + σ N)⁻¹) as a ratio of polynomials by Sherman and Morrison's formula, if it applies."""
        for thin, full in ((N, M), (M, N)):
            self._remainder = _beyond_rank_one(thin)
            inverse = _inverse(full) if self._remainder <= RANK_ONE else None
            if inverse is None:
                continue
            product = inverse @ thin
            trace, first, second = np.trace(inverse), np.trace(product), np.sum(inverse * product.T)
            if thin is N:
                self._numerator, self._denominator = np.array([trace, trace * first - second]), np.array([1, first])
                self._noise = 4 * EPSILON * norm(inverse) * norm(thin)
            else:
                self._numerator, self._denominator = np.array([trace * first - second, trace]), np.array([0, first, 1])
                self._noise = 0.0
            return True
        return False


def _square(frame: Frame, core: np.ndarray) -> np.ndarray:
    """A matrix similar to X, or a singular one if the bases do not span the whole space."""
    if frame.dense:
        return core
    return core @ frame.project() if core.shape == frame.shape else np.zeros((1, 1))


def _inverse(matrix: np.ndarray) -> np.ndarray | None:
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return None
    return inverse if np.linalg.norm(matrix, 1) * np.linalg.norm(inverse, 1) < SINGULAR else None


def _beyond_rank_one(matrix: np.ndarray) -> float:
    """The share of the matrix that one step of elimination with complete pivoting leaves."""
    row, column = np.unravel_index(np.argmax(np.abs(matrix)), matrix.shape)
    pivot = matrix[row, column]
    return norm(matrix - np.outer(matrix[:, column] / pivot, matrix[row])) / norm(matrix) if pivot else 0.0


def _beside_poles(M: np.ndarray, N: np.ndarray, start: float) -> list[float]:
    """A root and a pole between the same two points of a scan would hide each other's change of sign."""
    poles = scipy.linalg.eigvals(M, -N)
    poles = poles[np.isfinite(poles) & (poles.imag == 0)].real
    return np.outer(poles[np.argsort(np.abs(poles - start))[:POLES]], 1 + BESIDE_POLE).ravel().tolist()
