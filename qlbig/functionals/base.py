"""What the solver asks of f."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlbig.functionals.frame import Frame, frame_of
from qlbig.functionals.term import ExactTerm, Term
from qlbig.matrices.operands import as_matrix
from qlbig.matrices.small import combination
from qlbig.options import Options
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm
from qlbig.runtime.types import MatrixLike, Sigma
from qlbig.status import Status
from qlbig.trace.spectrum import UNDEFINED, Value

# Rounding in a trace, relative to the sum of its terms' magnitudes; it covers the bases' loss of orthogonality too.
ROUNDING = 32 * EPSILON
# Stands for an infinite error in products with zero.
UNKNOWN = 1e150


@dataclass(frozen=True)
class Ansatz:
    """The matrices M + Σ σᵢ Nᵢ among which the solution lies, as cores in a frame.

    Attributes:
        N: One core for each term; `roots` of a single f sees exactly one.
        residual: The largest relative residual of M and the Nᵢ in their own Sylvester equations.
        perturbations: Less accurate M and N in the same frame, each with a weight: the error of anything computed from
            this ansatz is taken to be at most its largest weighted difference from one of them.
        doubts: Bounds on the errors of M and the Nᵢ, balanced and in the Frobenius norm, wherever those errors lie.
        nuclear: How many times as large those bounds are in the nuclear norm.
        norm_D: ‖D‖.
        norm_C: Each ‖Cᵢ‖.
        cosines: For several terms, the inner products of the Cᵢ / ‖Cᵢ‖.
    """

    frame: Frame
    M: np.ndarray
    N: tuple[np.ndarray, ...]
    norm_D: float
    norm_C: np.ndarray
    residual: float = 0.0
    perturbations: tuple[tuple[float, Ansatz], ...] = ()
    cosines: np.ndarray | None = None
    doubts: np.ndarray | float = 0.0
    nuclear: float = 1.0

    @property
    def cores(self) -> tuple[np.ndarray, ...]:
        return self.M, *self.N

    def core(self, sigma: Sigma) -> np.ndarray:
        """M + Σ σᵢ Nᵢ."""
        return combination(self.cores, np.atleast_1d(sigma))

    def doubt(self, sigma: Sigma) -> float:
        """The bound for M + Σ σᵢ Nᵢ."""
        weights = np.append(1, np.abs(sigma))
        return float(np.sum(weights * np.where(weights > 0, self.doubts, 0)))

    def error(self, sigma: Sigma) -> float:
        """The estimated error of M + Σ σᵢ Nᵢ with this σ, in the Frobenius norm."""
        core = self.core(sigma)
        changes = [weight * self.frame.norm(other.core(sigma) - core) for weight, other in self.perturbations]
        return max(changes, default=0.0) + self.frame.stretch * self.doubt(sigma)

    def residual_scale(self, sigma: Sigma) -> float:
        """max(‖D‖, ‖Σ σᵢ Cᵢ‖), by which a residual is divided; 1 where both vanish."""
        terms = np.atleast_1d(sigma) * self.norm_C
        size = norm(terms)
        if self.cosines is not None and size:
            size *= float(np.sqrt(max(np.vdot(terms / size, self.cosines @ (terms / size)).real, 0)))
        return max(self.norm_D, size) or 1.0

    def sigma_scale(self, sigma: Sigma) -> np.ndarray:
        """max(|σᵢ|, ‖M‖ / ‖Nᵢ‖), by which σᵢ's error is divided; just |σᵢ| would be unreachable at σᵢ = 0."""
        natural = [self.frame.norm(self.M) / size if size else np.inf for size in map(self.frame.norm, self.N)]
        return np.maximum(np.abs(np.atleast_1d(sigma)), natural)


Family = Ansatz  # the name that functionals written for version 0.1.0 use


def cosines_between(matrices: Sequence[np.ndarray]) -> np.ndarray | None:
    """`Ansatz.cosines`, from the Cᵢ or from their cores in orthonormal bases."""
    if len(matrices) < 2:
        return None
    units = np.array([matrix.ravel() / (norm(matrix) or 1) for matrix in matrices])
    return units.conj() @ units.T


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.inf


@dataclass(frozen=True, kw_only=True)
class Root:
    """One σ with σ = f(M + σ N), or the best try at it.

    Attributes:
        sigma: Finite even where the search failed. An array for several terms.
        slope: The derivative of f(M + σ N) by σ there; for several terms, what `Result.rate` says.
        error: What root-finding, rounding and quadrature leave in σ. The solver adds projection and truncation.
        sampling_error: Half-width of the 95% interval that sampling leaves in σ.
        method: How it was found, in a few words for the summary.
        iterates: Every σ of the search in order, from its start; empty for a closed form.
        gaps: f − σ at each iterate, where `slope` does not tell it.
        amplification: With several terms, not all linear: entry (i, j) bounds what a unit error of fⱼ does to σᵢ.
        evaluations: How often f was evaluated.
        status: `CONVERGED`, or why this is no root, with a `message` for the user.
    """

    sigma: Any
    slope: Any
    method: str
    error: Any = 0.0
    sampling_error: Any = 0.0
    iterates: tuple[Any, ...] = ()
    gaps: tuple[np.ndarray, ...] = ()
    amplification: np.ndarray | None = None
    evaluations: int = 0
    status: Status = Status.CONVERGED
    message: str = ""

    @property
    def magnification(self) -> float:
        """By what factor σ magnifies an error of f."""
        if self.amplification is not None:
            return spectral_radius(self.amplification)
        return 1 / max(abs(1 - self.slope), 1e-300)

    @property
    def sensitivity(self) -> str:
        """The same in words. Where I − J is nearly singular, a root's own message has them."""
        return self.message or f"σ magnifies the error of f by {self.magnification:.1e}"

    def amplified(self, errors: np.ndarray) -> np.ndarray:
        """How far each σᵢ may move where the fⱼ have these errors; without `amplification`, any distance."""
        if self.amplification is None:
            return np.full(len(errors), np.inf)
        return self.amplification @ np.fmin(errors, UNKNOWN)

    def iterate_gaps(self) -> list[Any]:
        """f − σ at each iterate: as it was found, or from the slope."""
        return list(self.gaps) or [(self.slope - 1) * (iterate - self.sigma) for iterate in self.iterates]

    def misfits(self, norm_C: np.ndarray) -> list[float]:
        """For each iterate, about how far M + Σ σᵢ Nᵢ misses the equation: by Σ (fᵢ − σᵢ) Cᵢ."""
        return [norm(gap * norm_C) for gap in self.iterate_gaps()]


