"""f(X) = g(trace(H X)) (§5 of the paper): σ = g(γ₁ + σ γ₂), with γ₁ = trace(H M) and γ₂ = trace(H N)."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlbig.errors import InputError
from qlbig.functionals.base import Ansatz, Functional, Root, ScalarEquation
from qlbig.functionals.curve import Curve, Value
from qlbig.functionals.formula import plain
from qlbig.functionals.frame import Frame
from qlbig.functionals.linear import Trace
from qlbig.functionals.search import find_roots, follow
from qlbig.functionals.term import ExactTerm, Term
from qlbig.options import Options
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.types import MatrixLike, Sigma

# Points spread over a bounded domain, which may be too narrow for a scan of all σ to hit.
DOMAIN_POINTS = 257


class FunctionOfTrace(Functional):
    """f(X) = g(trace(H X)).

    Args:
        g: A function of one number. Where it returns NaN or raises `ValueError` or `ArithmeticError`, it is undefined.
        H: m × n: dense, sparse or a `LowRank`. The identity by default, which needs a square X.
        derivative: g′; a difference quotient by default.
        domain: (low, high), either of which may be infinite or `None`: g is called only strictly between them.
    """

    def __init__(
        self,
        g: Callable[..., ArrayLike],
        H: MatrixLike | None = None,
        derivative: Callable[..., ArrayLike] | None = None,
        domain: tuple[float | None, float | None] | None = None,
    ) -> None:
        if not callable(g):
            raise InputError(f"g must be a function of one number, not {type(g).__name__}")
        if derivative is not None and not callable(derivative):
            raise InputError(f"derivative must be a function of one number, not {type(derivative).__name__}")
        self.g, self.derivative = g, derivative
        self.H = Trace(H).H
        self.domain = None if domain is None else _interval(domain)

    def check(self, shape: tuple[int, int]) -> None:
        Trace(self.H).check(shape)

    def scalar_equation(self, options: Options) -> ScalarEquation:
        return _Composition(self, options)

    def __str__(self) -> str:
        return self.text or f"g({Trace(self.H)})"


class _Composition(ScalarEquation):
    oblique = True

    def __init__(self, f: FunctionOfTrace, options: Options) -> None:
        super().__init__(options)
        self.f, self.inner = f, Trace(f.H)

    def value(self, frame: Frame, core: np.ndarray) -> complex:
        return self._call(self.f.g, self._trace(frame, core)[0])

    def track(self, ansatz: Ansatz, previous: Sigma | None) -> complex | None:
        return follow(self._curve(ansatz), previous)

    def roots(self, ansatz: Ansatz, every: bool) -> list[Root]:
        return find_roots(self._curve(ansatz), every)

    def term(self, ansatz: Ansatz, index: int) -> Term:
        traces, roundings = map(np.array, zip(*(self._trace(ansatz.frame, core) for core in ansatz.cores), strict=True))

        def at(sigma: np.ndarray) -> Value:
            weights = np.append(1, sigma)
            return self._at(plain(traces @ weights), roundings @ np.abs(weights))

        return ExactTerm(at)

    def cheap_term(self, ansatz: Ansatz) -> Term:
        return self.term(ansatz, 0)

    def change_within(self, frame: Frame, core: np.ndarray, error: float) -> float:
        y, reach = self._trace(frame, core)[0], error and error * self.inner.reach(frame)
        moved = [abs(self._call(self.f.g, y + side * reach) - self._call(self.f.g, y)) for side in (1, -1)]
        return max(filter(math.isfinite, moved), default=math.inf)

    def _trace(self, frame: Frame, core: np.ndarray) -> tuple[complex, float]:
        """trace(H X), real if only rounding says otherwise, and that rounding."""
        y, rounding = complex(self.inner.at(frame, core)), self.inner.rounding(frame, core)
        return y.real if abs(y.imag) <= rounding else y, rounding

    def _at(self, y: complex, rounding: float) -> Value:
        value = self._call(self.f.g, y)
        moved = (abs(self._call(self.f.g, y + side * rounding) - value) for side in (1, -1))
        return Value(value, 4 * EPSILON * abs(value), next(filter(math.isfinite, moved), 0.0))

    def _curve(self, ansatz: Ansatz) -> Curve:
        first, first_rounding = self._trace(ansatz.frame, ansatz.M)
        second, second_rounding = self._trace(ansatz.frame, ansatz.N[0])
        real = isinstance(first, float) and isinstance(second, float)

        def function(sigma: complex) -> Value:
            return self._at(first + sigma * second, first_rounding + abs(sigma) * second_rounding)

        def derivative(sigma: complex) -> complex:
            return second * self._call(self.f.derivative, first + sigma * second)

        def landmarks() -> list[float]:
            if self.f.domain is None or not real or not second:
                return []
            ends = [(end - first.real) / second.real for end in self.f.domain if math.isfinite(end)]
            return np.linspace(ends[0], ends[1], DOMAIN_POINTS).tolist() if len(ends) == 2 else ends

        given = None if self.f.derivative is None else derivative
        # A g such as abs keeps σ real whatever the traces are.
        sample = math.nan if real else self._call(self.f.g, complex(first + second))
        stays = real or bool(np.isrealobj(sample) and np.isfinite(sample))
        return Curve(function, ansatz, self.options, real=stays, cheap=True, derivative=given, landmarks=landmarks)

    def _call(self, function: Any, y: complex) -> complex:
        if self.f.domain is not None and not self.f.domain[0] < y.real < self.f.domain[1]:
            return math.nan
        try:
            with np.errstate(all="ignore"):
                value = np.asarray(function(y))
        except (ValueError, ArithmeticError):
            return math.nan
        except TypeError as error:
            raise InputError(f"g and its derivative must take one number, but at {y:.6g}: {error}") from error
        if value.size != 1 or value.dtype.kind not in "biufc":
            raise InputError(f"g and its derivative must return one number, but at {y:.6g} one gave {value!r}")
        return value.ravel()[0] * 1.0 if np.isfinite(value).all() else math.nan


def _interval(domain: object) -> tuple[float, float]:
    ends = list(domain) if isinstance(domain, list | tuple | np.ndarray) and np.ndim(domain) == 1 else []
    if len(ends) == 2:
        low, high = -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
        if isinstance(low, Real) and isinstance(high, Real) and low < high:
            return float(low), float(high)
    raise InputError(f"domain must be two real numbers, the lower first, not {domain!r}")
