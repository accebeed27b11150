"""f as any Python function of X, which it is given as a `LowRank`."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from qlbig.errors import InputError
from qlbig.functionals.base import Ansatz, Functional, Root, ScalarEquation
from qlbig.functionals.curve import Curve
from qlbig.functionals.formula import plain
from qlbig.functionals.frame import Frame
from qlbig.functionals.search import find_roots
from qlbig.lowrank import LowRank
from qlbig.options import Options
from qlbig.runtime.types import Sigma

# An imaginary part below this share of f is rounding, as in the trace of a complex Hermitian X.
NEARLY_REAL = 1e-12


class PlainFunction(Functional):
    """f(X) = function(X), which is undefined where it gives NaN or raises `ValueError` or `ArithmeticError`."""

    def __init__(self, function: Callable[[LowRank], ArrayLike]) -> None:
        self.function = function
        if isinstance(function, type):
            raise InputError(f"f is the class {function.__name__}; call it to make a functional, as in Trace()")
        try:
            with suppress(ValueError):  # a compiled function may have no signature
                inspect.signature(function).bind(None)
        except TypeError as error:
            raise InputError(f"f must take one argument, X as a LowRank: {error}") from None

    def check(self, shape: tuple[int, int]) -> None:
        """Only the function can tell."""

    def scalar_equation(self, options: Options) -> ScalarEquation:
        return _Calls(self, options)

    def __str__(self) -> str:
        # The same in every run, for checkpoints; and no expression, lest a plot take a function called trace for one.
        return f"Python function {getattr(self.function, '__name__', type(self.function).__name__).strip('<>')}"


class _Calls(ScalarEquation):
    def __init__(self, f: PlainFunction, options: Options) -> None:
        super().__init__(options)
        self.f = f
        self._refusal: Exception | None = None
        self._called = self._answered = False

    def value(self, frame: Frame, core: np.ndarray) -> complex:
        # The bases are too long to copy for each call, and the solve goes on with them.
        left = _read_only(frame.left)
        right = left if frame.right is frame.left else _read_only(frame.right)
        self._called = True
        try:
            with np.errstate(all="ignore"):
                returned = self.f.function(LowRank(left, right, _read_only(core), layout=frame.layout))
        except (ValueError, ArithmeticError) as error:
            if "read-only" in str(error):
                raise InputError(f"f, the {self.f}, must not change X: {error}") from error
            self._refusal = self._refusal or error
            return math.nan
        except (TypeError, LookupError, AttributeError) as error:
            raise self._failure(error) from error
        self._answered = True
        number = np.asarray(returned if np.isscalar(returned) or isinstance(returned, np.ndarray) else None)
        if number.size != 1 or number.dtype.kind not in "biufc":
            shape = f" of shape {returned.shape}" if hasattr(returned, "shape") else ""
            raise InputError(f"f, the {self.f}, must return one number, but gave a {type(returned).__name__}{shape}")
        return _as_real(plain(number.item())) if np.isfinite(number).all() else math.nan

    def track(self, ansatz: Ansatz, previous: Sigma | None) -> Sigma | None:
        self.cheap_term(ansatz)
        return previous

    def cheap_term(self, ansatz: Ansatz) -> None:
        """Calls may be costly. One is made, so that a faulty function does not wait for the end of the solve."""
        if not self._called:
            self.value(ansatz.frame, ansatz.M)

    def roots(self, ansatz: Ansatz, every: bool) -> list[Root]:
        frame, natural, term = ansatz.frame, float(ansatz.sigma_scale(0.0)[0]), self.term(ansatz, 0)
        trials = (0.0, natural if 0 < natural < math.inf else 1.0)
        real = not any(self.value(frame, ansatz.core(sigma)).imag for sigma in trials)
        roots = find_roots(Curve(lambda sigma: term.at(np.array([sigma])), ansatz, self.options, real=real), every)
        self.require_an_answer()
        return roots

    def require_an_answer(self) -> None:
        if self._refusal is not None and not self._answered:
            raise self._failure(self._refusal) from self._refusal

    def _failure(self, error: Exception) -> InputError:
        return InputError(f"f, the {self.f}, is given X as a LowRank and raised {type(error).__name__}: {error}")


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def _as_real(number: complex) -> complex:
    return number.real if abs(number.imag) <= NEARLY_REAL * abs(number) else number
