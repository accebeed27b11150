"""Gramians' factors straight from low-rank ADI, where the poles are real and factorisations are cheap.

Balancing needs neither an orthonormal basis nor a compressed X, which with many inputs are most of a projection's work.
With V = (p E − A)⁻¹ W, a step adds the columns √(2p) V to Z, and leaves the residual W Wᴴ with W − 2p E V for W. That
multiplies W's part along each pole λ by (λ + p) / (λ − p).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import cast

import numpy as np

from qlbig.control.dynamics import Dynamics
from qlbig.linsolve.base import Direct, SingularShift
from qlbig.linsolve.choice import choose_factorisation
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.matrices.pencil import Pencil
from qlbig.runtime import threads
from qlbig.runtime.arrays import is_sparse
from qlbig.runtime.rows import chunks, column_norms, norm
from qlbig.runtime.types import Block
from qlbig.solver.planning import SMALL
from qlbig.spectra.guess import estimate_spectrum

# Each column of W must shrink by this, whose square is the default rtol.
REDUCTION = 1e-5
# Using each shift this often halves the factorisations for a few more steps.
USES = 2
# That leaves some twenty-five of them. ADI beats projection while one costs less than this many solves of the block.
CHEAP_FACTORISATION = 5.0
# The shifts reach this factor beyond the guessed ends of the spectrum; the slow end comes from so many solves.
MARGIN, INVERSE_STEPS = 2.0, 3
# If the residual is still there when the shifts should have brought it this much lower, a pole lies elsewhere.
OVERSHOOT = 1e-2


def adi_factors(dynamics: Dynamics, blocks: list[Block], options: Mapping[str, object]) -> list[Block] | None:
    """For each input matrix, its Gramian's factor; `None` where the solver is asked for, faster, or needed.

    A random column goes along. No step shrinks its part along an unstable or infinite pole, so success rules them out.
    """
    A, E = dynamics.continuous.A, dynamics.continuous.E
    if options.keys() - {"progress"} or A.shape[0] <= SMALL or not is_sparse(A):
        return None
    pencil = Pencil(-A, E)
    parts = [part for part in (pencil.matrix, pencil.mass) if part is not None]
    if not pencil.hermitian or any(part.diagonal().real.min() <= 0 for part in parts):
        return None
    start = np.hstack([*blocks, np.random.default_rng(0).standard_normal((A.shape[0], 1))])
    solver = ShiftedSolver.of(pencil, choose=choose_factorisation)
    backend = cast(Direct, solver.backend)
    if backend.too_large or backend.costs().setup > CHEAP_FACTORISATION * start.shape[1] * backend.costs().column:
        return None
    with threads.pool(), suppress(SingularShift), np.errstate(all="ignore"):
        if columns := _columns(solver, start.astype(np.result_type(start, pencil.dtype), order="F")):
            ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
            return [
                np.array([vector for own in columns[inputs] for vector in own]).T
                for inputs in map(slice, ends, ends[1:])
            ]
    return None


def _columns(solver: ShiftedSolver, W: Block) -> list[list[np.ndarray]] | None:
    """For each column of W, which is overwritten, the columns of Z that it gives."""
    pencil, sizes, shifts = solver.pencil, column_norms(W), _shifts(solver, W[:, -1:])
    columns: list[list[np.ndarray]] = [[] for _ in sizes]

    def advance(steps: list[float], part: slice) -> None:
        for shift in steps:
            V = solver.solve(shift, W[:, part])
            W[:, part] -= 2 * shift * pencil.apply_mass(V)
            for own, vector in zip(columns[part], np.sqrt(2 * shift) * V.T, strict=True):
                own.append(vector)

    parts = chunks(slice(0, len(sizes)), -(-len(sizes) // threads.count()))
    while pair := list(islice(shifts, 2)):
        solver.keep([])
        solver.prepare(pair)
        threads.each(partial(advance, USES * pair), parts)
        if np.all(column_norms(W) <= REDUCTION * sizes):
            return columns
    return None


def _shifts(solver: ShiftedSolver, vector: Block) -> Iterator[float]:
    """Leja points: each lies where those before it have left the most."""
    pencil = solver.pencil
    for _ in range(INVERSE_STEPS):
        vector = solver.solve(0.0, pencil.apply_mass(vector / norm(vector)))
    lowest = (np.vdot(vector, pencil.apply(vector)) / np.vdot(vector, pencil.apply_mass(vector))).real
    if not lowest > 0:
        return
    points = np.geomspace(lowest / MARGIN, MARGIN * estimate_spectrum(pencil).highest, 2000)
    left = np.ones(len(points))
    while left.max() > OVERSHOOT * REDUCTION:
        shift = float(points[np.argmax(left)])
        left *= (np.abs(points - shift) / (points + shift)) ** USES
        yield shift
