"""Following a plan, with whatever an earlier solve has left that still serves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from qlbig.equation import Equation, pencils_of
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import rows_of, to_dense, with_matrices
from qlbig.matrices.pencil import Pencil
from qlbig.options import Options
from qlbig.result import Result
from qlbig.solver.loop import TRUSTED_RESIDUAL, Hook, Run
from qlbig.solver.planning import Plan, make_plan
from qlbig.spaces.base import Space
from qlbig.spaces.dense import DenseSpace
from qlbig.spaces.krylov.operator import SylvesterOperator
from qlbig.spaces.krylov.projection import Projection
from qlbig.status import Status


class Driver:
    """Keeps factorisations while the pencils stay the same, and `space` while the data keeps its range."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.space: Space | None = None
        self._operator: SylvesterOperator | None = None
        self._matrices: tuple[object, ...] = ()

    def results(self, equation: Equation, every: bool, started: float, hooks: Sequence[Hook]) -> list[Result]:
        self._forget_other_pencils(equation)
        holder = self.space if isinstance(self.space, Projection) else self._operator
        held, holder = holder.bytes if holder else 0, None
        plan = make_plan(equation, self.options, self._operator, held)
        if plan.method == "dense" and rows_of(equation.A).split:
            whole = _whole(equation)  # the dense method is for small problems, which every rank can solve in full
            results = Run(whole, self.options, DenseSpace(whole), started, hooks).results(every)
            return [_own_rows(result, equation) for result in results]
        # A run that an exception ends leaves its space half changed, so it is kept only after a whole one.
        space, self.space = self._space_for(plan), None
        run = Run(equation, self.options, space, started, hooks)
        results = run.results(every)
        if plan.dense_beyond < math.inf and any(self._has_failed(result, space, plan) for result in results):
            space = DenseSpace(equation)
            results = Run(equation, self.options, space, started, hooks, run.history).results(every)
        self.space = space
        return results

    def _forget_other_pencils(self, equation: Equation) -> None:
        matrices = (equation.A, equation.B, *(equation.mass if isinstance(equation.mass, tuple) else [equation.mass]))
        known = self._operator.pencils if self._operator else getattr(self.space, "pencils", ())
        in_doubt = list(map(id, matrices)) != list(map(id, self._matrices)) or any(side.borrowed for side in known)
        if known and in_doubt and not all(map(Pencil.equals, known, pencils_of(equation))):
            self._operator = self.space = None
        self._matrices = matrices

    def _space_for(self, plan: Plan) -> Space:
        if not plan.operator or not plan.sources:
            if not isinstance(self.space, DenseSpace):
                return DenseSpace(plan.equation)
            self.space.pose(plan.equation)
            return self.space
        self._operator = plan.operator
        if isinstance(self.space, Projection) and self.space.serves(plan.sources):
            self.space.pose(plan.sources, plan.budget)
        else:
            self.space = None  # the old bases go before the new ones come
            self.space = Projection(plan.operator, plan.sources, plan.budget)
        self.space.max_dimension = plan.dense_beyond
        return self.space

    def _has_failed(self, result: Result, space: Space, plan: Plan) -> bool:
        """A stall at rounding level is no failure of the projection: the dense method would only meet the same."""
        far = space.dimension > plan.dense_beyond or result.residual > max(self.options.rtol, TRUSTED_RESIDUAL)
        return result.status is Status.STAGNATED and far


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
