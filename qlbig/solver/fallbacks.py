"""What is tried, in turn, when a low-rank method has stagnated."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from qlbig.solver.loop import TRUSTED_RESIDUAL
from qlbig.solver.plans import AdiPlan, DensePlan, LowRankPlan, ProjectionPlan
from qlbig.spaces.adi.space import Adi
from qlbig.spaces.base import Space
from qlbig.spaces.krylov.projection import LARGE_PROJECTION, Projection

# Well-conditioned equations can be solved this far, by any method.
NEAR_ROUNDING = 1e-10


@dataclass(frozen=True)
class Failure:
    """The first method's plan, and the space in which it has stagnated."""

    plan: LowRankPlan
    space: Projection | Adi

    @cached_property
    def plan_beside(self) -> LowRankPlan:
        """With the memory that the first space leaves. The solvers are shared."""
        plan = self.plan
        held = self.space.bytes - plan.operator.bytes
        return replace(plan, budget=replace(plan.budget, baseline=plan.budget.baseline + held))

    @property
    def spans_everything(self) -> bool:
        """Such bases have made any method a dense one already."""
        is_whole = isinstance(self.space, Projection) and self.space.sizes == self.plan.equation.shape
        return is_whole and not self.plan.operator.layout[0].split

    @property
    def may_turn_dense(self) -> bool:
        dense = DensePlan(self.plan.equation, self.plan_beside.budget)
        return self.plan.may_turn_dense or (self.spans_everything and dense.is_possible)

    @property
    def outgrown(self) -> bool:
        """Whether the bases have become too long to save anything."""
        too_long = isinstance(self.space, Projection) and self.space.dimension > self.space.max_dimension
        return self.may_turn_dense and (too_long or self.spans_everything)

    @property
    def lacks_low_rank(self) -> bool:
        """Where only the bound on the error has failed, X has low rank, and ADI beats a large dense solve."""
        residual_holds = self.space.ansatz().residual <= self.plan.operator.options.rtol
        return self.outgrown and not (residual_holds and self.space.dimension > LARGE_PROJECTION)

    @property
    def care_may_help(self) -> bool:
        if isinstance(self.space, Adi):
            return self.space.at_floor and not self.space.careful
        return self.plan.operator.any_shift

    @property
    def rounding(self) -> float:
        """The residual that a projection gave up for, as rounding would leave it; else 0."""
        return self.space.rounding if isinstance(self.space, Projection) else 0.0

    @property
    def adi_was_chosen(self) -> bool:
        return isinstance(self.space, Adi) and self.plan.operator.options.method == "auto"

    def dense(self) -> Space:
        return DensePlan(self.plan.equation, self.plan.budget).space()

    def careful_adi(self) -> Space:
        return AdiPlan(**vars(self.plan_beside)).space(careful=True)

    def projection(self) -> Space:
        """One that goes on whatever rounding may leave."""
        space = self.space if isinstance(self.space, Projection) else ProjectionPlan(**vars(self.plan_beside)).space()
        space.max_rounding, space.linear_seconds = math.inf, 0.0
        return space


def fallbacks(failure: Failure) -> Iterator[tuple[Callable[[], Space], float]]:
    """What to try, each once, with the residual that is too good for the try to be worthwhile."""
    table = [
        (failure.lacks_low_rank, failure.dense, NEAR_ROUNDING),
        (failure.care_may_help, failure.careful_adi, NEAR_ROUNDING),
        (failure.rounding > 0, failure.projection, failure.rounding),
        (failure.adi_was_chosen, failure.projection, TRUSTED_RESIDUAL),
        (failure.outgrown, failure.dense, NEAR_ROUNDING),
        (failure.may_turn_dense, failure.dense, TRUSTED_RESIDUAL),
    ]
    offered = []
    for applies, start, good_enough in table:
        if applies and start not in offered:
            offered.append(start)
            yield start, good_enough
