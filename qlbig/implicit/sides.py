"""Solves with A + p E and with B + q F. Where B is A, Aᵀ or Aᴴ, one set of factorisations serves both."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qlbig.linsolve.base import Backend, Direct, Factors, Solve
from qlbig.linsolve.choice import bytes_for, choose_backend, direct_backend
from qlbig.linsolve.custom import Factory
from qlbig.linsolve.superlu import SuperLU
from qlbig.lowrank import conjugate
from qlbig.matrices.balancing import Scales, scaled_rows, scales_for
from qlbig.matrices.pencil import SAME_TO_ROUNDING, Pencil, by_components, multiply, transposed
from qlbig.runtime import threads
from qlbig.runtime.memory import return_freed_memory
from qlbig.runtime.types import Block, Matrix

# X is only as linear as its solves are exact, so an iteration goes nearly as far as it can.
ITERATIVE_RTOL = 1e-12
# A typical run, for choosing the back end: its solves for one column, and its shifts if memory is no object, or is.
SOLVES, SHIFTS, FEWEST_SHIFTS = 4000, 12, 3


class Shifted:
    """One pencil's prepared shifts, in balanced units. Its back end is chosen late, to fit into `room` bytes."""

    def __init__(self, pencil: Pencil, linear_solver: str | Factory, room: float) -> None:
        self.original, self.linear_solver, self.room = pencil, linear_solver, room
        self.prepared: dict[complex, Solve] = {}

    def __reduce__(self) -> tuple:
        """Factorisations cannot be copied or sent to another process, which makes its own."""
        return Shifted, (self.original, self.linear_solver, self.room)

    @cached_property
    def pencil(self) -> Pencil:
        original = self.original
        scales = (
            None if callable(self.linear_solver) or not original.sparse else scales_for(original.matrix, original.mass)
        )
        return original.scaled(*scales) if scales else original

    @cached_property
    def backend(self) -> Backend:
        """Solves far outnumber those of a projection, so "auto" takes the quickest factors that fit."""
        if self.linear_solver == "auto" and self.pencil.sparse:
            direct = [each for each in (direct_backend(self.pencil), SuperLU(self.pencil)) if not each.too_large]
            if fitting := [each for each in direct if bytes_for(each.costs(), FEWEST_SHIFTS) <= self.room]:
                return min(fitting, key=lambda each: SHIFTS * each.costs().setup + SOLVES * each.costs().column)
        return choose_backend(self.pencil, self.linear_solver, SHIFTS, self.room)

    @cached_property
    def T(self) -> Shifted:
        """For the transposed pencil, where the back end has no factors that serve it too."""
        other = Shifted(_transposed(self.original), self.linear_solver, self.room)
        other.T, other.pencil = self, other.original.scaled(self.pencil.state_scales, self.pencil.row_scales)
        return other

    @property
    def symmetric(self) -> bool:
        return self.original.real and self.original.hermitian

    def key(self, shift: complex) -> complex:
        """Conjugate shifts of a real pencil share a factorisation."""
        return shift.conjugate() if self.pencil.real and shift.imag < 0 else shift

    def prepare(self, shifts: Iterable[complex]) -> None:
        new = [shift for shift in dict.fromkeys(map(self.key, shifts)) if shift not in self.prepared]
        if not new:
            return
        prepare = self.backend.prepare
        solves = threads.each(prepare, new) if self.backend.concurrent else list(map(prepare, new))
        self.prepared |= dict(zip(new, solves, strict=True))
        return_freed_memory()

    def solve(self, shift: complex, block: Block, transpose: bool) -> Block:
        if self.key(shift) != shift:
            return self.solve(shift.conjugate(), conjugate(block), transpose).conj()
        if not self.pencil.real or isinstance(shift, complex):
            block = block.astype(complex, copy=False)
        elif np.iscomplexobj(block):
            return by_components(lambda part: self.solve(shift, part, transpose), block)
        solve = self.prepared[shift]
        if transpose and isinstance(solve, Factors):
            solve = solve.T
        return solve(block, np.full(block.shape[1], ITERATIVE_RTOL))


