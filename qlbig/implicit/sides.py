"""The solvers for A + p E and for B + q F. Where B is A, Aᵀ or Aᴴ, one set of factorisations serves both."""

from __future__ import annotations

from qlbig.linsolve.base import Backend
from qlbig.linsolve.choice import bytes_for, choose_backend, direct_backend
from qlbig.linsolve.custom import Factory
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.linsolve.superlu import SuperLU
from qlbig.matrices.balancing import scales_for
from qlbig.matrices.pencil import SAME_TO_ROUNDING, Pencil

# A typical run, for choosing the back end: its solves for one column, and its shifts if memory is no object, or is.
SOLVES, SHIFTS, FEWEST_SHIFTS = 4000, 12, 3


def sides_of(
    left: Pencil, right: Pencil, linear_solver: str | Factory, room: float
) -> tuple[ShiftedSolver, ShiftedSolver]:
    """For (A, E) and (B, F), from the pencils (A, E) and (Bᵀ, Fᵀ). They work in the caller's units."""
    first = _solver(left, linear_solver, room)
    if left.distance(right, conjugated=False) <= SAME_TO_ROUNDING:
        return first, first.T
    if left.distance(right, conjugated=True) <= SAME_TO_ROUNDING:
        return first, first.T.conj()
    if left.distance(right.T, conjugated=False) <= SAME_TO_ROUNDING:
        return first, first
    first.allow(room / 2)
    return first, _solver(right, linear_solver, room / 2).T


def _solver(pencil: Pencil, linear_solver: str | Factory, room: float) -> ShiftedSolver:
    scales = scales_for(pencil.matrix, pencil.mass) if pencil.sparse and not callable(linear_solver) else None
    balanced = pencil.scaled(*scales) if scales else pencil
    return ShiftedSolver.of(balanced, linear_solver, SHIFTS, room, choose=_for_many_solves).in_units_of(pencil)


def _for_many_solves(pencil: Pencil, linear_solver: str | Factory, columns: int, room: float) -> Backend:
    """Solves far outnumber those of a projection, so "auto" takes the quickest factors that fit."""
    if linear_solver == "auto" and pencil.sparse:
        direct = [each for each in (direct_backend(pencil), SuperLU(pencil)) if not each.too_large]
        if fitting := [each for each in direct if bytes_for(each.costs(), FEWEST_SHIFTS) <= room]:
            return min(fitting, key=lambda each: SHIFTS * each.costs().setup + SOLVES * each.costs().column)
    return choose_backend(pencil, linear_solver, columns, room)
