"""σᵢ = fᵢ(M + Σ σⱼ Nⱼ) for several terms, not all of them linear.

Roots are sought with the linear terms eliminated. Each is then judged in the whole system, and refined if sampled.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from qlbig.functionals.base import Ansatz, Root
from qlbig.functionals.elimination import Elimination, ReducedTerm
from qlbig.functionals.search import distinct, find_roots
from qlbig.functionals.surface import Surface, is_nearly_real, stays_real
from qlbig.functionals.term import Term
from qlbig.options import Options
from qlbig.status import Status
from qlbig.trace.spectrum import Value

# A sampled Jacobian gets more probes while it leaves (I − J)⁻¹ more uncertain than this share.
SLOPE_DOUBT = 0.3
# The search sees each sampled f to this many times its tolerance, which takes a hundredth of the probes.
SEARCH_SLACK = 10.0


class System(ABC):
    """The search for one M and one set of Nᵢ. A subclass says how its kind of matrices meets each f.

    Args:
        linear: For each term, whether it is linear.
    """

    def __init__(self, linear: Sequence[bool], ansatz: Ansatz, options: Options) -> None:
        self.linear, self.ansatz, self.options = np.array(linear), ansatz, options
        self._terms: dict[int, Term] = {}

    @abstractmethod
    def table(self) -> np.ndarray:
        """For each linear term fᵢ(M), fᵢ(N₁), fᵢ(N₂), …"""

    @abstractmethod
    def term(self, index: int) -> Term:
        """Asked for once; for a nonlinear term, never before `roots_of_one`."""

    @abstractmethod
    def roots_of_one(self, elimination: Elimination, every: bool) -> list[Root]:
        """The roots for the one term that is kept, as if it stood alone."""

    def allowed(self, sigma: np.ndarray) -> np.ndarray:
        """The error in σ that sampling aims at."""
        return self.tolerance(sigma)

    def tolerance(self, sigma: np.ndarray) -> np.ndarray:
        """The error in σ that a sampled f may leave."""
        return self.options.sigma_tolerance(True) * self.ansatz.sigma_scale(sigma)

    @property
    def terms(self) -> list[Term]:
        return list(map(self._term, range(len(self.linear))))

    def roots(self, every: bool) -> list[Root]:
        """As `ScalarEquation.roots`."""
        several = np.count_nonzero(~self.linear) > 1
        for index in np.flatnonzero(self.linear | several).tolist():
            self._prepare(index)
        elimination = Elimination.of(self.linear, self.table())
        if len(elimination.kept) == 1:
            roots = [_lifted(root, elimination) for root in self.roots_of_one(elimination, every)]
        else:
            roots = self._search(elimination, every)
            if len(elimination.kept) < len(self.linear) and (not roots or roots[0].status is Status.NO_ROOT_FOUND):
                # The linear terms' equations may hold X outside f's domain everywhere but near the root.
                roots = self._search(Elimination.nothing(len(self.linear)), every)
        asked = len(roots) if every else 1
        roots[:asked] = map(self._refined, roots[:asked])
        return distinct(roots) if every else roots

    def _term(self, index: int) -> Term:
        if index not in self._terms:
            self._terms[index] = self.term(index)
        return self._terms[index]

    def _prepare(self, index: int) -> None:
        """Sample well enough at the start that the search is not for the roots of a quite different system."""
        term, start = self._term(index), np.zeros(len(self.linear)) + (self.options.sigma0 or 0)
        while term.sampled and np.isfinite((found := term.at(start)).value):
            tolerance = self.tolerance(np.full(len(start), found.value))[index]
            if not term.tighten(start, found, SEARCH_SLACK * tolerance):
                break

    def _search(self, elimination: Elimination, every: bool) -> list[Root]:
        terms = [ReducedTerm(self._term(index), elimination) for index in elimination.kept]
        ansatz, options = elimination.ansatz(self.ansatz), elimination.options(self.options)
        real = self._is_real(self.options.sigma0 or 0)
        surface = Surface(terms, ansatz, options, real, ~self.linear[elimination.kept])
        return [_lifted(root, elimination) for root in find_roots(surface, every)]

    def _refined(self, found: Root) -> Root:
        """Judge the root, tighten the estimates as far as it demands, and solve again."""
        real = self._is_real(found.sigma)
        surface, iterates, gaps, evaluations = self._surface(real), found.iterates, found.gaps, found.evaluations
        root = surface.root([surface.point(found.sigma)], found.method, found.status)
        if found.status is Status.NON_UNIQUE:
            root = replace(root, message=found.message, error=0.0, amplification=np.eye(len(self.terms)))
        elif found.status is not Status.CONVERGED:
            root = replace(root, message=found.message, error=np.inf)
        # A sampled root was found with other estimates of f than these.
        unsolved = surface.sampled
        while root.status is Status.CONVERGED and (self._tighten(surface, root) or unsolved):
            evaluations += len(surface.known)
            surface, unsolved = self._surface(real), False
            root = find_roots(surface, False, root.sigma)[0]
            iterates, gaps = iterates + root.iterates[1:], gaps + root.gaps[1:]
        notes = dict.fromkeys(filter(None, map(str, self.terms)))
        method = ", ".join([found.method.partition(",")[0], *notes]) if notes else found.method
        root = replace(root, method=method, iterates=iterates, gaps=gaps, evaluations=evaluations + len(surface.known))
        return self._judged(surface, root)

    def _surface(self, real: bool) -> Surface:
        return Surface(self.terms, self.ansatz, self.options, real, ~self.linear)

    def _is_real(self, sigma: Any) -> bool:
        return is_nearly_real(sigma) and self._stays_real

    @cached_property
    def _stays_real(self) -> bool:
        return stays_real(self.terms, self.ansatz)

    def _tighten(self, surface: Surface, root: Root) -> bool:
        if not surface.sampled:
            return False
        if not surface.inverse(root.sigma)[1] < SLOPE_DOUBT and any([term.sharpen() for term in self.terms]):
            return True
        if root.amplification is None:
            return False
        allowances = self._allowances(surface, root, self.allowed(root.sigma))
        return any([term.tighten(root.sigma, found, allowed) for term, found, allowed in allowances])

    def _allowances(self, surface: Surface, root: Root, tolerance: np.ndarray) -> list[tuple[Term, Value, float]]:
        """Each sampled term, its value, and the error in it that would use up its share of σ's tolerance."""
        assert root.amplification is not None
        sampled = [index for index, term in enumerate(self.terms) if term.sampled]
        found = surface.at(root.sigma)
        with np.errstate(all="ignore"):
            uses = np.nan_to_num(root.amplification[:, sampled] / tolerance[:, None])
            alone = 1 / uses.max(axis=0)
            together = np.nanmax([1.0, *(uses @ alone)])
            # An interval that holds for all terms at once is wider than each one's own.
            widening = np.max(root.sampling_error / tolerance) / np.max(uses @ found.sampling[sampled])
        allowed = alone / together / np.fmax(widening, 1.0)
        values = [Value(*(part[index].item() for part in found)) for index in sampled]
        return list(zip((self.terms[index] for index in sampled), values, allowed.tolist(), strict=True))

    def _judged(self, surface: Surface, root: Root) -> Root:
        """Give up at once where an estimate is what misses the tolerance: better M and N would not help."""
        if root.status is not Status.CONVERGED or root.amplification is None or not surface.sampled:
            return root
        tolerance = self.tolerance(root.sigma)
        if np.all(root.error + (root.sampling_error if self.options.probes is None else 0.0) <= tolerance):
            return root
        for term, found, allowed in self._allowances(surface, root, tolerance):
            if complaint := term.complaint(found, allowed):
                return replace(root, status=Status.MAX_ITERATIONS, message=complaint)
        return root


def _lifted(root: Root, elimination: Elimination) -> Root:
    """A root of the kept terms, as one of all terms. Its errors are still those of the kept ones."""
    places = np.eye(len(elimination.weights))[:, elimination.kept]
    return replace(
        root,
        sigma=elimination.lifted(root.sigma),
        iterates=tuple(map(elimination.lifted, root.iterates)),
        gaps=tuple(places @ np.atleast_1d(gap) for gap in root.iterate_gaps()),
    )
