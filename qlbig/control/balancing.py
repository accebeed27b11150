"""The square-root method: Hankel values and a balanced realisation from the SVD of Z_Qᴴ E Z_P."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlbig.control.adi import adi_factors
from qlbig.control.dynamics import Dynamics
from qlbig.control.gramians import GramianSolver, shortfalls_of, square_root
from qlbig.lowrank import conjugate
from qlbig.matrices.operands import to_dense
from qlbig.matrices.sylvester import SmallPencil, SmallSylvester
from qlbig.result import Result
from qlbig.runtime import threads
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import Rows, norm
from qlbig.runtime.types import Block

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
# The values that are lost altogether add up to at most this multiple of the errors of those found; on random
# nonnormal systems the multiple reaches 10.
LOST_VALUES = 20.0
# Rounding in a stiff A moves the response by about this share, which shows where the bound is attained.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Balanced:
    """The states that stand clear of rounding, in coordinates where both Gramians are diag(values), and E is I.

    Attributes:
        size: ‖Z_P‖ ‖Eᴴ Z_Q‖, to which rounding in the values is proportional.
        shortfalls: Why Gramians that all this comes from have not converged.
    """

    dynamics: Dynamics
    B: np.ndarray
    C: np.ndarray
    values: np.ndarray
    size: float
    shortfalls: list[str]

    @cached_property
    def errors(self) -> np.ndarray:
        """Of each value: how far this small system's own Gramians are from it."""
        if not len(self.values):
            return self.values
        sides = (self.dynamics, self.B), (self.dynamics.T, self.C.T)
        return np.minimum(sum(np.abs(_gramian(*side).diagonal() - self.values) for side in sides) / 2, self.values)

    @property
    def rough(self) -> bool:
        leading = self.values > LEADING * self.values[:1]
        return bool(np.any(self.errors[leading] > LEADING_ERROR * self.values[leading]))

    @property
    def bounds(self) -> np.ndarray:
        """For each order from 0 on, twice the sum of the values left out, those that are lost included."""
        lost = LOST_VALUES * (self.errors.sum() + ROUNDING * self.size)
        return 2 * np.cumsum(np.append(self.values, lost)[::-1])[::-1]


def balance(
    dynamics: Dynamics, B: Block, C: Block, options: Mapping[str, object], known: tuple[Result, ...] = ()
) -> Balanced:
    """From the `known` Gramians, or new ones. Others follow while the units or the default rtol are too rough."""
    gramians = known if all(each.converged for each in known) else ()
    factors = None if gramians else adi_factors(dynamics, [B, C.conj().T], options)
    scales = None if gramians or factors else dynamics.scales
    solver, may_tighten = GramianSolver(options), options.get("rtol") is None
    for attempt in range(MOST_ROUNDS):
        remaining = attempt + 1 < MOST_ROUNDS
        if scales:
            dynamics, B, C = dynamics.scaled(*scales), scales[0][:, None] * B, C * scales[1]
        gramians = () if factors else gramians or solver.pair(dynamics, B, C, attempt)
        with threads.pool():
            Z_P, Z_Q = factors or map(square_root, gramians)
            by_state = _row_sizes(Z_P), _row_sizes(dynamics.T.weigh(conjugate(Z_Q)))
            by_row = _row_sizes(Z_Q), _row_sizes(dynamics.weigh(Z_P))
            if remaining and any(norm(p) * norm(q) > WORST_UNITS * (p @ q) for p, q in (by_state, by_row)):
                states = _units(*by_state)
                scales = 1 / states if dynamics.E is None else _units(*by_row), states
            else:
                size = norm(by_state[0]) * norm(by_state[1])
                balanced = _realisation(dynamics, B, C, Z_P, Z_Q, size, shortfalls_of(gramians))
                improvable = may_tighten and all(each.converged and each.method != "dense" for each in gramians)
                if not (remaining and improvable and balanced.rough):
                    break
                solver, may_tighten, scales = GramianSolver(options, TIGHT_RTOL), False, None
        factors, gramians = None, ()
    return balanced


def _realisation(
    dynamics: Dynamics, B: Block, C: Block, Z_P: Block, Z_Q: Block, size: float, shortfalls: list[str]
) -> Balanced:
    rows = Rows(len(B))
    U, values, Vh = np.linalg.svd(rows.inner(Z_Q, dynamics.weigh(Z_P)), full_matrices=False)
    kept = values > len(values) * EPSILON * size
    left, right = (vectors[:, kept] / np.sqrt(values[kept]) for vectors in (U, Vh.conj().T))
    A, B = (left.conj().T @ rows.inner(Z_Q, block) for block in (dynamics.apply(Z_P), B))
    return Balanced(Dynamics(A @ right, None, dynamics.discrete), B, C @ Z_P @ right, values[kept], size, shortfalls)


def _gramian(dynamics: Dynamics, B: np.ndarray) -> np.ndarray:
    """Of a small system. Its states of noise may be unstable, which `Solver` could refuse."""
    pencil = dynamics.continuous
    small = SmallPencil(to_dense(pencil.A), None if pencil.E is None else to_dense(pencil.E), False)
    return SmallSylvester(small, None).solve(-B @ B.conj().T)


def _row_sizes(Z: Block) -> np.ndarray:
    return np.sqrt(np.einsum("ik,ik->i", Z, conjugate(Z)).real)


def _units(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The powers of two t that bring first / t and second · t together."""
    first, second = (np.log2(np.maximum(sizes, SMALLEST_ROW * sizes.max())) for sizes in (first, second))
    return np.exp2(np.round((first - second) / 2))
