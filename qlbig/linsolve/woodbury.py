"""Solves with a pencil that has a term of low rank, from solves without it: Woodbury's formula, with refinement."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np

from qlbig.linsolve.base import SingularShift
from qlbig.lowrank import LowRank, PlusLowRank
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.rows import combine
from qlbig.runtime.types import Block

# Woodbury's formula cancels where the update lifts a tiny eigenvalue. Refinement mends that in this many steps, and
# ends when a step gains less than the next factor, or the relative residual is below the last figure.
REFINEMENTS, LEAST_GAIN, ROUNDING = 8, 10.0, 1e-14
# Where the update lifts an eigenvalue 0, refinement leaves more than this backward error. It then works from a shift
# that is moved by one of these shares of a typical eigenvalue; a defective eigenvalue needs the larger ones.
BACKWARD_ERROR, DETOURS = 1e-13, (0.0, 1e-12, 1e-9, 1e-6)


class Woodbury:
    """`solve_plain` takes a shift and a tolerance for each column, and solves without the term."""

    def __init__(self, pencil: Pencil, solve_plain: Callable[[list[complex], Block, np.ndarray], Block]) -> None:
        self._pencil, self._solve_plain = pencil, solve_plain
        self._solved: dict[complex, tuple[Block, np.ndarray]] = {}
        self._detours: dict[complex, float] = {}

    @property
    def bytes(self) -> int:
        return sum(solved.nbytes for solved, _ in self._solved.values())

    def keep(self, shifts: Iterable[complex]) -> list[complex]:
        """Free all other shifts. Returns those that the plain solver is asked for in their place."""
        nearby = self._nearby(shifts)
        self._solved = {shift: solved for shift, solved in self._solved.items() if shift in nearby}
        return nearby

    def solve(self, shifts: list[complex], block: Block, tolerances: np.ndarray) -> Block:
        with suppress(SingularShift):
            solution, errors = self._refined(shifts, block, tolerances)
            if all(error <= 1 or shift in self._detours for shift, error in zip(shifts, errors, strict=True)):
                return solution
        for shift in set(shifts) - self._detours.keys():
            self._choose_detour(shift, float(tolerances.min()))
        return self._refined(shifts, block, tolerances)[0]

    def _nearby(self, shifts: Iterable[complex]) -> list[complex]:
        return [shift + self._detours.get(shift, 0.0) for shift in shifts]

    def _choose_detour(self, shift: complex, tolerance: float) -> None:
        """The least that is accurate for a random column; none if the updated matrix is singular itself."""
        probe = self._pencil.rows.random_signs(0)[:, None]
        for share in DETOURS:
            self._detours[shift] = share * self._sizes[0] / self._sizes[1]
            with suppress(SingularShift):
                if self._refined([shift], probe, np.array([tolerance]))[1].item() <= 1:
                    return
        self._detours[shift] = 0.0

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Of the matrix and of the mass, as a random vector sees them."""
        pencil, probe = self._pencil, self._pencil.rows.random_signs(0)[:, None]
        return pencil.rows.norms(np.hstack([pencil.apply(probe), pencil.apply_mass(probe)])) / pencil.rows.norms(probe)

    def _refined(self, shifts: list[complex], block: Block, tolerances: np.ndarray) -> tuple[Block, np.ndarray]:
        """The solutions, and each one's residual as a multiple of what is acceptable."""
        pencil, values = self._pencil, np.array(shifts)
        nearby = self._nearby(shifts)
        solution = self._by_woodbury(nearby, block, tolerances)
        block_norms = pencil.rows.norms(block)
        goals, residuals = np.maximum(tolerances, ROUNDING) * block_norms, np.zeros(len(shifts))
        columns = np.flatnonzero(np.isfinite(values))
        residuals[columns] = math.inf
        for step in range(REFINEMENTS + 1):
            part = solution[:, columns]
            misfit = block[:, columns] - pencil.apply(part) - pencil.apply_mass(part) * values[columns]
            sizes = pencil.rows.norms(misfit)
            unfinished = (sizes > goals[columns]) & (LEAST_GAIN * sizes < residuals[columns])
            residuals[columns] = sizes
            columns = columns[unfinished]
            if not len(columns) or step == REFINEMENTS:
                break
            own = [nearby[column] for column in columns]
            solution[:, columns] += self._by_woodbury(own, misfit[:, unfinished], tolerances[columns])
        with np.errstate(all="ignore"):
            terms = (self._sizes[0] + np.abs(values) * self._sizes[1]) * pencil.rows.norms(solution)
            rounding = np.minimum(BACKWARD_ERROR * terms, block_norms / LEAST_GAIN**3)
            errors = residuals / np.maximum(LEAST_GAIN * goals, rounding)
        return solution, np.where(residuals == 0, 0, np.nan_to_num(errors, nan=math.inf))

    def _by_woodbury(self, shifts: list[complex], block: Block, tolerances: np.ndarray) -> Block:
        """(S + U Vᵀ)⁻¹ = S⁻¹ − S⁻¹ U (I + Vᵀ S⁻¹ U)⁻¹ Vᵀ S⁻¹."""
        rows = self._pencil.rows
        solution = self._solve_plain(shifts, block, tolerances)
        solution = solution.astype(np.result_type(solution, self._pencil.dtype), copy=False)
        for shift in dict.fromkeys(shifts):
            update = self._update_at(shift)
            if update is None:
                continue
            if shift not in self._solved:
                U = update.left @ update.core
                solved = self._solve_plain([shift] * U.shape[1], U, np.full(U.shape[1], tolerances.min()))
                self._solved[shift] = solved, np.eye(U.shape[1]) + rows.dot(update.right, solved)
            solved, capacitance = self._solved[shift]
            columns = np.flatnonzero(np.array(shifts) == shift)
            try:
                weights = np.linalg.solve(capacitance, rows.dot(update.right, solution[:, columns]))
            except np.linalg.LinAlgError:
                raise SingularShift(f"the updated {self._pencil.names[0]} is singular for s = {shift:.6g}") from None
            solution[:, columns] -= combine(solved, weights)
        return solution

    def _update_at(self, shift: complex) -> LowRank | None:
        """The term of low rank in matrix + shift · mass. The mass has one after a Cayley transform."""
        weights = (1.0, shift) if cmath.isfinite(shift) else (0.0, 1.0)
        pairs = zip(weights, self._pencil.parts, strict=True)
        terms = [weight * part.update for weight, part in pairs if weight and isinstance(part, PlusLowRank)]
        total = sum(terms[1:], terms[0]) if terms else None
        return total if total is not None and total.rank else None
