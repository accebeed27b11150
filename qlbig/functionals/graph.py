"""What every search for σ keeps: the values of f so far, and how a path of iterates becomes a `Root`."""

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from qlbig.functionals.base import Root
from qlbig.options import Options
from qlbig.runtime.arrays import EPSILON
from qlbig.status import Status
from qlbig.trace.spectrum import UNDEFINED, Value

# The share of each tolerance that root-finding may use; the rest is for projection and truncation.
ROOT_SHARE = 0.01
# With a slope nearer to 1 than this the root may be double, and Newton's step no longer bounds its error.
TANGENT = 1e-3


class Graph(ABC):
    """σ ↦ f(M + Σ σᵢ Nᵢ), evaluated once at each σ: a `Curve` where σ is a number, a `Surface` where it is a vector.

    Args:
        real: Whether σ stays real. A value that is not real then lies outside f's domain.
        cheap: Whether a thousand evaluations cost nothing, so that other roots are worth a search.
    """

    def __init__(self, options: Options, real: bool, cheap: bool = False) -> None:
        self.options, self.real, self.cheap = options, real, cheap
        self.known: dict[Any, Value] = {}

    def at(self, sigma: Any) -> Value:
        key: Hashable = tuple(sigma.tolist()) if isinstance(sigma, np.ndarray) else sigma
        if key not in self.known:
            with np.errstate(all="ignore"):
                found = self.evaluate(sigma)
            if not np.isfinite(sigma).all():
                return found
            self.known[key] = found
        return self.known[key]

    def gap(self, sigma: Any) -> Any:
        """f − σ; NaN outside f's domain."""
        return self.at(sigma).value - sigma

    def root(self, path: Sequence[Any], method: str, status: Status = Status.CONVERGED, message: str = "") -> Root:
        """The last σ of the path, with its slope and errors."""
        figures: dict[str, Any] = {"message": message} | self.figures(path, status)
        return Root(
            sigma=path[-1], method=method, iterates=tuple(path), evaluations=len(self.known), status=status, **figures
        )

    @abstractmethod
    def evaluate(self, sigma: Any) -> Value:
        """f, computed afresh."""

    @abstractmethod
    def figures(self, path: Sequence[Any], status: Status) -> dict[str, Any]:
        """The slope and the errors at the end of the path, as `Root` names them."""

    @abstractmethod
    def point(self, wish: Any) -> Any:
        """A caller's start as a σ of the right type, within the bracket."""

    @abstractmethod
    def admits(self, sigma: Any) -> bool:
        """Whether σ lies in the bracket and in f's domain."""

    @abstractmethod
    def scale(self, sigma: Any) -> Any:
        """What the tolerance for σ is relative to."""

    @abstractmethod
    def size(self, step: Any) -> float:
        """The length of a change in σ."""

    @abstractmethod
    def secant(self, sigma: Any, other: Any) -> complex:
        """The slope of f between two points, along the line through them."""

    @abstractmethod
    def settled(self, sigma: Any, slope: complex) -> bool:
        """Whether a further step is needless, or would drown in noise."""


def cleaned(found: Value, real: bool) -> Value:
    """One f's value in Python's numbers, or `UNDEFINED`."""
    value = complex(found.value)
    if not cmath.isfinite(value) or not math.isfinite(found.noise + found.sampling):
        return UNDEFINED
    # Three times a 95% interval, so that chance alone never puts a real f outside its domain.
    doubt = found.noise + found.bias + 3 * found.sampling + 8 * EPSILON * abs(value.real)
    if real and abs(value.imag) > doubt:
        return UNDEFINED
    return Value(value.real if real else value, *map(float, found[1:]))
