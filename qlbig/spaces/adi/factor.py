"""One pencil's part in the ADI iteration: its columns Z, and its factor W of the residual."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qlbig.linsolve.base import Breakdown
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.matrices.balancing import inverted, scaled_rows
from qlbig.matrices.sketch import Sketch
from qlbig.runtime.rows import subtract
from qlbig.runtime.types import Block
from qlbig.spaces.adi.rounding import Rounding
from qlbig.spaces.basis import Basis
from qlbig.spaces.images import Images

# An iterative solve is asked for this share of the misfit that is allowed, but for no more than the next figure.
INNER_SHARE, TIGHTEST = 0.1, 1e-9


@dataclass(frozen=True)
class Solved:
    """The columns Z that one shift gives.

    A real factor takes a complex shift p with its conjugate. For V = (A + p E)⁻¹ W, Z is then [Re V + δ Im V, Im V],
    with δ = Re p / Im p.

    Attributes:
        weighed: E Z.
        sketches: Those of A Z and E Z, in each of the factor's units.
        corrections: How much refinement has changed each column, relatively; 0 without it.
        shadow: The change in Z that rounding may have made, if that is followed.
    """

    columns: Block
    weighed: Block
    sketches: list[tuple[np.ndarray, np.ndarray]]
    corrections: np.ndarray
    shadow: Block | None = None


class Factor:
    """
    Attributes:
        residual: W.
        corrections: For each column of Z, how much refinement has changed it, relatively.
        inherited: For each, its relative error as the shadow shows it; 0 unless that is followed.
        residual_sketches: S W in the balanced units, and then in the caller's if those are others.
    """

    def __init__(self, solver: ShiftedSolver, data: Block, dtype: np.dtype, stream: int, careful: bool) -> None:
        """A `careful` factor refines every solve, and follows the rounding that is left."""
        self.solver = solver
        self.rows = solver.pencil.rows
        self.residual = np.array(data, dtype, order="F")
        self.basis = Basis(self.rows, dtype)
        scales = solver.pencil.row_scales
        self._sketch, self._units = Sketch(self.rows, stream), [None] if scales is None else [None, inverted(scales)]
        self._data_sketches = self._sketched(self.residual)
        self.residual_sketches = list(self._data_sketches)
        self._sketches: list[list[tuple[np.ndarray, np.ndarray]]] = []
        self._images: dict[int, Images] = {}
        self.corrections, self.inherited = np.zeros(0), np.zeros(0)
        self.rounding = Rounding(solver.pencil, self.residual, stream) if careful else None

    @property
    def width(self) -> int:
        return self.residual.shape[1]

    @property
    def real(self) -> bool:
        return self.basis.dtype.kind == "f"

    def solve(self, shift: complex, allowed: float) -> Solved:
        """The next columns. They are refined if their relative misfit is above `allowed`."""
        if self.rounding:
            solution = self._solution(shift, self.residual, TIGHTEST)
            both = self.rounding.misfit_and_shadow(shift, self.residual, solution, allowed)
            correction, shadow = np.hsplit(self._solution(shift, both, TIGHTEST), 2)
            return replace(self._refined(shift, solution, correction), shadow=self._real_form(shift, shadow))
        pencil, tolerance = self.solver.pencil, max(INNER_SHARE * allowed, TIGHTEST)
        solution = self._solution(shift, self.residual, tolerance)
        solved = self.measured(self._real_form(shift, solution))
        if self._misfit(shift, solved) <= allowed:
            return solved
        misfit = self.residual - pencil.apply(solution) - shift * pencil.apply_mass(solution)
        return self._refined(shift, solution, self._solution(shift, misfit, tolerance))

    def measured(self, columns: Block) -> Solved:
        pencil = self.solver.pencil
        if pencil.mass is None:
            applied, weighed = pencil.apply(columns), columns
        else:
            applied, weighed = np.hsplit(pencil.products(["matrix", "mass"], columns), 2)
        sketches = list(zip(self._sketched(applied), self._sketched(weighed), strict=True))
        if not all(np.isfinite(sketch).all() for sketch in sketches[0]):
            raise Breakdown("the shifted solves overflow")
        return Solved(columns, weighed, sketches, np.zeros(columns.shape[1]))

    def take(self, solved: Solved, coefficients: np.ndarray) -> None:
        """Append the columns Z, and subtract E Z times the coefficients from W."""
        inherited = np.zeros(solved.columns.shape[1])
        if self.rounding and solved.shadow is not None:
            inherited = self._relative_sizes(solved.shadow, solved.columns)
            self.rounding.follow(self.residual, solved.weighed, solved.shadow, coefficients)
        subtract(self.residual, solved.weighed, coefficients)
        self.basis.append(solved.columns)
        self.corrections = np.append(self.corrections, solved.corrections)
        self.inherited = np.append(self.inherited, inherited)
        self._sketches.append(solved.sketches)
        self._images = {}
        self.residual_sketches = [
            sketch - mass @ coefficients
            for sketch, (_, mass) in zip(self.residual_sketches, solved.sketches, strict=True)
        ]

    def _relative_sizes(self, changes: Block, columns: Block) -> np.ndarray:
        sizes = self.rows.norms(columns)
        return np.divide(self.rows.norms(changes), sizes, out=np.zeros_like(sizes), where=sizes > 0)

    def images(self, units: int) -> Images:
        """The sketches of A Z, E Z and the data: balanced for `units` = 0, and in the caller's units for −1."""
        if units not in self._images:
            data, steps = self._data_sketches[units], [sketches[units] for sketches in self._sketches]
            matrix, mass = (np.hstack([data[:, :0], *(step[part] for step in steps)]) for part in (0, 1))
            self._images[units] = Images(matrix, mass, data)
        return self._images[units]

    def _refined(self, shift: complex, solution: Block, correction: Block) -> Solved:
        solved = self.measured(self._real_form(shift, solution + correction))
        return replace(solved, corrections=self._relative_sizes(self._real_form(shift, correction), solved.columns))

    def _solution(self, shift: complex, block: Block, tolerance: float) -> Block:
        pencil, solution = self.solver.pencil, self.solver.solve(shift, block, tolerance)
        if pencil.projector:  # large shifts magnify what rounding leaves on the infinite eigenvalues
            return pencil.projector.solve_mass(pencil.apply_mass(solution))
        return solution

    def _real_form(self, shift: complex, solution: Block) -> Block:
        if not (self.real and shift.imag):
            return solution
        return np.hstack([solution.real + shift.real / shift.imag * solution.imag, solution.imag])

    def _misfit(self, shift: complex, solved: Solved) -> float:
        """The largest relative residual of a column's solve, in the caller's units."""
        matrix, mass = solved.sketches[-1]
        if self.real and shift.imag:
            back = np.kron([[1], [1j - shift.real / shift.imag]], np.eye(self.width))
            matrix, mass = matrix @ back, mass @ back
        residual = self.residual_sketches[-1]
        misfits, sizes = (np.abs(block).max(axis=0) for block in (residual - matrix - shift * mass, residual))
        return float(np.max(misfits / np.where(sizes > 0, sizes, np.inf)))

    def _sketched(self, block: Block) -> list[np.ndarray]:
        return [self._sketch(scaled_rows(block, units)) for units in self._units]
