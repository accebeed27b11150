"""The square-root method of Tombs and Postlethwaite (1987): a balanced realisation from the SVD of Z_Qᴴ E Z_P."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qlbig.control.dynamics import Dynamics
from qlbig.control.gramians import GramianSolver, falls_short, shortfalls_of, square_root, with_factor
from qlbig.control.stability import UnstableSystemError, stable_form
from qlbig.control.triangular import even_units, is_small
from qlbig.lowrank import conjugate
from qlbig.matrices.operands import to_dense
from qlbig.matrices.sylvester import SmallPencil, SmallSylvester
from qlbig.result import Result
from qlbig.runtime import threads
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.progress import begin_stage
from qlbig.runtime.rows import Rows, norm
from qlbig.runtime.types import Block
from qlbig.status import Status

# Each Gramian is accurate beside its own norm. Where other units for the states would shrink the product of the
# factors' norms by more than this, the Gramians are solved for again in those units.
WORST_UNITS = 30.0
# Rows of a factor that are this much smaller than its largest may be noise, and count as that large. So one change of
# units mends six decades either way, and a few mend all.
SMALLEST_ROW, MOST_ROUNDS = 1e-6, 6
# Values above this share of the largest should have this relative error at most.
LEADING, LEADING_ERROR = 1e-6, 3e-5
# If they have not, a projection is asked for about all that rounding allows.
TIGHT_RTOL = 1e-13


@dataclass(frozen=True, eq=False)
class Factors:
    """Z_P and Z_Q for the system (dynamics, B, C), which is the caller's in other coordinates.

    Attributes:
        back: The caller's states from these: a matrix, or the entries of a diagonal one.
        into: Likewise, these equations from the caller's.
        residual: The larger relative residual of the two Gramians.
        shortfalls: Why they are not accurate enough, and `status` is that of the first such.
        gramians: The solver's results, if the factors are theirs.
    """

    dynamics: Dynamics
    B: Block
    C: Block
    Z_P: Block
    Z_Q: Block
    back: np.ndarray
    into: np.ndarray
    residual: float
    shortfalls: list[str]
    status: Status = Status.CONVERGED
    gramians: tuple[Result, ...] = ()

    @cached_property
    def weighed(self) -> Block:
        """E Z_P."""
        return self.dynamics.weigh(self.Z_P)

    @cached_property
    def by_state(self) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of the rows of Z_P and of Eᴴ Z_Q."""
        return _row_sizes(self.Z_P), _row_sizes(self.dynamics.T.weigh(conjugate(self.Z_Q)))

    @property
    def size(self) -> float:
        """‖Z_P‖ ‖Eᴴ Z_Q‖ in the best units, to which rounding in the values is proportional."""
        return float(np.dot(*self.by_state))

    def better_units(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The arguments of `Dynamics.scaled` that even the two Gramians out, if that gains digits."""
        by_row = _row_sizes(self.Z_Q), _row_sizes(self.weighed)
        if not any(norm(p) * norm(q) > WORST_UNITS * (p @ q) for p, q in (self.by_state, by_row)):
            return None
        states = even_units(*self.by_state, SMALLEST_ROW)
        return 1 / states if self.dynamics.E is None else even_units(*by_row, SMALLEST_ROW), states


@dataclass(frozen=True, eq=False)
class Balanced:
    """The states that stand clear of rounding, in coordinates where both Gramians are diag(values), and E is I.

    It is the projection onto Z_P `right` along Z_Q `left`. If it has been balanced a second time, `earlier_errors`
    is the sum of the first time's `errors`.
    """

    dynamics: Dynamics
    B: np.ndarray
    C: np.ndarray
    values: np.ndarray
    factors: Factors
    left: np.ndarray
    right: np.ndarray
    earlier_errors: float = 0.0

    @classmethod
    def of(cls, factors: Factors) -> Balanced:
        dynamics, Z_P, Z_Q, rows = factors.dynamics, factors.Z_P, factors.Z_Q, Rows(len(factors.B))
        U, values, Vh = np.linalg.svd(rows.inner(Z_Q, factors.weighed), full_matrices=False)
        kept = values > len(values) * EPSILON * factors.size
        left, right = (vectors[:, kept] / np.sqrt(values[kept]) for vectors in (U, Vh.conj().T))
        A, B = (left.conj().T @ rows.inner(Z_Q, block) for block in (dynamics.apply(Z_P), factors.B))
        small = Dynamics(A @ right, None, dynamics.discrete)
        return cls(small, B, factors.C @ Z_P @ right, values[kept], factors, left, right)

    @property
    def shortfalls(self) -> list[str]:
        return self.factors.shortfalls

    @property
    def status(self) -> Status:
        return self.factors.status

    @property
    def hidden(self) -> float:
        """About the most that a state which the factors lack adds to the response: a residual holds its square."""
        return self.factors.size * max(self.factors.residual, EPSILON) ** 0.5

    def projections(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """V and W in the caller's coordinates: the truncation is (Wᴴ A V, Wᴴ B, C V), and Wᴴ E V = I."""
        factors = self.factors
        V, W = factors.Z_P @ self.right[:, :order], factors.Z_Q @ self.left[:, :order]
        if factors.back.ndim == 1:
            return factors.back[:, None] * V, factors.into[:, None] * W
        return factors.back @ V, factors.into.conj().T @ W

    def h2_norm(self) -> tuple[float, float]:
        """The H2 norm and its error. Each factor gives it, and so does this model; they differ where it cancels."""
        factors = self.factors
        own = np.sqrt(abs(np.vdot(self.C, self.C @ self._own_gramians[0])))
        least, middle, most = sorted([own, norm(factors.C @ factors.Z_P), norm(factors.B.conj().T @ factors.Z_Q)])
        rounding = EPSILON * norm(np.abs(factors.C) @ factors.by_state[0])
        return float(middle), float(most - least + rounding)

    @cached_property
    def errors(self) -> np.ndarray:
        """Of each value: how far this small system's own Gramians are from it."""
        return self._distances(self._own_gramians)

    def imbalance(self, order: int) -> float:
        """The sum of the same for a truncation. Between two equal values it can leave a pole that is all rounding."""
        if self.dynamics.discrete or order == len(self.values):
            return 0.0  # in discrete time no truncation is balanced, and none loses its distance from the edge
        leading = Dynamics(self.dynamics.A[:order, :order], None, False)
        gramians = _gramian(leading, self.B[:order]), _gramian(leading.T, self.C[:, :order].T)
        return float(self._distances(gramians).sum())

    @cached_property
    def _own_gramians(self) -> tuple[np.ndarray, np.ndarray]:
        return _gramian(self.dynamics, self.B), _gramian(self.dynamics.T, self.C.T)

    def _distances(self, gramians: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        values = self.values[: len(gramians[0])]
        return np.minimum(sum(np.abs(gramian.diagonal() - values) for gramian in gramians) / 2, values)

    @property
    def rough(self) -> bool:
        leading = self.values > LEADING * self.values[:1]
        return bool(np.any(self.errors[leading] > LEADING_ERROR * self.values[leading]))


def balance(
    dynamics: Dynamics, B: Block, C: Block, options: Mapping[str, object], known: tuple[Result, ...] = ()
) -> Balanced:
    """By Hammarling's method if the system is small, or the solver finds that its Gramians have no low rank."""
    if not is_small(dynamics, options) and (balanced := _from_low_rank(dynamics, B, C, options, known)):
        return _balanced_again(balanced) if balanced.rough and not balanced.shortfalls else balanced
    begin_stage("both Gramians")
    return _by_hammarling(dynamics, B, C)


def stable_order(A: np.ndarray, discrete: bool) -> int:
    """The largest stable leading block. In exact arithmetic that is A, unless it splits two equal Hankel values."""
    for order in range(len(A), 0, -1):
        poles = np.linalg.eigvals(A[:order, :order])
        if np.all(np.abs(poles) < 1 if discrete else poles.real < 0):
            return order
    return 0


def _by_hammarling(dynamics: Dynamics, B: Block, C: Block) -> Balanced:
    with threads.pool():
        form = stable_form(dynamics, B, C)
        small = form.system
        triangular = Dynamics(small.A, None, dynamics.discrete)
        residual = form.neglected**2
        return Balanced.of(Factors(triangular, small.B, small.C, *form.factors, small.back, small.into, residual, []))


def _balanced_again(rough: Balanced) -> Balanced:
    """A projection has the response to second order in the factors' errors, so its own values beat theirs."""
    A, discrete = rough.dynamics.A, rough.dynamics.discrete
    order = stable_order(A, discrete)
    if order < np.count_nonzero(rough.values > LEADING * rough.values[0]):
        return rough
    try:
        own = _by_hammarling(Dynamics(A[:order, :order], None, discrete), rough.B[:order], rough.C[:, :order])
    except UnstableSystemError:  # a state of noise has a pole on the edge
        return rough
    V, W = own.projections(len(own.values))
    left, right = rough.left[:, :order] @ W, rough.right[:, :order] @ V
    return replace(own, factors=rough.factors, left=left, right=right, earlier_errors=rough.errors.sum())


def _from_low_rank(
    dynamics: Dynamics, B: Block, C: Block, options: Mapping[str, object], known: tuple[Result, ...]
) -> Balanced | None:
    """From the `known` Gramians, or new ones. Others follow while the units or the default rtol are too rough."""
    gramians = known if all(each.converged for each in known) else ()
    scales = None if gramians else dynamics.scales
    solver, may_tighten = GramianSolver(options), options.get("rtol") is None
    into = back = np.ones(len(B))
    converged: Factors | None = None
    for attempt in range(MOST_ROUNDS):
        remaining = attempt + 1 < MOST_ROUNDS
        if scales:
            dynamics, B, C = dynamics.scaled(*scales), scales[0][:, None] * B, C * scales[1]
            into, back = into * scales[0], back * scales[1]
        gramians = gramians or solver.pair(dynamics, B, C, attempt, unless_dense=True)
        if not gramians or any(each.method == "dense" for each in gramians):
            return None
        with threads.pool():
            Z_P, Z_Q = map(square_root, gramians)
            gramians = tuple(map(with_factor, gramians, (Z_P, Z_Q)))  # the bases need not be kept
            residual = max(each.residual for each in gramians)
            status = next((each.status for each in gramians if falls_short(each)), Status.CONVERGED)
            factors = Factors(dynamics, B, C, Z_P, Z_Q, back, into, residual, shortfalls_of(gramians), status, gramians)
            if factors.shortfalls and converged:
                return Balanced.of(converged)  # the round that was to be better has failed
            converged = None if factors.shortfalls else factors
            scales = factors.better_units() if remaining else None
            if not scales:
                balanced = Balanced.of(factors)
                if not (remaining and may_tighten and converged and balanced.rough):
                    break
                solver, may_tighten = GramianSolver(options, TIGHT_RTOL), False
        gramians = ()
    return balanced


def _gramian(dynamics: Dynamics, B: np.ndarray) -> np.ndarray:
    """Of a small system. Its states of noise may be unstable, which `Solver` could refuse."""
    if not len(B):
        return np.zeros((0, 0))
    pencil = dynamics.continuous
    small = SmallPencil(to_dense(pencil.A), None if pencil.E is None else to_dense(pencil.E), False)
    return SmallSylvester(small, None).solve(-B @ B.conj().T)


def _row_sizes(Z: Block) -> np.ndarray:
    return np.sqrt(np.einsum("ik,ik->i", Z, conjugate(Z)).real)
