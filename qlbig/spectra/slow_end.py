"""How much larger than the residual the error can be: ‖L⁻¹‖, which the slowest modes decide.

For definite pencils, L = A ⊗ F + E ⊗ B has no eigenvalue below λ(A) λ(F) + λ(E) λ(B), with each matrix's least one. The
bases know only the modes that the data excites strongly, so these four come from a random probe.
"""

from __future__ import annotations

import cmath
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from qlbig.linsolve.base import Breakdown, SingularShift
from qlbig.linsolve.choice import choose_factorisation
from qlbig.linsolve.eigenvectors import has_singular_mass
from qlbig.linsolve.probing import InverseIteration
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.types import Block

# A shift that hits an eigenvalue is moved by these shares of the pencil's scale in turn: any shift nearby serves.
NUDGES = np.array([1e-8, 1e-3])
# Around a factorisation for a pole near the spectrum's low end, the probe needs fewer steps than this.
MOST_STEPS = 40
# The diagonal alone solves a mass matrix in a few dozen steps; restarts after this many directions hardly slow that.
MASS_STEPS, MASS_DIRECTIONS = 120, 4
# Beside the tight solves of the first steps a probe needs three or four. Later ones are too loose to help it.
RIDING_STEPS, RIDING_DIRECTIONS = 8, 3
RIDING_VECTORS = 3 + 2 * RIDING_DIRECTIONS
# One solve is asked for no more than single precision gives, since the iteration around it goes on anyway.
TIGHTEST, LOOSEST = 1e-7, 0.03


@dataclass(frozen=True)
class SlowEnd:
    """The least singular value of a pencil's matrix, and the size of the eigenvalue that goes with it."""

    least: float
    rate: float


class RidingProbe:
    """The probe of `slow_end` at the centre 0, whose solves go along in a spare lane of a run's steps.

    Attributes:
        iteration: While it is under way.
        end: What it has found, once it has finished.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self._steps = pencil, 0
        self.iteration: InverseIteration | None = None
        self.end: SlowEnd | None = None

    @property
    def is_waiting(self) -> bool:
        return self._steps < RIDING_STEPS

    def column(self) -> Block:
        """To be solved for with the shift 0, however roughly."""
        pencil = self._pencil
        self.iteration = self.iteration or InverseIteration(pencil.apply, pencil.rows, pencil.dtype, RIDING_DIRECTIONS)
        wanted = self.iteration.wanted()
        assert wanted is not None
        return wanted[0]

    @np.errstate(all="ignore")
    def take(self, solution: Block) -> None:
        iteration = self.iteration
        assert iteration is not None
        self._steps += 1
        if not np.isfinite(self._pencil.rows.norms(solution)).all() or not iteration.step(solution):
            self.leave()
        elif iteration.wanted() is None:
            self.end = _found_by(iteration, self._pencil)
            self.leave()

    def leave(self) -> InverseIteration | None:
        """Ride no further. Returns the iteration, if it has not finished."""
        iteration, self.iteration = self.iteration, None
        self._steps = RIDING_STEPS
        return iteration


def least_mass(pencil: Pencil, room: float) -> float:
    """About the mass matrix's least singular value; 0 only if it is shown to be singular."""
    if pencil.mass is None:
        return 1.0
    rows = pencil.rows
    diagonal = np.ones((rows.size, 1)) if pencil.borrowed else pencil.mass.diagonal()[:, None]
    smallest = math.inf if pencil.borrowed else min(rows.gather(float(np.abs(diagonal).min(initial=math.inf))))
    if not pencil.borrowed and smallest and getattr(pencil.mass, "nnz", None) == rows.total:
        return smallest
    probe = InverseIteration(pencil.apply_mass, rows, pencil.dtype, MASS_DIRECTIONS)
    if smallest and probe.run(lambda residual, _: residual / diagonal, MASS_STEPS):
        return min(probe.least, smallest)
    if has_singular_mass(pencil, room):
        return 0.0
    if pencil.sparse:
        alone = pencil.mass_alone()
        solver = ShiftedSolver.of(
            alone, nudges=list(np.abs(alone.matrix.data).max() * NUDGES), choose=choose_factorisation
        )
        return slow_end(solver, [], 0.0, room).least or math.ulp(0)
    return probe.least


def slow_end(
    solver: ShiftedSolver, poles: list[complex], centre: complex | None, room: float, riding: RidingProbe | None = None
) -> SlowEnd:
    """Of matrix + centre · mass, within `room` bytes; zeros where nothing is known.

    The nearest of `poles` preconditions the probe until a factorisation at the centre would have been cheaper. A centre
    of `None` is 0, but forbids any other shift than the poles. What `riding` has done is not done again.
    """
    begun = riding.leave() if riding else None
    if riding and riding.end and not centre:
        return riding.end
    pencil, costs, point = solver.pencil, solver.backend.costs(), centre or 0.0
    nearest = sorted((pole for pole in poles if cmath.isfinite(pole)), key=lambda pole: abs(pole - point))[:1]
    stages = [(pole, MOST_STEPS if centre is None else min(costs.setup / costs.column, MOST_STEPS)) for pole in nearest]
    if centre is not None:
        stages = [*([] if solver.backend.iterative else stages), (centre, MOST_STEPS)]
    dtype = np.result_type(pencil.dtype, point)
    vectors = (room - solver.bytes()) / (pencil.rows.largest_share() * dtype.itemsize)

    def product(block: Block) -> Block:
        return pencil.apply(block) + point * pencil.apply_mass(block) if point else pencil.apply(block)

    def precondition(shift: complex, residual: Block, tolerance: float) -> Block:
        if solver.backend.iterative or solver.bytes([shift]) > room:
            solver.keep([shift])
        if solver.bytes([shift]) > room:
            raise MemoryError
        solution = solver.solve(shift, residual, np.clip(tolerance, TIGHTEST, LOOSEST))
        return solution if dtype.kind == "c" else solution.real

    solver.allow(room)
    probe = InverseIteration(product, pencil.rows, dtype, int(np.clip(vectors / 4, 2, MOST_STEPS)))
    if begun and centre == 0 and solver.backend.iterative:
        probe = begun
    with suppress(Breakdown, SingularShift, MemoryError), np.errstate(all="ignore"):
        finished = any(probe.run(partial(precondition, shift), most) for shift, most in stages)
        solver.keep(poles)
        if probe.least < math.inf and (finished or centre is None):
            return _found_by(probe, pencil)
    return SlowEnd(0.0, 0.0)


def _found_by(probe: InverseIteration, pencil: Pencil) -> SlowEnd:
    return SlowEnd(probe.least, probe.least / (pencil.rows.norms(pencil.apply_mass(probe.vector))[0] or 1))
