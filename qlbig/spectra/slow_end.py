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
# One solve is asked for no more than single precision gives, since the iteration around it goes on anyway.
TIGHTEST, LOOSEST = 1e-7, 0.03


@dataclass(frozen=True)
class SlowEnd:
    """The least singular value of a pencil's matrix, and the size of the eigenvalue that goes with it."""

    least: float
    rate: float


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


def slow_end(solver: ShiftedSolver, poles: list[complex], centre: complex | None, room: float) -> SlowEnd:
    """Of matrix + centre · mass, within `room` bytes; zeros where nothing is known.

    The nearest of `poles` preconditions the probe until a factorisation at the centre would have been cheaper. A centre
    of `None` is 0, but forbids any other shift than the poles.
    """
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
    with suppress(Breakdown, SingularShift, MemoryError), np.errstate(all="ignore"):
        finished = any(probe.run(partial(precondition, shift), most) for shift, most in stages)
        solver.keep(poles)
        if probe.least < math.inf and (finished or centre is None):
            return SlowEnd(probe.least, probe.least / (pencil.rows.norms(pencil.apply_mass(probe.vector))[0] or 1))
    return SlowEnd(0.0, 0.0)
