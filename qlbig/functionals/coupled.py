"""Several terms, not all of them linear, as the loop sees them: one `ScalarEquation` whose σ is a vector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qlbig.functionals.base import Ansatz, Functional, Root, ScalarEquation
from qlbig.functionals.elimination import Elimination
from qlbig.functionals.frame import Frame
from qlbig.functionals.linear import LinearSystem
from qlbig.functionals.oblique import in_any_frame
from qlbig.functionals.search import follow
from qlbig.functionals.surface import Surface, is_nearly_real, stays_real
from qlbig.functionals.system import System
from qlbig.functionals.term import Term
from qlbig.options import Options
from qlbig.runtime.types import Sigma


def scalar_equation(functionals: Sequence[Any], options: Options) -> ScalarEquation:
    """The equation for σ, for any number of terms and in any frame."""
    options = options.for_terms(len(functionals))
    if len(functionals) == 1:
        return in_any_frame(functionals[0].scalar_equation(options))
    if all(f.linear for f in functionals):
        return LinearSystem(functionals, options)
    return Coupled(functionals, options)


class Coupled(ScalarEquation):
    oblique = True

    def __init__(self, functionals: Sequence[Functional], options: Options) -> None:
        super().__init__(options)
        self.linear = [f.linear for f in functionals]
        starts = options.sigma0 if isinstance(options.sigma0, tuple) else [options.sigma0] * len(functionals)
        self.scalars = [
            scalar_equation([f], replace(options, sigma0=start)) for f, start in zip(functionals, starts, strict=True)
        ]
        self.sampled = any(scalar.sampled for scalar in self.scalars)

    def value(self, frame: Frame, core: np.ndarray) -> np.ndarray:
        return np.hstack([scalar.value(frame, core) for scalar in self.scalars])

    def roots(self, ansatz: Ansatz, every: bool) -> list[Root]:
        roots = _Cores(self, ansatz).roots(every)
        self.sampled = any(scalar.sampled for scalar in self.scalars)
        for scalar in self.scalars:
            scalar.require_an_answer()
        return roots

    def track(self, ansatz: Ansatz, previous: Sigma | None) -> Sigma | None:
        """The dense method has no step to spare."""
        if ansatz.frame.dense:
            return previous
        found = [scalar.cheap_term(ansatz) for scalar in self.scalars]
        terms = [term for term in found if term is not None]
        if len(terms) < len(found):
            return previous
        real = is_nearly_real(self.options.sigma0 or 0) and stays_real(terms, ansatz)
        return follow(Surface(terms, ansatz, self.options, real, ~np.array(self.linear)), previous)

    def difference(self, frame: Frame, core: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.hstack([scalar.difference(frame, core, other) for scalar in self.scalars])

    def change_within(self, frame: Frame, core: np.ndarray, error: float) -> np.ndarray:
        return np.hstack([scalar.change_within(frame, core, error) for scalar in self.scalars])

    def sigma_shift(self, root: Root, difference: np.ndarray) -> np.ndarray:
        return root.amplified(difference)

    def workspace_vectors(self) -> int:
        return sum(scalar.workspace_vectors() for scalar in self.scalars)


class _Cores(System):
    """M and the Nᵢ are small cores in a frame."""

    def __init__(self, equation: Coupled, ansatz: Ansatz) -> None:
        super().__init__(equation.linear, ansatz, equation.options)
        self._scalars = equation.scalars

    def table(self) -> np.ndarray:
        return self._table(self.ansatz)

    def term(self, index: int) -> Term:
        return self._scalars[index].term(self.ansatz, index)

    def roots_of_one(self, elimination: Elimination, every: bool) -> list[Root]:
        perturbations = []
        for weight, other in self.ansatz.perturbations:
            own = Elimination.of(self.linear, self._table(other))
            perturbations.append((weight, (own if len(own.kept) == 1 else elimination).ansatz(other)))
        ansatz = replace(elimination.ansatz(self.ansatz), perturbations=tuple(perturbations))
        return self._scalars[elimination.kept[0]].roots(ansatz, every)

    def _table(self, ansatz: Ansatz) -> np.ndarray:
        scalars = [scalar for scalar, linear in zip(self._scalars, self.linear, strict=True) if linear]
        return np.array([np.hstack([scalar.value(ansatz.frame, core) for core in ansatz.cores]) for scalar in scalars])