@dataclass(frozen=True)
class Side:
    """A pencil as it acts on columns: that of `shifted`, perhaps transposed or conjugated.

    Attributes:
        balanced: Whether vectors are in the balanced units, not the caller's.
    """

    shifted: Shifted
    transpose: bool = False
    conjugated: bool = False
    balanced: bool = False

    @property
    def T(self) -> Side:
        return self if self.shifted.symmetric else replace(self, transpose=not self.transpose)

    @property
    def size(self) -> int:
        return self.shifted.original.rows.total

    @property
    def real(self) -> bool:
        return self.shifted.original.real

    @cached_property
    def matrices(self) -> tuple[Matrix, Matrix | None]:
        """The matrix and the mass, for files; `apply` spares the copy that conjugation takes."""
        matrix, mass = (
            part.conj() if self.conjugated and part is not None else part for part in self._before_conjugation
        )
        return matrix, mass

    @property
    def scales(self) -> tuple[Scales, Scales]:
        """Those of the rows and of the states that balance this side."""
        pencil = self.shifted.pencil
        scales = (None, None) if self.balanced else (pencil.row_scales, pencil.state_scales)
        return scales[::-1] if self.transpose else scales

    def apply(self, block: Block) -> Block:
        return self._product(self._before_conjugation[0], block)

    def apply_mass(self, block: Block) -> Block:
        return self._product(self._before_conjugation[1], block)

    def prepare(self, shifts: Iterable[complex]) -> None:
        self._holder.prepare(shift.conjugate() if self.conjugated else shift for shift in shifts)

    def keys(self, shifts: Iterable[complex]) -> set[tuple[Shifted, complex]]:
        """The factorisations that these shifts need."""
        holder = self._holder
        return {(holder, holder.key(shift.conjugate() if self.conjugated else shift)) for shift in shifts}

    def solve(self, shift: complex, block: Block) -> Block:
        """(matrix + shift · mass)⁻¹ block, for a prepared shift."""
        transpose = self.transpose and self._holder is self.shifted
        before, after = self.scales
        block = scaled_rows(block, before)
        if self.conjugated:
            return scaled_rows(self._holder.solve(shift.conjugate(), conjugate(block), transpose).conj(), after)
        return scaled_rows(self._holder.solve(shift, block, transpose), after)

    @cached_property
    def _holder(self) -> Shifted:
        return self.shifted.T if self.transpose and not isinstance(self.shifted.backend, Direct) else self.shifted

    @cached_property
    def _before_conjugation(self) -> list:
        pencil = self.shifted.pencil if self.balanced else self.shifted.original
        parts = zip((pencil.matrix, pencil.mass), pencil.names, strict=True)
        return [transposed(part, name) if self.transpose else part for part, name in parts]

    def _product(self, matrix: Matrix | None, block: Block) -> Block:
        if matrix is None:
            return block
        return multiply(matrix, conjugate(block)).conj() if self.conjugated else multiply(matrix, block)


def sides_of(left: Pencil, right: Pencil, linear_solver: str | Factory, room: float) -> tuple[Side, Side]:
    """(A, E) and (B, F), from the pencils (A, E) and (Bᵀ, Fᵀ)."""
    first, second = Side(Shifted(left, linear_solver, room)), Side(Shifted(right, linear_solver, room))
    if left.distance(right, conjugated=False) <= SAME_TO_ROUNDING:
        return first, first.T
    if left.distance(right, conjugated=True) <= SAME_TO_ROUNDING:
        return first, replace(first.T, conjugated=True)
    if left.distance(_transposed(right), conjugated=False) <= SAME_TO_ROUNDING:
        return first, first
    first.shifted.room = second.shifted.room = room / 2
    return first, second.T


def _transposed(pencil: Pencil) -> Pencil:
    (matrix, mass), names = pencil.given, pencil.names
    return Pencil(transposed(matrix, names[0]), transposed(mass, names[1]), names)
