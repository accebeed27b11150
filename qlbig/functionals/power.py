"""f(X) = trace((X + H)ᵖ) (§3 of the paper): a polynomial of degree p in σ."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from qlbig.errors import InputError
from qlbig.functionals.base import ROUNDING, Ansatz, Functional, ScalarEquation
from qlbig.functionals.closed_form import ClosedForm
from qlbig.functionals.frame import Frame
from qlbig.functionals.square import optional_matrix, require_square
from qlbig.matrices.operands import is_complex
from qlbig.options import Options
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Matrix, MatrixLike
from qlbig.trace.moments import trace_of_power

# Beyond this degree the zeros of a polynomial are lost in the rounding of its coefficients.
MAX_POWER = 16


class TracePower(Functional):
    """f(X) = trace((X + offset)ᵖ), which gives up to p solutions.

    Args:
        p: A whole number from 1 to 16.
        offset: n × n: dense, sparse or a `LowRank`.
    """

    _factor: complex = 1.0

    def __init__(self, p: int, offset: MatrixLike | None = None) -> None:
        if isinstance(p, bool) or not isinstance(p, Integral) or not 1 <= p <= MAX_POWER:
            raise InputError(
                f"p must be a whole number from 1 to {MAX_POWER}, not {p!r}; TraceOfFunction takes any other power"
            )
        self.p: int = int(p)
        self.offset: Matrix | None = optional_matrix(offset, "offset")

    def check(self, shape: tuple[int, int]) -> None:
        require_square(self, shape, offset=self.offset)

    def scalar_equation(self, options: Options) -> ScalarEquation:
        return _Polynomial(self, options)

    def __str__(self) -> str:
        return self.text or f"trace({'X' if self.offset is None else '(X + H)'}**{self.p})"


@dataclass(frozen=True, eq=False)
class _Power:
    """Hʲ, as far as `Frame.project` needs it."""

    H: Matrix
    exponent: int

    @property
    def T(self) -> _Power:
        return _Power(self.H.T, self.exponent)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return functools.reduce(lambda product, _: self.H @ product, range(self.exponent), block)


class _Polynomial(ClosedForm):
    """With X = V Y Wᵀ, everything but trace(Hᵖ) depends on H through the small matrices Gⱼ = Wᵀ Hʲ V alone."""

    def __init__(self, f: TracePower, options: Options) -> None:
        super().__init__(options)
        self.p, self.H, self.factor = f.p, f.offset, f._factor
        self._powers = [] if self.H is None else [_Power(self.H, exponent) for exponent in range(1, f.p)]
        self._constant = 0.0 if self.H is None else trace_of_power(self.H, f.p)

    def is_real(self, ansatz: Ansatz) -> bool:
        return super().is_real(ansatz) and not is_complex(self.H) and not np.imag(self.factor)

    def value(self, frame: Frame, core: np.ndarray) -> complex:
        return self._expansion(frame, [core])[0]

    def coefficients(self, ansatz: Ansatz) -> tuple[np.ndarray, np.ndarray]:
        coefficients = self._expansion(ansatz.frame, [ansatz.M, ansatz.N[0]])
        coefficients[1] -= 1
        M, N = self._sizes(ansatz.frame, ansatz.M), _sizes(ansatz.N[0])
        bounds = [math.comb(self.p, j) * _trace_bound([N] * j + [M] * (self.p - j)) for j in range(self.p + 1)]
        return coefficients, ROUNDING * abs(self.factor) * np.array(bounds)

    def rounding(self, ansatz: Ansatz, sigma: complex) -> float:
        parts = self._sizes(ansatz.frame, ansatz.M) + abs(sigma) * _sizes(ansatz.N[0])
        X = self._sizes(ansatz.frame, ansatz.core(sigma))
        return ROUNDING * abs(self.factor) * (self.p * _trace_bound([parts] + [X] * (self.p - 1)) + abs(self._constant))

    def _sizes(self, frame: Frame, core: np.ndarray) -> np.ndarray:
        """The norms of X + H, as far as the bases see H."""
        return _sizes(core) + (0 if self.H is None else _sizes(frame.project(self.H)))

    def _expansion(self, frame: Frame, Y: list[np.ndarray]) -> np.ndarray:
        """The coefficients of f in σ, for the core Y[0] + σ Y[1] or just Y[0].

        Differentiating log det(I − t H − t X) gives trace((X + H)ᵖ) − trace(Hᵖ) = Σⱼ j trace(Sⱼ Rₚ₋ⱼ), where
        Sⱼ = Y Gⱼ₋₁, R₀ = I and Rₖ = Σⱼ Sⱼ Rₖ₋ⱼ. Each of these is a list of matrices, one for each power of σ.
        """
        if frame.dense:
            S = [[Y[0] if self.H is None else Y[0] + frame.project(self.H), *Y[1:]]]
        else:
            S = [[part @ frame.project(G) for part in Y] for G in (None, *self._powers)]
        R: list[dict[int, np.ndarray]] = [{0: np.eye(len(Y[0]))}]
        for _ in range(1, self.p):
            R.append(_convolved(S, R, lambda _, left, right: left @ right))
        traces = _convolved(S, R, lambda j, left, right: j * np.sum(left * right.T))
        traces[0] = traces[0] + (0.0 if frame.dense else self._constant)
        return self.factor * np.array([traces[degree] for degree in sorted(traces)])


def _convolved(
    S: list[list[np.ndarray]], R: list[dict[int, np.ndarray]], product: Callable[..., np.ndarray]
) -> dict[int, np.ndarray]:
    """Σⱼ product(j, Sⱼ, Rₖ₋ⱼ) for k = len(R), collected by powers of σ."""
    total: dict[int, np.ndarray] = {}
    for j, (lefts, rights) in enumerate(zip(S, reversed(R), strict=False), start=1):
        for first, left in enumerate(lefts):
            for second, right in rights.items():
                total[first + second] = total.get(first + second, 0) + product(j, left, right)
    return total


def _sizes(matrix: np.ndarray) -> np.ndarray:
    """The Frobenius norm, and the 2-norm roughly: a few steps of the power method from the largest row."""
    frobenius = norm(matrix)
    if not 0 < frobenius < math.inf:
        return np.array([frobenius, frobenius])
    matrix = matrix / frobenius
    vector = matrix[np.argmax(np.linalg.norm(matrix, axis=1))].conj()
    for _ in range(4):
        vector = ((matrix @ (vector / norm(vector))).conj() @ matrix).conj()
    return frobenius * np.array([1.0, math.sqrt(norm(vector))])


def _trace_bound(sizes: list[np.ndarray]) -> float:
    """|trace| of a product is at most two factors' Frobenius norms times the others' 2-norms."""
    return float(np.prod([size[0] for size in sizes[:2]] + [size[1] for size in sizes[2:]]))
