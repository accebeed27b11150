"""From a root to an answer: X compressed as far as the tolerances allow, with its residual and σ's error."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from qlbig.functionals.base import Ansatz, Root, ScalarEquation
from qlbig.lowrank import LowRank, conjugate, truncated_rank
from qlbig.matrices.spreading import spread
from qlbig.options import Options
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import product
from qlbig.runtime.types import Sigma
from qlbig.solver.verdict import Answer
from qlbig.spaces.base import Rotations, Space
from qlbig.status import Status

# The estimated residual is driven to this share of rtol, which leaves room for its error and for compression.
TARGET_SHARE = 0.6
# Truncation may raise the estimated residual to this share of rtol; the rest covers the estimate's error.
RESIDUAL_SHARE = 0.75
# A certified residual should stay this far inside rtol, so that a recomputation with other rounding agrees.
CERTIFIED_SHARE = 0.97
# Truncation may use this share of the errors that σ and X are allowed.
SIGMA_SHARE = 0.05
# Up to the first rank, every rank is a candidate for truncation. Beyond it a trial is costly, and only so many are.
FINE_RANKS, COARSE_RANKS = 256, 40
# Forming X's factors changes it by about this share.
ROUNDING = 32 * EPSILON


class Assessment:
    """How good M + σ N is for one root, before anything long is computed.

    Attributes:
        residual: The estimated relative residual.
    """

    def __init__(self, space: Space, ansatz: Ansatz, scalar: ScalarEquation, root: Root, options: Options) -> None:
        self.space, self.ansatz, self.scalar, self.root, self.options = space, ansatz, scalar, root, options
        self.sigma = np.atleast_1d(root.sigma)
        self.core = ansatz.core(self.sigma)
        self.residual = space.estimate(self.sigma) / ansatz.residual_scale(self.sigma)
        self._allowed = options.sigma_tolerance(scalar.sampled) * ansatz.sigma_scale(self.sigma)
        self._reducible = self._projection_error()
        self._error = self._reducible + root.error + root.sampling_error
        self._fixed_sigma_error, self._size = ansatz.error(self.sigma), ansatz.frame.norm(self.core)
        # On a line of solutions, another σ is no error.
        self._directions = np.array([ansatz.frame.norm(N) for N in ansatz.N]) * (root.status is not Status.NON_UNIQUE)

    def _excess(self, error: Sigma) -> float:
        with np.errstate(all="ignore"):
            return float(np.max(np.where(error == 0, 0, np.nan_to_num(error / self._allowed, nan=np.inf)), initial=0))

    @property
    def sigma_excess(self) -> float:
        return self._bounded_excess(self._error)

    def _relative_error(self, sigma_error: Sigma, truncation: float = 0.0) -> float:
        """By E = L⁻¹(R) + f(E) N."""
        through_sigma = np.sum(self._directions * np.where(self._directions > 0, sigma_error, 0))
        error = self._fixed_sigma_error + float(np.real(through_sigma)) + truncation
        return error / self._size if error and self._size else np.inf if error else 0.0

    def _error_excess(self, sigma_error: Sigma, truncation: float = 0.0) -> float:
        return self._relative_error(0.0 if self.scalar.sampled else sigma_error, truncation) / self.options.rtol**0.5

    @property
    def shortfall(self) -> float:
        """By what factor M and N are still too rough for this root; at most 1 if more steps would not help."""
        if self.root.status is not Status.CONVERGED:
            return np.inf if self.root.status is Status.NON_UNIQUE else 0.0
        by_error = self._error_excess(self._reducible) / (1 - 3 * SIGMA_SHARE)
        by_residual = max(self.residual / (RESIDUAL_SHARE * self.options.rtol), by_error)
        if self.sigma_excess <= 1 - SIGMA_SHARE:
            return by_residual
        reducible = self._excess(self._reducible)
        rest = self._bounded_excess(self.root.error + self.root.sampling_error)
        return float(max(by_residual, reducible / ((1 - rest) * (1 - SIGMA_SHARE) if rest < 1 else min(rest, 1e300))))

    def answer(self, full_rank: bool) -> Answer:
        """The first of ever longer forms of X whose certified residual holds, or else the best of them."""
        tried = []
        for X, core, rotations in self._forms(full_rank):
            sigma, change = self._sigma_of(core)
            error = self._error + change
            residual = self.space.certify(X, core, sigma, rotations) / self.ansatz.residual_scale(sigma)
            missed = self.root.status is Status.CONVERGED and residual > self.options.rtol
            shortfall = residual / (TARGET_SHARE * self.options.rtol) if missed else 0.0
            cut = self.ansatz.frame.norm(core - self.core) + ROUNDING * self._size
            of_sigma = float(np.max(error, initial=0)), self._bounded_excess(error)
            of_X = self._relative_error(self._error, cut), self._error_excess(self._error, cut)
            tried.append(Answer(X, sigma, *of_sigma, residual, *of_X, shortfall))
            if residual <= CERTIFIED_SHARE * self.options.rtol or 2 * self.residual > max(
                residual, 4 * self.options.rtol
            ):
                break
        best = min(tried, key=lambda answer: answer.residual)
        if best.residual > self.options.rtol:
            # No form has a small residual, so the error decides, and the residual only among equals.
            least = min(answer.error for answer in tried)
            best = min(tried, key=lambda answer: (answer.error > 2 * least, answer.residual))
        # Rounding alone can give a good X such a residual. The dense method leaves nothing but rounding.
        if best.residual > 1 and not best.error < 1 and self.space.method != "dense":
            return self._zero(best)
        return best

    def _zero(self, other: Answer) -> Answer:
        """X = 0, unless the other answer is better."""
        core, layout = 0 * self.core, self.ansatz.frame.layout
        sigma = np.nan_to_num(np.atleast_1d(0 * self.sigma if self.scalar.sampled else self._sigma_of(core)[0]))
        X = LowRank(*(np.zeros((rows.size, 0)) for rows in layout), layout=layout)
        residual = self.space.estimate(sigma, core) / self.ansatz.residual_scale(sigma) if sigma.any() else 1.0
        unknown = np.inf if len(sigma) else 0.0
        zero = Answer(X, sigma, unknown, unknown, residual, 1.0, np.inf, other.shortfall)
        return min(other, zero, key=lambda answer: answer.residual)

    def _bounded_excess(self, error: Sigma) -> float:
        """The caller who fixes the number of probes takes the sampling error as it comes."""
        return self._excess(error - self.root.sampling_error if self.options.probes is not None else error)

    def _projection_error(self) -> np.ndarray:
        if not len(self.sigma):
            return np.zeros(0)
        frame, largest = self.ansatz.frame, np.zeros(len(self.sigma))
        for weight, perturbed in self.ansatz.perturbations:
            largest = np.fmax(largest, weight * self.scalar.difference(frame, self.core, perturbed.core(self.sigma)))
        nuclear = self.ansatz.nuclear * self.ansatz.doubt(self.sigma)
        largest = np.fmax(largest, np.abs(self.scalar.change_within(frame, self.core, nuclear)))
        return np.atleast_1d(self.scalar.sigma_shift(self.root, largest))

    def _sigma_of(self, core: np.ndarray) -> tuple[np.ndarray, Sigma]:
        """The σ to report with this core, and how much that adds to its error."""
        if self.scalar.sampled:
            same = core is self.core
            return self.sigma, 0.0 if same else self.scalar.difference(self.ansatz.frame, self.core, core)
        sigma = np.atleast_1d(self.scalar.value(self.ansatz.frame, core))
        if not np.isfinite(sigma).all():
            return self.sigma, np.full(len(sigma), np.inf)
        return sigma, np.abs(sigma - self.sigma)

    def _forms(self, full_rank: bool) -> Iterator[tuple[LowRank, np.ndarray, Rotations]]:
        if not full_rank and self.space.worth_compressing:
            left, values, right = self.ansatz.frame.decomposed(self.core)
            paired = conjugate(left) if right is None else right
            most = truncated_rank(values, EPSILON)
            vectors = (1 if right is None else 2) * (2 if np.iscomplexobj(left) else 1)

            @lru_cache(1)
            def truncated(rank: int) -> np.ndarray:
                return product(left[:, :rank] * values[:rank], paired[:, :rank].T)

            def residual(rank: int) -> float:
                return self.space.estimate_factored(self.sigma, left[:, :rank] * values[:rank], paired[:, :rank])

            least = truncated_rank(values, max(min(self.options.rtol, 1e-3), EPSILON))
            ranks = [*range(least, most, 1 if most <= FINE_RANKS else most // COARSE_RANKS), most]
            rank = self._least_rank(ranks, residual, truncated)
            for size in dict.fromkeys([rank, most]):
                core = truncated(size)
                if (size < most or self._is_usable(core)) and self.space.has_room_for(vectors * size):
                    terms = left[:, :size], values[:size], None if right is None else right[:, :size]
                    yield self.ansatz.frame.factored(*terms), core, (left[:, :size], paired[:, :size])
        # The SVD rounds all entries alike, which a badly scaled equation, or f, may not forgive.
        X = self.space.hand_over(self.core)
        yield X, self.core, None
        if self.ansatz.frame.oblique and X.core.shape == X.core.T.shape and self.space.has_room_for(2 * X.rank):
            yield spread(X), self.core, None

    def _least_rank(self, ranks: list[int], residual: Callable[[int], float], core: Callable[[int], np.ndarray]) -> int:
        """The first that suffices, or else the last. The residual is the cheapest test, and mostly decides."""
        allowed = self._residual_goal * self.ansatz.residual_scale(self.sigma)
        first = bisect.bisect_left(ranks[:-1], True, key=lambda rank: residual(rank) <= allowed)
        if not self._keeps_errors(core(ranks[first])):
            first = bisect.bisect_left(ranks[:-1], True, first, key=lambda rank: self._keeps_errors(core(rank)))
        return ranks[first]

    def _is_usable(self, core: np.ndarray) -> bool:
        residual = self.space.estimate(self.sigma, core) / self.ansatz.residual_scale(self.sigma)
        if residual > 2 * max(self.options.rtol, self.residual):
            return False
        return self._excess(self._sigma_of(core)[1]) <= max(1.0, self.sigma_excess)

    @property
    def _residual_goal(self) -> float:
        return max(RESIDUAL_SHARE * self.options.rtol, 1.05 * self.residual)

    def _keeps_errors(self, core: np.ndarray) -> bool:
        if self.ansatz.frame.norm(core - self.core) > SIGMA_SHARE * self.options.rtol**0.5 * self._size:
            return False
        sigma, change = self._sigma_of(core)
        if self._excess(change) > SIGMA_SHARE * (1 - self.sigma_excess if self.sigma_excess < 1 else self.sigma_excess):
            return False
        if sigma is self.sigma:
            return True
        return self.space.estimate(sigma, core) <= self._residual_goal * self.ansatz.residual_scale(sigma)
