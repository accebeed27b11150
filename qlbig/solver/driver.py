"""Following a plan, with whatever an earlier solve has left that still serves."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from qlbig.descriptor.dense import FiniteSpace
from qlbig.descriptor.projected import ProjectedEquation, Projectors
from qlbig.equation import Equation, pencils_of
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import rows_of, to_dense, with_matrices
from qlbig.matrices.pencil import Pencil
from qlbig.options import Options
from qlbig.result import Result
from qlbig.solver.implicit import ImplicitPlan, ImplicitRun
from qlbig.solver.loop import TRUSTED_RESIDUAL, Hook, Run
from qlbig.solver.planning import Plan, dense_is_possible, make_plan
from qlbig.spaces.adi.space import Adi
from qlbig.spaces.base import Space
from qlbig.spaces.dense import DenseSpace
from qlbig.spaces.krylov.projection import LARGE_PROJECTION, Projection
from qlbig.spaces.operator import SylvesterOperator
from qlbig.status import Status

# Well-conditioned equations can be solved this far, by any method.
NEAR_ROUNDING = 1e-10
# Where rounding would stop a projection above this and rtol, ADI is tried first: its columns are never mixed.
HOPELESS_ROUNDING = 1e-8


class Driver:
    """Keeps factorisations while the pencils stay the same, and `space` while the data keeps its range."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.space: Space | None = None
        self._operator: SylvesterOperator | None = None
        self._implicit: ImplicitPlan | None = None
        self._matrices: tuple[object, ...] = ()
        # The caller's own solver may have been made for the rows as they are.
        self._projectors = Projectors(may_reorder=not callable(options.linear_solver))

    def results(self, equation: Equation, every: bool, started: float, hooks: Sequence[Hook]) -> list[Result]:
        if self.options.descriptor:
            equation = self._projectors.to_solve(equation)
        transposed = self._forget_other_pencils(equation)
        holder = self.space if isinstance(self.space, Projection) else self._operator
        held, holder = holder.bytes if holder else 0, None
        plan = make_plan(equation, self.options, self._operator, held)
        if transposed and plan.operator:
            plan.operator.inherit(transposed)
        del transposed
        if plan.implicit:
            plan.implicit.inherit(self._implicit or plan.implicit)
            self._implicit = plan.implicit
            return ImplicitRun(plan.implicit, started, [hook.shown for hook in hooks]).results(every)
        if plan.method == "dense" and rows_of(equation.A).split:
            whole = _whole(equation)  # the dense method is for small problems, which every rank can solve in full
            results = Run(whole, self.options, DenseSpace(whole), started, hooks).results(every)
            return [_own_rows(result, equation) for result in results]
        # A run that an exception ends leaves its space half changed, so it is kept only after a whole one.
        space, self.space = self._space_for(plan), None
        run = Run(equation, self.options, space, started, hooks)
        results = run.results(every)
        for make, good_enough in self._second_tries(plan, space):
            if any(self._has_failed(result, run, good_enough) for result in results):
                run = Run(equation, self.options, make(), started, hooks, run.history)
                run.space.linear_seconds = results[0].linear_seconds
                results = min(run.results(every), results, key=_badness)
        self.space = None if isinstance(run.space, Adi) else run.space
        if isinstance(equation, ProjectedEquation):
            results = [equation.verified(result, self.options.sigma_rtol) for result in results]
        return [replace(result, seconds=time.perf_counter() - started) for result in results]

    def _second_tries(self, plan: Plan, space: Space) -> list[tuple[Callable[[], Space], float]]:
        """What may succeed where a projection has failed, each with the residual below which it is not worth trying."""
        operator, sources = plan.operator, plan.sources
        if not operator or not sources or not isinstance(space, Projection):
            return []
        budget = replace(plan.budget, baseline=plan.budget.baseline + space.bytes - operator.bytes)
        tries: list[tuple[Callable[[], Space], float]] = []
        if operator.any_shift:
            tries.append((lambda: Adi(operator, sources, budget), NEAR_ROUNDING))
        if space.rounding:
            space.max_rounding = math.inf
            tries.append((lambda: space, space.rounding))
        # Bases that span everything have made any method a dense one already.
        is_whole = space.sizes == plan.equation.shape and not operator.layout[0].split
        if plan.dense_beyond < math.inf or (is_whole and dense_is_possible(plan.equation, budget)):
            outgrown = is_whole or space.dimension > plan.dense_beyond
            dense = (lambda: _dense_space(plan.equation)), NEAR_ROUNDING if outgrown else TRUSTED_RESIDUAL
            # Where only the bound on the error has failed, X has low rank, and ADI beats a large dense solve.
            low_rank = space.dimension > LARGE_PROJECTION and space.ansatz().residual <= self.options.rtol
            tries.insert(0 if outgrown and not low_rank else len(tries), dense)
        return tries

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

    def _space_for(self, plan: Plan) -> Space:
        if not plan.operator or not plan.sources:
            if not isinstance(self.space, DenseSpace | FiniteSpace):
                return _dense_space(plan.equation)
            self.space.pose(plan.equation)
            return self.space
        self._operator = plan.operator
        plan.operator.least_masses(plan.budget.room)
        if isinstance(self.space, Projection) and self.space.serves(plan.sources):
            self.space.pose(plan.sources, plan.budget)
        else:
            self.space = None  # the old bases go before the new ones come
            self.space = Projection(plan.operator, plan.sources, plan.budget)
        self.space.max_dimension = plan.dense_beyond
        self.space.max_rounding = max(self.options.rtol, HOPELESS_ROUNDING) if plan.operator.any_shift else math.inf
        return self.space

    def _has_failed(self, result: Result, run: Run, good_enough: float) -> bool:
        rough = result.residual > good_enough if result.residual > self.options.rtol else run.shortfall > 1
        return result.status is Status.STAGNATED and rough


def _are_transposed(known: Sequence[Pencil], pencils: Sequence[Pencil]) -> bool:
    return all(old.sparse and new.sparse and new.equals(old.T) for old, new in zip(known, pencils, strict=True))


def _dense_space(equation: Equation) -> Space:
    return FiniteSpace(equation) if isinstance(equation, ProjectedEquation) else DenseSpace(equation)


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
