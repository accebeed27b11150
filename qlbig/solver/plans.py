"""How each method will solve an equation, and what that is expected to need. Making a plan solves nothing."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from qlbig.descriptor.dense import FiniteSpace, basis_bytes
from qlbig.descriptor.projected import ProjectedEquation, finite_shape
from qlbig.equation import Equation
from qlbig.linsolve.choice import bytes_for
from qlbig.runtime.memory import ALLOCATOR_SLACK, RESERVE, Budget
from qlbig.spaces.adi.space import Adi
from qlbig.spaces.adi.work import expected_run
from qlbig.spaces.base import Space
from qlbig.spaces.dense import DenseSpace, dense_bytes
from qlbig.spaces.krylov.projection import Projection
from qlbig.spaces.operator import MANY_POLES, SylvesterOperator
from qlbig.spaces.sources import Sources

# Up to this size the dense path takes minutes at most, and serves what the low-rank one cannot.
DENSE_LIMIT = 4000
# X's factors take about this share of a basis and its workspace.
FACTOR_SHARE = 0.6
# Where rounding would stop a projection above this and rtol, ADI is tried first: its columns are never mixed.
HOPELESS_ROUNDING = 1e-8


@dataclass(frozen=True)
class DensePlan:
    equation: Equation
    budget: Budget

    method = "dense"
    linear_solver = ""

    @property
    def memory(self) -> int:
        """The process's expected peak, in bytes."""
        return (
            self.budget.baseline + dense_bytes(self.equation, finite_shape(self.equation)) + basis_bytes(self.equation)
        )

    @property
    def is_possible(self) -> bool:
        return max(finite_shape(self.equation)) <= DENSE_LIMIT and self.memory <= self.budget.limit

    def can_use(self, kept: Space | None) -> bool:
        """Whether the space of an earlier solve with the same pencils serves this one."""
        return isinstance(kept, DenseSpace | FiniteSpace)

    def space(self, kept: Space | None = None) -> Space:
        if isinstance(kept, DenseSpace | FiniteSpace):
            kept.pose(self.equation)
            return kept
        return FiniteSpace(self.equation) if isinstance(self.equation, ProjectedEquation) else DenseSpace(self.equation)


@dataclass(frozen=True)
class LowRankPlan(ABC):
    """
    Attributes:
        operator: The pencils, with their solvers.
        sources: The data, in factors.
        may_turn_dense: Whether the dense method may take over if this one gets nowhere.
        compress: Whether the caller wants X compressed, and not just ADI's factors.
    """

    equation: Equation
    budget: Budget
    operator: SylvesterOperator
    sources: Sources
    may_turn_dense: bool
    compress: bool

    @property
    def linear_solver(self) -> str:
        return self.operator.linear_solver

    @property
    def memory(self) -> int:
        """The process's expected peak, in bytes. Where memory is short, the solvers are freed before X is formed."""
        solvers, columns, factors = self._bytes()
        during = self.budget.baseline + RESERVE + ALLOCATOR_SLACK + solvers + columns
        return max(during, min(during + factors, self.budget.limit))

    @abstractmethod
    def _bytes(self) -> tuple[int, int, int]:
        """Those of the solvers, of the columns with their workspace, and of X's factors."""


class ProjectionPlan(LowRankPlan):
    @property
    def method(self) -> str:
        return self.operator.method

    def can_use(self, kept: Space | None) -> bool:
        return isinstance(kept, Projection) and kept.serves(self.sources)

    def space(self, kept: Space | None = None) -> Projection:
        if isinstance(kept, Projection):
            kept.pose(self.sources, self.budget)
        space = kept if isinstance(kept, Projection) else Projection(self.operator, self.sources, self.budget)
        space.max_dimension = max(finite_shape(self.equation)) / 3 if self.may_turn_dense else math.inf
        space.max_rounding = max(self.operator.options.rtol, HOPELESS_ROUNDING) if self.operator.any_shift else math.inf
        return space

    def _bytes(self) -> tuple[int, int, int]:
        operator, width = self.operator, max(self.sources.rank, 1)
        solvers = columns = factors = 0
        for index, (solver, poles) in enumerate(zip(operator.solvers, operator.poles, strict=True)):
            held, fresh = (2, MANY_POLES) if solver.backend.iterative else (len(poles.active),) * 2
            solvers += bytes_for(solver.backend.costs(), held)
            columns += operator.basis_bytes(index, width, fresh)
            factors += int(FACTOR_SHARE * operator.basis_bytes(index, width))
        return solvers, columns, factors


class AdiPlan(LowRankPlan):
    method = "adi"

    def can_use(self, kept: Space | None) -> bool:
        return isinstance(kept, Adi) and self.sources.has_stacks_of(kept.sources, self.operator.layout)

    def space(self, kept: Space | None = None, careful: bool = False) -> Adi:
        if isinstance(kept, Adi):
            kept.pose(self.sources, self.budget)
            return kept
        return Adi(self.operator, self.sources, self.budget, careful, self.compress)

    def _bytes(self) -> tuple[int, int, int]:
        work, shifts, steps = expected_run(self.operator, self.sources, self.budget.room)
        columns = work.bytes(steps)
        solvers = work.solver_bytes(shifts)
        if columns + solvers > self.budget.room:  # then each step prepares its shift anew
            solvers = work.solver_bytes(1)
        return solvers, columns, int(FACTOR_SHARE * columns)
