"""The linear terms' σ as an affine function of the others', which leaves an equation with only nonlinear terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlbig.functionals.base import Ansatz, spectral_radius
from qlbig.functionals.surface import is_nearly_real
from qlbig.functionals.term import Term
from qlbig.matrices.small import combination
from qlbig.options import Options
from qlbig.trace.spectrum import Value

# Where the linear terms on their own magnify errors more than this, eliminating them would cost half the digits of a
# quadratic f. The whole system may still be well posed.
MOST_MAGNIFICATION = 1e4


@dataclass(frozen=True)
class Elimination:
    """σ = weights @ (1, τ), where τ holds the σ of the terms that are `kept`."""

    kept: np.ndarray
    weights: np.ndarray

    @classmethod
    def nothing(cls, count: int) -> Elimination:
        return cls(np.arange(count), np.eye(count + 1)[1:])

    @classmethod
    def of(cls, linear: np.ndarray, table: np.ndarray) -> Elimination:
        """Nothing is eliminated where the linear terms do not determine their own σ well.

        Args:
            linear: For each term, whether it is linear.
            table: For each linear term fᵢ(M), fᵢ(N₁), fᵢ(N₂), …
        """
        nothing = cls.nothing(len(linear))
        if not linear.any():
            return nothing
        table = table.real if is_nearly_real(table) else table
        try:
            inverse = np.linalg.inv(np.eye(len(table)) - table[:, 1:][:, linear])
        except np.linalg.LinAlgError:
            return nothing
        if not spectral_radius(np.abs(inverse)) <= MOST_MAGNIFICATION:
            return nothing
        columns = np.append(True, ~linear)
        weights = nothing.weights[:, columns].astype(inverse.dtype)
        weights[linear] = inverse @ table[:, columns]
        return cls(np.flatnonzero(~linear), weights)

    def lifted(self, tau: Any) -> np.ndarray:
        """The whole σ."""
        return self.weights @ np.append(1, tau)

    def parts(self, M: Any, N: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
        """M′ and the N′ⱼ with M′ + Σ τⱼ N′ⱼ = M + Σ σᵢ Nᵢ."""
        first, *others = self.weights.T
        return combination((M, *N), first), tuple(combination((0 * M, *N), column) for column in others)

    def ansatz(self, whole: Ansatz) -> Ansatz:
        """Without perturbations, each of which has an elimination of its own."""
        M, N = self.parts(whole.M, whole.N)
        return Ansatz(whole.frame, M, N, whole.norm_D, whole.norm_C[self.kept], whole.residual)

    def options(self, whole: Options) -> Options:
        if not isinstance(whole.sigma0, tuple):
            return whole
        return replace(whole, sigma0=tuple(whole.sigma0[index] for index in self.kept)).for_terms(len(self.kept))


class ReducedTerm(Term):
    """A term as a function of τ."""

    def __init__(self, whole: Term, elimination: Elimination) -> None:
        self._whole, self._elimination, self.sampled = whole, elimination, whole.sampled

    def at(self, sigma: np.ndarray) -> Value:
        return self._whole.at(self._elimination.lifted(sigma))
