"""f(X) = ‖X‖²_F (§3 of the paper), a quadratic in real σ; and other functions of the norm."""

import math

import numpy as np

from qlbig.functionals.base import ROUNDING, Ansatz, Functional, Root, ScalarEquation
from qlbig.functionals.closed_form import ClosedForm
from qlbig.functionals.curve import Curve, Value
from qlbig.functionals.formula import Formula
from qlbig.functionals.frame import Frame
from qlbig.functionals.search import find_roots, follow
from qlbig.functionals.term import Term
from qlbig.options import Options
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Sigma


class FrobeniusSquared(Functional):
    """f(X) = ‖X‖², in the Frobenius norm. σ is real, and there are at most two solutions."""

    _factor: complex = 1.0

    def check(self, shape: tuple[int, int]) -> None:
        """Every shape has a norm."""

    def scalar_equation(self, options: Options) -> ScalarEquation:
        return _Quadratic(self._factor, options)

    def __str__(self) -> str:
        return self.text or "norm(X)**2"


class _Quadratic(ClosedForm):
    only_real = false_zeros = True

    def __init__(self, factor: complex, options: Options) -> None:
        super().__init__(options)
        self.factor = factor

    def value(self, frame: Frame, core: np.ndarray) -> complex:
        return self.factor * np.square(norm(core))

    def coefficients(self, ansatz: Ansatz) -> tuple[np.ndarray, np.ndarray]:
        M, N = ansatz.M, ansatz.N[0]
        terms = self.factor * np.array([np.vdot(M, M), 2 * np.vdot(M, N), np.vdot(N, N)]).real
        return terms - [0, 1, 0], ROUNDING * np.abs(terms)

    def rounding(self, ansatz: Ansatz, sigma: complex) -> float:
        parts = norm(ansatz.M) + abs(sigma) * norm(ansatz.N[0])
        return ROUNDING * abs(self.factor) * parts * norm(ansatz.core(sigma))


class FunctionOfNorm(Functional):
    """f(X) = g(‖X‖), as an expression gives it."""

    def __init__(self, g: Formula) -> None:
        self.g = g

    def check(self, shape: tuple[int, int]) -> None:
        """Every shape has a norm."""

    def scalar_equation(self, options: Options) -> ScalarEquation:
        return _OfNorm(self.g, options)

    def __str__(self) -> str:
        return self.text or "g(norm(X))"


class _OfNorm(ScalarEquation):
    def __init__(self, g: Formula, options: Options) -> None:
        super().__init__(options)
        self.g = g

    @np.errstate(all="ignore")
    def value(self, frame: Frame, core: np.ndarray) -> complex:
        return self.g(np.float64(norm(core)))

    def track(self, ansatz: Ansatz, previous: Sigma | None) -> complex | None:
        return follow(self._curve(ansatz), previous)

    def cheap_term(self, ansatz: Ansatz) -> Term:
        return self.term(ansatz, 0)

    def roots(self, ansatz: Ansatz, every: bool) -> list[Root]:
        return find_roots(self._curve(ansatz), every)

    def _curve(self, ansatz: Ansatz) -> Curve:
        # ‖M + σ N‖ = ‖m + σ n‖ for two vectors of length 2.
        m, n = np.transpose(np.linalg.qr(np.column_stack([ansatz.M.ravel(), ansatz.N[0].ravel()]), mode="r"))

        def at(sigma: complex) -> Value:
            size = np.float64(norm(m + sigma * n))
            value = self.g(size)
            moved = abs(self.g(size + ROUNDING * (norm(m) + abs(sigma) * norm(n))) - value)
            return Value(value, ROUNDING * abs(value), moved if math.isfinite(moved) else 0.0)

        return Curve(at, ansatz, self.options, real=np.isrealobj(self.value(ansatz.frame, ansatz.M)), cheap=True)
