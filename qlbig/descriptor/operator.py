"""The Sylvester operator on the finite eigenvalues alone, for the Krylov method and the ADI iteration.

Products and shifted solves are those of the sparse pencils, as they keep to the finite subspace. The bases are held to
it against rounding, and whatever is estimated from a random vector starts there.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import cast

import numpy as np

from qlbig.descriptor.projected import ProjectedEquation
from qlbig.descriptor.splitting import Split
from qlbig.equation import Equation
from qlbig.linsolve.base import Breakdown, SingularShift
from qlbig.linsolve.structure import structure_of
from qlbig.matrices.pencil import Pencil
from qlbig.options import Options
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spectra.guess import Spectrum
from qlbig.spectra.slow_end import SlowEnd

# This many steps of the power method give an extreme eigenvalue to within a factor of 2 or so.
POWER_STEPS = 4
# An iterative solve for the slow end must not overlook a mode of the random vector.
SOLVE_TOLERANCE = 1e-8


class FiniteOperator(SylvesterOperator):
    def __init__(self, equation: ProjectedEquation, options: Options) -> None:
        super().__init__(equation, options)
        for index, pencil in enumerate(self.distinct):
            if isinstance(pencil.projector, Split):
                self.spectra[index] = _spectrum(pencil, pencil.projector)
        self.eigenvalue_scale = self.spectra[0].highest + self.spectra[-1].highest

    def _pencils_of(self, equation: Equation) -> tuple[Pencil, Pencil]:
        left, right = super()._pencils_of(equation)
        left.projector, right.projector = cast(ProjectedEquation, equation).splits
        return left, right

    def _least_mass(self, index: int, room: float) -> float:
        pencil, split = self.distinct[index], self.distinct[index].projector
        if not split:
            return super()._least_mass(index, room)
        return min(norm(pencil.apply_mass(vector)) for vector in _powers(split.solve_mass, pencil))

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
            slowest = _powers(step, pencil)[-1]
            weighed = pencil.apply_mass(slowest)
            least = norm(pencil.apply(slowest) + centre * weighed)
            end = SlowEnd(least, least / (norm(weighed) or 1))
        solver.keep(shifts)
        return end


def _powers(apply: Callable[[Block], Block], pencil: Pencil) -> list[Block]:
    """The power method's unit vectors, after a random one."""
    vectors = [pencil.rows.random_signs(0)[:, None].astype(pencil.dtype)]
    for _ in range(POWER_STEPS):
        image = apply(vectors[-1])
        vectors.append(image / (norm(image) or 1))
    return vectors[1:]


def _spectrum(pencil: Pencil, split: Split) -> Spectrum:
    """From the Ritz values of the power method, tested with E V. The low end is guessed as for diffusion."""
    basis = np.linalg.qr(np.hstack(_powers(lambda vector: split.solve_mass(pencil.apply(vector)), pencil)))[0]
    basis = basis[:, : split.finite]
    values = np.linalg.eigvals(np.linalg.lstsq(pencil.apply_mass(basis), pencil.apply(basis))[0])
    highest = 2 * float(np.abs(values).max(initial=0)) or 1.0
    signs = np.sign((pencil.matrix.diagonal() * pencil.mass.diagonal().conj()).real)
    # Oscillating modes leave the Ritz values' side to chance, but a diagonal of one sign is seldom wrong.
    trace = signs.sum() if abs(signs.sum()) > 0.9 * np.count_nonzero(signs) else values.real.sum()
    return Spectrum(highest * min(1, 4 / structure_of(pencil).depth ** 2), highest, -1.0 if trace < 0 else 1.0)
