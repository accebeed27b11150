"""From a root to an answer: X compressed as far as the tolerances allow, with its residual and σ's error."""

from __future__ import annotations

import bisect
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qlbig.functionals.base import Ansatz, Root, ScalarEquation
from qlbig.lowrank import LowRank, conjugate, truncated_rank
from qlbig.matrices.small import is_hermitian
from qlbig.options import Options
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import combine
from qlbig.runtime.types import Sigma
from qlbig.spaces.base import Rotations, Space
from qlbig.status import Status

# The estimated residual is driven to this share of rtol, which leaves room for its error and for compression.
TARGET_SHARE = 0.6
# Truncation may raise the estimated residual to this share of rtol; the rest covers the estimate's error.
RESIDUAL_SHARE = 0.75
# A certified residual should stay this far inside rtol, so that a recomputation with other rounding agrees.
CERTIFIED_SHARE = 0.97
# Truncation may use this share of the error that σ is allowed.
SIGMA_SHARE = 0.05


@dataclass(frozen=True)
class Answer:
    """X in factors, with its certified figures.

    Attributes:
        sigma: An array, with one entry a term.
        sigma_excess: σ's error over what `sigma_rtol` allows; at most 1 if that tolerance holds.
        shortfall: By what factor more steps should lower the residual; 0 if it holds, or there is no root anyway.
    """

    X: LowRank
    sigma: np.ndarray
    sigma_error: float
    sigma_excess: float
    residual: float
    shortfall: float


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

    def _excess(self, error: Sigma) -> float:
        with np.errstate(all="ignore"):
            return float(np.max(np.where(error == 0, 0, np.nan_to_num(error / self._allowed, nan=np.inf)), initial=0))

    @property
    def sigma_excess(self) -> float:
        return self._bounded_excess(self._error)

    @property
    def shortfall(self) -> float:
        """By what factor M and N are still too rough for this root; at most 1 if more steps would not help."""
        if self.root.status is not Status.CONVERGED:
            return np.inf if self.root.status is Status.NON_UNIQUE else 0.0
        by_residual = self.residual / (RESIDUAL_SHARE * self.options.rtol)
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
            tried.append(
                Answer(X, sigma, float(np.max(error, initial=0)), self._bounded_excess(error), residual, shortfall)
            )
            if residual <= CERTIFIED_SHARE * self.options.rtol or self.residual > self.options.rtol:
                break
        return min(tried, key=lambda answer: answer.residual)

    def _bounded_excess(self, error: Sigma) -> float:
        """The caller who fixes the number of probes takes the sampling error as it comes."""
        return self._excess(error - self.root.sampling_error if self.options.probes is not None else error)

    def _projection_error(self) -> np.ndarray:
        if not len(self.sigma):
            return np.zeros(0)
        frame, largest = self.ansatz.frame, np.zeros(len(self.sigma))
        for weight, perturbed in self.ansatz.perturbations:
            largest = np.fmax(largest, weight * self.scalar.difference(frame, self.core, perturbed.core(self.sigma)))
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
        if not full_rank:
            left, values, right = _decomposed(self.core, self.ansatz.frame.mirrored)
            paired = conjugate(left) if right is None else right
            most = truncated_rank(values, EPSILON)
            vectors = (1 if right is None else 2) * (2 if np.iscomplexobj(left) else 1)

            def truncated(rank: int) -> np.ndarray:
                return (left[:, :rank] * values[:rank]) @ paired[:, :rank].T

            least = truncated_rank(values, max(min(self.options.rtol, 1e-3), EPSILON))
            rank = least + bisect.bisect_left(
                range(least, most), True, key=lambda rank: self._suffices(truncated(rank))
            )
            for size in dict.fromkeys([rank, most]):
                core = truncated(size)
                if (size < most or self._is_defined(core)) and self.space.has_room_for(vectors * size):
                    X = self._factored(left[:, :size], values[:size], None if right is None else right[:, :size])
                    yield X, core, (left[:, :size], paired[:, :size])
        # The SVD rounds all entries alike, which a badly scaled equation, or f, may not forgive.
        yield self.space.hand_over(self.core), self.core, None

    def _is_defined(self, core: np.ndarray) -> bool:
        return self._excess(self._sigma_of(core)[1]) <= max(1.0, self.sigma_excess)

    def _suffices(self, core: np.ndarray) -> bool:
        goal = max(RESIDUAL_SHARE * self.options.rtol, 1.05 * self.residual)
        # σ is taken as it was first, which spares evaluating a costly f on cores that fail anyway.
        if self.space.estimate(self.sigma, core) > goal * self.ansatz.residual_scale(self.sigma):
            return False
        sigma, change = self._sigma_of(core)
        if self._excess(change) > SIGMA_SHARE * (1 - self.sigma_excess if self.sigma_excess < 1 else self.sigma_excess):
            return False
        return sigma is self.sigma or self.space.estimate(sigma, core) <= goal * self.ansatz.residual_scale(sigma)

    def _factored(self, left: np.ndarray, values: np.ndarray, right: np.ndarray | None) -> LowRank:
        frame = self.ansatz.frame
        if not frame.dense:
            left, right = combine(frame.left, left), None if right is None else combine(frame.right, right)
        return LowRank(left, right, np.diag(values), layout=frame.layout)


def _decomposed(core: np.ndarray, mirrored: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """left · diag(values) · rightᵀ, by falling magnitude; for a Hermitian X, right = conj(left) is left out."""
    if mirrored and is_hermitian(core):
        values, vectors = np.linalg.eigh(core)
        order = np.argsort(-np.abs(values), kind="stable")
        return vectors[:, order], values[order], None
    left, values, adjoint = np.linalg.svd(core, full_matrices=False)
    return left, values, adjoint.T
