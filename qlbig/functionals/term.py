"""One f among several, as a function of the vector σ."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from qlbig.trace.spectrum import Value


class Term(ABC):
    """σ ↦ f(M + Σ σⱼ Nⱼ). An estimate keeps its probes, so that it is smooth in σ until it is tightened."""

    sampled = False

    real: bool | None = None
    """Whether f is real at real σ; `None` if only trying tells."""

    @abstractmethod
    def at(self, sigma: np.ndarray) -> Value:
        """NaN outside f's domain."""

    def tighten(self, sigma: np.ndarray, found: Value, allowed: float) -> bool:
        """Work towards an error in f of at most `allowed` at σ. False if that holds, or if nothing more can be done."""
        return False

    def complaint(self, found: Value, allowed: float) -> str:
        """Why the error stays above `allowed`, if more steps for M and N would not mend it."""
        return ""

    def deviations(self, sigma: np.ndarray) -> np.ndarray:
        """How far each sample lies from the estimate, up to a positive factor. Sample i of each term has probe i."""
        return np.zeros(0)

    def spread_between(self, sigma: np.ndarray, other: np.ndarray) -> float:
        """The sampling error of f's change between two points, where that change has fewer probes than f."""
        return 0.0

    def sharpen(self) -> bool:
        """Lessen `spread_between`. False if that cannot be done."""
        return False

    def __str__(self) -> str:
        """How f is evaluated, for the summary."""
        return ""


class ExactTerm(Term):
    def __init__(self, function: Callable[[np.ndarray], Value], real: bool | None = None) -> None:
        self._function, self.real = function, real

    def at(self, sigma: np.ndarray) -> Value:
        return self._function(sigma)
