"""f(X) = ‖X‖²_F (§3 of the paper): a quadratic in real σ."""

import numpy as np

from qlbig.functionals.base import Ansatz, Functional, ScalarEquation
from qlbig.functionals.closed_form import ClosedForm
from qlbig.functionals.frame import Frame
from qlbig.functionals.linear import ROUNDING
from qlbig.options import Options
from qlbig.runtime.rows import norm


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
