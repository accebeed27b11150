"""Following a plan, with whatever an earlier solve has left that still serves."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

from qlbig.descriptor.projected import ProjectedEquation, Projectors
from qlbig.equation import Equation, pencils_of
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import rows_of, to_dense, with_matrices
from qlbig.matrices.pencil import Pencil
from qlbig.options import Options
from qlbig.result import Result
from qlbig.solver.fallbacks import Failure, fallbacks
from qlbig.solver.implicit import ImplicitPlan, ImplicitRun
from qlbig.solver.loop import Hook, Run
from qlbig.solver.planning import Earlier, Plan, make_plan
from qlbig.solver.plans import AdiPlan, DensePlan, LowRankPlan, ProjectionPlan
from qlbig.spaces.adi.space import Adi
from qlbig.spaces.base import Space
from qlbig.spaces.dense import DenseSpace
from qlbig.spaces.krylov.projection import Projection
from qlbig.spaces.operator import SylvesterOperator
from qlbig.status import Status


class Driver:
    """Keeps factorisations while the pencils stay the same, and `space` while the data keeps its range.

    Without `compress`, the caller wants only factors of M, so ADI leaves X as it has built it.
    """

    def __init__(self, options: Options, compress: bool = True) -> None:
        self.options, self._compress = options, compress
        self.space: Space | None = None
        self._operator: SylvesterOperator | None = None
        self._implicit: ImplicitPlan | None = None
        self._matrices: tuple[object, ...] = ()
        # The caller's own solver may have been made for the rows as they are.
        self._projectors = Projectors(may_reorder=not callable(options.linear_solver))

    def results(
        self, equation: Equation, every: bool, started: float, hooks: Sequence[Hook], resumed: str = ""
    ) -> list[Result]:
        """`resumed` is the method whose state a hook will put back."""
        if resumed:
            self.space = None
        if self.options.descriptor:
            equation = self._projectors.to_solve(equation)
        plan = self.plan(equation, resumed)
        if isinstance(plan, ImplicitPlan):
            return ImplicitRun(plan, started, [hook.shown for hook in hooks]).results(every)
        if isinstance(plan, DensePlan) and rows_of(equation.A).split:
            whole = _whole(equation)  # the dense method is for small problems, which every rank can solve in full
            results = Run(whole, self.options, DenseSpace(whole), started, hooks).results(every)
            return [_own_rows(result, equation) for result in results]
        results = self._with_fallbacks(plan, Run(equation, self.options, self._space(plan), started, hooks), every)
        if isinstance(equation, ProjectedEquation):
            results = [equation.verified(result, self.options.sigma_rtol) for result in results]
        return [replace(result, seconds=time.perf_counter() - started) for result in results]

    def plan(self, equation: Equation, resumed: str = "") -> Plan:
        """A plan that takes over the factorisations of the last solve, if they serve."""
        transposed = self._forget_other_pencils(equation)
        earlier = Earlier(self._operator, self.space if isinstance(self.space, Projection | Adi) else None, resumed)
        plan = make_plan(equation, self.options, earlier, self._compress)
        if isinstance(plan, ImplicitPlan):
            plan.inherit(self._implicit or plan)
            self._implicit = plan
        elif isinstance(plan, LowRankPlan):
            if transposed:
                plan.operator.inherit(transposed)
            self._operator = plan.operator
        return plan

    def _space(self, plan: DensePlan | ProjectionPlan | AdiPlan) -> Space:
        """The kept space is given up: a run that an exception ends leaves it half changed."""
        kept, self.space = self.space, None
        if isinstance(plan, LowRankPlan):
            plan.operator.least_masses(plan.budget.room)
        if not plan.can_use(kept):
            kept = None  # the old bases go before new ones come
        return plan.space(kept)

    def _with_fallbacks(self, plan: Plan, run: Run, every: bool) -> list[Result]:
        results = run.results(every)
        if isinstance(plan, LowRankPlan) and isinstance(run.space, Projection | Adi) and _has_failed(results, run, 0):
            for start, good_enough in fallbacks(Failure(plan, run.space)):
                if _has_failed(results, run, good_enough):
                    run = Run(run.equation, run.options, start(), run.started, run.hooks, run.record.steps)
                    run.space.linear_seconds += results[0].linear_seconds
                    results = min(run.results(every), results, key=_badness)
        self.space = run.space
        return results

    def _forget_other_pencils(self, equation: Equation) -> SylvesterOperator | None:
        """Returns the forgotten operator if it is the new one's transpose, as its factorisations still serve."""
        matrices = (equation.A, equation.B, *(equation.mass if isinstance(equation.mass, tuple) else [equation.mass]))
        sides = self._operator.pencils if self._operator else getattr(self.space, "given", ())
        known = [side.original for side in sides or getattr(self._implicit, "pencils", ())]
        transposed = None
        in_doubt = list(map(id, matrices)) != list(map(id, self._matrices)) or any(side.borrowed for side in known)
        if known and in_doubt and not all(map(Pencil.equals, known, pencils_of(equation))):
            transposed = self._operator if _are_transposed(known, pencils_of(equation)) else None
            self._operator = self.space = self._implicit = None
        self._matrices = matrices
        return transposed


def _has_failed(results: list[Result], run: Run, good_enough: float) -> bool:
    def is_rough(result: Result) -> bool:
        if result.residual > run.options.rtol:
            return result.residual > good_enough
        return run.shortfall > 1

    return any(result.status is Status.STAGNATED and is_rough(result) for result in results)


def _are_transposed(known: Sequence[Pencil], pencils: Sequence[Pencil]) -> bool:
    return all(old.sparse and new.sparse and new.equals(old.T) for old, new in zip(known, pencils, strict=True))


def _badness(results: list[Result]) -> tuple[bool, float, float]:
    return max(((not each.converged, min(each.error, 1), each.residual) for each in results), default=(False, 0, 0))


def _whole(equation: Equation) -> Equation:
    f = [with_matrices(f, lambda matrix, name: to_dense(matrix)) for f, _ in equation.terms]
    C = [to_dense(C) for _, C in equation.terms]
    matrices = equation.A, equation.B, equation.D, equation.E, equation.F
    A, B, D, E, F = (None if matrix is None else to_dense(matrix) for matrix in matrices)
    terms = (C, f) if equation.several_terms else (C[0], f[0]) if C else (None, equation.f)
    return Equation(A, B, terms[0], D, terms[1], None if equation.mass is None else (E, F))


def _own_rows(result: Result, equation: Equation) -> Result:
    rows, columns = layout = rows_of(equation.A), rows_of(equation.B)

    def own(X: LowRank) -> LowRank:
        return LowRank(X.left[rows.start : rows.stop], X.right[columns.start : columns.stop], X.core, layout=layout)

    N = list(map(own, result.N)) if equation.several_terms else own(result.N)
    return replace(result, X=own(result.X), M=own(result.M), N=N)
