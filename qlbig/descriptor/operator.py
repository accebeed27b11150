"""The Sylvester operator on the finite eigenvalues alone, for the Krylov method and the ADI iteration.

Products and shifted solves are those of the sparse pencils, as they keep to the finite subspace. The bases are held to
it against rounding, and whatever is estimated from a random vector starts there.
"""

from __future__ import annotations

from contextlib import suppress
from typing import cast

from qlbig.descriptor.projected import ProjectedEquation
from qlbig.equation import Equation
from qlbig.linsolve.base import Breakdown, SingularShift
from qlbig.matrices.balancing import Scales
from qlbig.matrices.pencil import Pencil
from qlbig.options import Options
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spectra.guess import finite_spectrum, powers
from qlbig.spectra.slow_end import SlowEnd

# An iterative solve for the slow end must not overlook a mode of the random vector.
SOLVE_TOLERANCE = 1e-8


class FiniteOperator(SylvesterOperator):
    def __init__(
        self, equation: ProjectedEquation, options: Options, scales: tuple[Scales, Scales] | None = None
    ) -> None:
        super().__init__(equation, options, scales)
        for index, pencil in enumerate(self.distinct):
            if pencil.projector:
                self.spectra[index] = finite_spectrum(pencil, pencil.projector)
        self.eigenvalue_scale = self.spectra[0].highest + self.spectra[-1].highest

    def _pencils_of(self, equation: Equation) -> tuple[Pencil, Pencil]:
        left, right = super()._pencils_of(equation)
        left.projector, right.projector = cast(ProjectedEquation, equation).splits
        return left, right

    def _least_mass(self, index: int, room: float) -> float:
        pencil, split = self.distinct[index], self.distinct[index].projector
        if not split:
            return super()._least_mass(index, room)
        return min(norm(pencil.apply_mass(vector)) for vector in powers(split.solve_mass, pencil))

    def _slow_end(self, index: int, shifts: list[complex], centre: float | None, room: float) -> SlowEnd:
        solver, split = self.solvers[index], self.distinct[index].projector
        if not split or centre is None:
            return super()._slow_end(index, shifts, centre, room)
        pencil = solver.pencil
        solver.allow(room)

        def step(vector: Block) -> Block:
            return solver.solve(centre, split.left(pencil.apply_mass(vector)), SOLVE_TOLERANCE)

        end = SlowEnd(0.0, 0.0)
        with suppress(Breakdown, SingularShift):
            slowest = powers(step, pencil)[-1]
            weighed = pencil.apply_mass(slowest)
            least = norm(pencil.apply(slowest) + centre * weighed)
            end = SlowEnd(least, least / (norm(weighed) or 1))
        solver.keep(shifts)
        return end
