"""The paper's relations (§2): the trace shortcut, the residual in factored form, and the error that it implies."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from qlbig.api import Solver
from qlbig.descriptor.projected import ProjectedEquation, Projectors
from qlbig.equation import Equation, pencils_of
from qlbig.errors import InputError, NoSolutionError, SingularEquationError
from qlbig.functionals.base import Functional
from qlbig.functionals.linear import Trace
from qlbig.functionals.trace_of_function import LARGEST_EXACT
from qlbig.linsolve.base import Breakdown, SingularShift
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.lowrank import LowRank
from qlbig.matrices.factoring import MAX_RANK, as_factors, factor
from qlbig.matrices.operands import as_matrix, require_shape
from qlbig.matrices.pencil import SAME_TO_ROUNDING, Pencil
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime import threads
from qlbig.runtime.arrays import EPSILON, shape_text
from qlbig.runtime.memory import Budget
from qlbig.runtime.types import Matrix, MatrixLike
from qlbig.solver.planning import DENSE_LIMIT

# The error lies in the residual's smooth part, which can be thousands of times smaller than the rest.
ERROR_RTOL = 1e-5
# The step of the difference quotient that linearises f, relative to X: the cube root of ε suits a central one.
DIFFERENCE_STEP = 1e-5
# A sampled f is an estimate, whose noise a short step would magnify.
SAMPLED_STEP = 0.05
# Solves with A are refined once; a correction above this share of the solution shows that A is singular.
UNRELIABLE = 1e-3


def residual(equation: Equation, X: MatrixLike, descriptor: bool = False) -> LowRank:
    """R = A X F + E X B + f(X) C − D, in factors. X is a `LowRank` or a full matrix.

    With `descriptor`, C and D are projected onto the finite eigenvalues, as they are by that option of `solve`.
    """
    X = _factors(_checked(X, equation), "X")
    equation = Projectors(may_reorder=False).projected(equation) if descriptor else equation
    left, right = pencils_of(equation)
    with threads.pool():
        first = LowRank(left.apply(X.left), right.apply_mass(X.right), X.core, layout=X.layout)
        second = LowRank(left.apply_mass(X.left), right.apply(X.right), X.core, layout=X.layout)
        return sum((f(X) * _factors(C, "C") for f, C in equation.terms), first + second - _factors(equation.D, "D"))


def error_estimate(equation: Equation, X: MatrixLike, **options: Any) -> LowRank:
    """X − X* for the nearest solution X*, to a few digits, from E = L⁻¹(R) + f(E) N; a nonlinear f is linearised at X.

    Where f is sampled, R and so the estimate carry its sampling error.

    Args:
        equation: The equation.
        X: An approximate solution: a `LowRank` or a full matrix.
        **options: For the rough solves; see `Options`. `rtol` is 1e-5 by default.
    """
    X = _factors(_checked(X, equation), "X")
    solver = Solver(**{"rtol": ERROR_RTOL} | options)
    posed = Projectors(may_reorder=False).projected(equation) if options.get("descriptor") else equation

    def inverse(source: Any) -> LowRank:
        return solver.solve(replace(equation, C=None, D=source)).X

    error = inverse(residual(posed, X).compress(ERROR_RTOL**2))
    if isinstance(posed, ProjectedEquation):
        error = (error + posed.infinite_part(X)).compress(1e-10)
    if not equation.terms:
        return error
    directions = [-inverse(C) for _, C in equation.terms]
    table = np.array([[_slope(f, X, direction) for direction in (error, *directions)] for f, _ in equation.terms])
    try:
        weights = np.linalg.solve(np.eye(len(table)) - table[:, 1:], table[:, 0])
    except np.linalg.LinAlgError:
        raise NoSolutionError("f(N) = 1, so there is no single solution to measure the error from") from None
    return sum((weight * direction for weight, direction in zip(weights, directions, strict=True)), error).compress(
        1e-10
    )


def solution_trace(equation: Equation, **options: Any) -> complex:
    """trace(X) = trace(A⁻¹ D) / (2 + trace(A⁻¹ C)) for B = A and f = trace(X), from solves with A alone.

    Args:
        equation: One with B = A, f = trace(X) and no mass matrix.
        **options: `linear_solver` and `max_memory` apply.
    """
    settings = Options.from_keywords(options)
    pencil = Pencil(equation.A, None)
    plain = all(isinstance(f, Trace) and f.H is None for f, _ in equation.terms)
    if (
        not plain
        or equation.mass is not None
        or not pencil.distance(Pencil(equation.B, None), conjugated=False) <= SAME_TO_ROUNDING
    ):
        raise InputError(
            "solution_trace needs B = A, f = trace(X) and no mass matrix; otherwise take solve(…).X.trace()"
        )
    data = [_factors(equation.D, "D"), *(_factors(C, "C") for _, C in equation.terms)]
    with threads.pool():
        room = Budget.now(settings.max_memory).room
        solver = ShiftedSolver.of(pencil, settings.linear_solver, room=room)
        traces, doubts = np.array([_trace_of_solution(solver, matrix) for matrix in data]).T
    denominator, doubt = 2 + traces[1:].sum(), abs(doubts[1:].sum()) + 4 * EPSILON
    if abs(denominator) <= doubt:
        if abs(traces[0]) <= abs(doubts[0]):
            raise InputError("trace(A⁻¹ C) = −2 and trace(A⁻¹ D) = 0, so every value is the trace of some solution")
        raise NoSolutionError(
            f"the equation has no solution: trace(A⁻¹ C) = −2 to within {doubt:.1e}, and trace(A⁻¹ D) ≠ 0"
        )
    return (traces[0] / denominator).item()


def _trace_of_solution(solver: ShiftedSolver, matrix: LowRank) -> tuple[Any, float]:
    """trace(A⁻¹ matrix), and how uncertain it is."""

    def inverse(block: np.ndarray) -> np.ndarray:
        sizes = solver.pencil.rows.norms(block)
        sizes[sizes == 0] = 1
        try:
            return solver.solve(0.0, block / sizes, 1e-8) * sizes
        except Breakdown:
            raise InputError("multigrid does not converge on A, and its factors do not fit into memory") from None

    if not matrix.rank:
        return 0.0, 0.0
    try:
        solution = inverse(matrix.left)
        correction = inverse(matrix.left - solver.pencil.apply(solution))
    except SingularShift:
        solution = correction = np.full(matrix.left.shape, np.nan)
    rows = solver.pencil.rows
    if not np.all(rows.norms(correction) <= UNRELIABLE * rows.norms(solution)):
        raise SingularEquationError("the equation is singular: A and −B = −A share the eigenvalue 0")
    terms, changes = (rows.dot(block, matrix.right) * matrix.core for block in (solution, correction))
    return terms.sum() + changes.sum(), abs(changes.sum()) + 32 * EPSILON * np.abs(terms).sum()


def _slope(f: Functional, X: LowRank, direction: LowRank) -> complex:
    """The derivative of f at X along the direction."""
    size = direction.norm()
    if f.linear or not size:
        return f(direction) if size else 0.0
    sampled = f.scalar_equation(Options()).sampled and X.shape[0] > LARGEST_EXACT
    step = (SAMPLED_STEP if sampled else DIFFERENCE_STEP) * (X.norm() or size) / size
    forward, backward = f(X + step * direction), f(X - step * direction)
    if np.isfinite([forward, backward]).all():
        return (forward - backward) / (2 * step)
    slope = (forward - f(X) if np.isfinite(forward) else f(X) - backward) / step
    if not np.isfinite(slope):
        raise InputError(f"f = {f} has no derivative at this X, so its error cannot be estimated")
    return slope


def _checked(X: MatrixLike, equation: Equation) -> Matrix:
    if isinstance(X, Result):
        raise InputError("X must be a LowRank or a matrix; pass result.X, not the result")
    X = as_matrix(X, "X")
    require_shape(X, equation.shape, "X", "like the equation's")
    return X


def _factors(matrix: Matrix, name: str) -> LowRank:
    if isinstance(matrix, LinearOperator):
        raise InputError(f"{name} is an operator, and has no factors; an implicit result has `residual` and `error`")
    if isinstance(matrix, LowRank) or max(matrix.shape) <= MAX_RANK:
        return as_factors(matrix)
    found = factor(matrix)
    if found is None and max(matrix.shape) > DENSE_LIMIT:
        raise InputError(f"{name} ({shape_text(matrix.shape)}) has a rank above {MAX_RANK} and is too large to be held")
    return found[0] if found else as_factors(matrix)
