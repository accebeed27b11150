"""One pencil's part in the ADI iteration."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.linalg

from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.lowrank import thin_qr
from qlbig.matrices.balancing import inverted, scaled_rows
from qlbig.matrices.sketch import Sketch
from qlbig.runtime.types import Block
from qlbig.spaces.basis import Basis
from qlbig.spaces.images import Images

# Ritz values come from this many of the newest columns.
WINDOW = 120
# An iterative solve and its refinement each gain this much.
INNER_TOLERANCE = 1e-8


class Side:
    """One pencil's columns, and its factor of the residual."""

    def __init__(self, solver: ShiftedSolver, data: Block, dtype: np.dtype, stream: int) -> None:
        self.solver, self.pencil = solver, solver.pencil
        self.residual = data.astype(dtype)
        self.columns = Basis(self.pencil.rows, dtype)
        self._sketch = Sketch(self.pencil.rows, stream)
        self.sketched = Images(self.sketch(data[:, :0]), self.sketch(data[:, :0]), self.sketch(data))

    def sketch(self, block: Block) -> np.ndarray:
        """In the caller's units."""
        return self._sketch(scaled_rows(block, inverted(self.pencil.row_scales)))

    def solution(self, shift: complex, room: float) -> tuple[Block, float]:
        """For the residual, refined once; and its relative error before that."""
        pencil = self.pencil
        self.solver.allow(room)
        solution = self.solver.solve(shift, self.residual, INNER_TOLERANCE)
        misfit = self.residual - pencil.apply(solution) - shift * pencil.apply_mass(solution)
        correction = self.solver.solve(shift, misfit, INNER_TOLERANCE)
        self.solver.keep(set(self.solver.shifts) - {shift, shift.conjugate()})
        solution += correction
        if pencil.projector:  # large shifts magnify what rounding leaves on the infinite eigenvalues
            solution = pencil.projector.solve_mass(pencil.apply_mass(solution))
        sizes = pencil.rows.norms(solution)
        return solution, float(np.max(pencil.rows.norms(correction) / np.where(sizes > 0, sizes, 1)))

    def take(self, shift: complex, solution: Block) -> list[float]:
        """Returns the weights of the new blocks. Real columns take a complex shift and its conjugate at once."""
        pencil, new, weights = self.pencil, solution, [2 * shift.real]
        if shift.imag and self.columns.dtype.kind == "f":
            slope = shift.real / shift.imag
            new = np.hstack([solution.real + slope * solution.imag, solution.imag])
            weights = [4 * shift.real, 4 * shift.real * (1 + slope**2)]
        weighed = pencil.apply_mass(new)
        self.residual = self.residual - weights[0] * weighed[:, : self.residual.shape[1]]
        self.columns.append(new)
        vars(self).pop("ritz", None)
        self.sketched = self.sketched.extended(self.sketch(pencil.apply(new)), self.sketch(weighed))
        return weights

    @cached_property
    def ritz(self) -> tuple[np.ndarray, np.ndarray]:
        """The Ritz values of the newest columns, and how much of the residual lies at each."""
        pencil, rows = self.pencil, self.pencil.rows
        # With a singular mass the residual itself lies outside the subspace of the finite eigenvalues.
        source = pencil.projector.solve_mass(self.residual) if pencil.projector else self.residual
        basis = thin_qr(np.hstack([source, self.columns.vectors[:, -WINDOW:]]), rows)[0]
        mass = rows.inner(basis, pencil.apply_mass(basis))
        with suppress(np.linalg.LinAlgError, ValueError):
            values, vectors = scipy.linalg.eig(np.linalg.solve(mass, rows.inner(basis, pencil.apply(basis))))
            parts = np.linalg.solve(mass @ vectors, rows.inner(basis, self.residual))
            return values, np.linalg.norm(parts, axis=1) * np.linalg.norm(mass @ vectors, axis=0)
        return np.zeros(0), np.zeros(0)