class ScalarEquation(ABC):
    """σ = f(M + σ N) during one solve. It may keep state, such as probes, while the frame grows."""

    sampled = False
    """Whether `value` is an estimate. The result then carries the root's σ, not f of the compressed X.

    It may depend on the frame, so it is read after `roots`.
    """

    oblique = False
    """Whether it sees X through `frame.project` alone. It is then given frames that are not orthonormal too."""

    def __init__(self, options: Options) -> None:
        self.options = options

    @abstractmethod
    def value(self, frame: Frame, core: np.ndarray) -> Any:
        """f(V core Wᵀ); NaN outside f's domain."""

    @abstractmethod
    def roots(self, ansatz: Ansatz, every: bool) -> list[Root]:
        """The roots, with the one that `solve` returns first. Called once M and N are accurate, perhaps again later.

        With `every` the list is what `solve_all` returns. Without, it is never empty, and anything after the first
        is only mentioned to the user. Raises `NoSolutionError` where there is provably no root to return.
        """

    def track(self, ansatz: Ansatz, previous: Any) -> Any:
        """A cheap σ for the history and the stopping test at each Krylov step, or `None`. Must not raise."""
        return previous

    def term(self, ansatz: Ansatz, index: int) -> Term:
        """f as a function of every term's σ, of which its own has this index.

        Its rounding is measured, by moving M and each Nᵢ as much as rounding would.
        """
        rng, (rows, columns) = np.random.default_rng(0), ansatz.M.shape
        signs = rng.choice([-1.0, 1.0], (len(ansatz.cores), max(rows, columns)))

        def jittered(sigma: np.ndarray) -> np.ndarray:
            pairs = zip(ansatz.cores, signs, strict=True)
            return combination([core * (1 + ROUNDING * np.outer(s[:rows], s[:columns])) for core, s in pairs], sigma)

        def at(sigma: np.ndarray) -> Value:
            core = ansatz.core(sigma)
            if not np.isfinite(core).all() or not np.isfinite(value := self.value(ansatz.frame, core)):
                return UNDEFINED
            moved = abs(self.value(ansatz.frame, jittered(sigma)) - value)
            return Value(value, ROUNDING * abs(value) + (moved if np.isfinite(moved) else 0.0))

        return ExactTerm(at)

    def cheap_term(self, ansatz: Ansatz) -> Term | None:
        """What `track` is to `roots`: a term that may be evaluated many times at each Krylov step, or `None`."""
        return None

    def difference(self, frame: Frame, core: np.ndarray, other: np.ndarray) -> Any:
        """|f(V other Wᵀ) − f(V core Wᵀ)| for nearby cores. Worth overriding where `value` is costly."""
        return np.abs(self.value(frame, other) - self.value(frame, core))

    def change_within(self, frame: Frame, core: np.ndarray, error: float) -> Sigma:
        """How far f can move under an error of this nuclear norm. It is tried along X's largest term, and along
        one of the error's own size, where an f such as trace(sqrt(X)) is steepest.
        """
        if not 0 < error < np.inf or not core.size:
            return error
        left, values, right = frame.decomposed(core)
        right = left.conj() if right is None else right
        small = min(int(np.count_nonzero(np.abs(values) > error)), len(values) - 1)
        terms = [np.copysign(error, values[0]) * np.outer(left[:, k], right[:, k]) for k in {0, small}]
        return np.nan_to_num(np.fmax.reduce([self.difference(frame, core, core + term) for term in terms]), nan=np.inf)

    def sigma_shift(self, root: Root, difference: Any) -> Any:
        """How far the root moves when f changes by `difference`."""
        gap = abs(1 - root.slope)
        # Near a double root the curve bends, and the root moves up to twice as far as its tangent's.
        return (2 if gap < 0.1 else 1) * difference / gap if gap > 0 else np.inf

    def require_an_answer(self) -> None:
        """After a search: raise `InputError` if f has refused every X, so that the fault is its own."""
        return

    def workspace_vectors(self) -> int:
        """How many long vectors `roots` holds at once, for the memory plan."""
        return 0


class Functional(ABC):
    """A scalar function f of X. Calling it evaluates f on a `LowRank` or a full matrix."""

    linear = False

    text = ""
    """The expression that this f was parsed from, if any."""

    needs_full_rank = False
    """Whether f is undefined for a singular X, so that only the dense path can serve it."""

    @abstractmethod
    def check(self, shape: tuple[int, int]) -> None:
        """Raise `InputError` unless f applies to an X of this shape."""

    @abstractmethod
    def scalar_equation(self, options: Options) -> ScalarEquation:
        """A fresh scalar equation for one solve."""

    @abstractmethod
    def __str__(self) -> str:
        """f as an expression, for summaries."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self}>"

    def __call__(self, X: MatrixLike) -> complex:
        X = as_matrix(X, "X")
        self.check(X.shape)
        return np.asarray(self.scalar_equation(Options()).value(*frame_of(X))).item()
