"""Showing that a number is an eigenvalue of a pencil, to within the rounding of its entries.

The test goes row by row, as Oettli and Prager's does, so neither the units nor a wide spectrum can deceive it.
"""

from contextlib import suppress

import numpy as np

from qlbig.linsolve.base import Breakdown, SingularShift
from qlbig.linsolve.choice import bytes_for, choose_factorisation
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.matrices.pencil import Pencil, multiply
from qlbig.options import Options
from qlbig.runtime.arrays import EPSILON, is_sparse
from qlbig.runtime.types import Block, Matrix

# The relative change in the entries that counts as rounding; a factorisation's own errors are of this size.
COINCIDENT = 256 * EPSILON
# An exactly singular matrix is factorised this far, relative to the largest eigenvalue, from its eigenvalue.
NUDGES = (1e-13, 1e-8)
# The first step suits a defective eigenvalue. The others let the rows outside the eigenvector die away.
INVERSE_STEPS = 4
TOLERANCE = 1e-12


def eigenvector_guesses(pencil: Pencil, value: complex, scale: float, options: Options, room: float) -> list[Block]:
    """The steps of an inverse iteration at this value, the last one first; none if it does not fit or work."""
    nudges = [scale * share for share in NUDGES]
    solver = ShiftedSolver.of(pencil, options.linear_solver, 1, room, nudges, choose_factorisation)
    guesses: list[Block] = []
    source = pencil.rows.random_bits(0)[:, None] / 2.0**64
    with suppress(SingularShift, Breakdown), np.errstate(all="ignore"):
        for _ in range(INVERSE_STEPS if bytes_for(solver.backend.costs(), 1) <= room else 0):
            vector = solver.solve(-value, source, TOLERANCE)
            if not 0 < (size := pencil.rows.norms(vector)[0]) < np.inf:
                break
            vector = vector / size
            # A defective eigenvalue leaves entries as large as the nudge where its eigenvector has none.
            guesses += [np.where(np.abs(vector) > least, vector, 0) for least in (0, EPSILON, NUDGES[0] ** 0.75)]
            source = pencil.apply_mass(vector)
    return guesses[::-1]


def rayleigh_quotient(pencil: Pencil, vector: Block) -> complex:
    weighed = pencil.apply_mass(vector)
    with np.errstate(all="ignore"):
        weights = weighed / pencil.rows.norms(weighed)
        value = pencil.rows.inner(weights, pencil.apply(vector)) / pencil.rows.inner(weights, weighed)
    return complex(np.nan_to_num(value.item()))


def is_eigenpair(pencil: Pencil, value: complex, vector: Block) -> bool:
    misfit = np.abs(pencil.apply(vector) - value * pencil.apply_mass(vector))
    terms = _magnitudes(pencil, pencil.matrix, vector) + abs(value) * _magnitudes(pencil, pencil.mass, vector)
    return all(pencil.rows.gather(bool(np.all(misfit <= COINCIDENT * terms))))


def has_singular_mass(pencil: Pencil, room: float) -> bool:
    """Whether the mass matrix is shown to have no inverse."""
    if pencil.mass is None or not pencil.sparse:
        return False
    if not np.diff(pencil.mass.indptr).all():
        return True
    alone = pencil.mass_alone()
    guesses = eigenvector_guesses(alone, 0.0, np.abs(alone.matrix.data).max(), Options(), room)
    return any(is_eigenpair(alone, 0.0, vector) for vector in guesses)


def _magnitudes(pencil: Pencil, matrix: Matrix | None, vector: Block) -> Block:
    """|matrix| |vector|. An operator shows it, from below, in products with random signs."""
    if matrix is None or is_sparse(matrix):
        return np.abs(vector) if matrix is None else abs(matrix) @ np.abs(vector)
    signs = np.array([pencil.rows.random_signs(stream) for stream in range(8)]).T
    return np.abs(multiply(matrix, vector * signs)).max(axis=1, keepdims=True)
