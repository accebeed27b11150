"""Solves with H + X + s I, for an H whose entries are at hand and a low-rank X, and the shifts s to use."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qlbig.linsolve.base import Breakdown, SingularShift
from qlbig.linsolve.choice import bytes_for, choose_backend
from qlbig.linsolve.dense import DenseLU
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import rows_of
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.memory import Budget
from qlbig.runtime.types import Block, Matrix
from qlbig.trace.psi import ZERO, Psi

Map = Callable[[Block], Block]

# Neighbouring shifts differ by e to this power. Closer ones would save few solves, and each is a factorisation.
SPACING = 4
# The projection is formed from products, so an inexact solve only slows the convergence.
SOLVE_RTOL = 1e-8
# One block of probes takes about as many solves as a Sylvester equation whose data have this rank.
LIKE_RANK = 16
# The shifts need the ends of the spectrum to within a small factor only.
POWER_STEPS = 5


class Resolvent:
    """Prepares each shift of H when it is first asked for, and keeps it."""

    def __init__(self, H: np.ndarray | sp.csr_array, max_memory: int | None) -> None:
        self._H, self._max_memory, self.dense = H, max_memory, isinstance(H, np.ndarray)

    @classmethod
    def of(cls, matrix: Matrix, max_memory: int | None) -> Resolvent | None:
        """`None` for a matrix that is known by its products alone, or is split over ranks."""
        held = isinstance(matrix, np.ndarray) or sp.issparse(matrix)
        return cls(matrix, max_memory) if held and not rows_of(matrix).split else None

    @functools.cached_property
    def room(self) -> int:
        """The bytes for the prepared shifts, and as many again for a basis."""
        return Budget.now(self._max_memory).room // 2

    def most_shifts(self) -> int:
        costs = self._solver.backend.costs()
        return (self.room - bytes_for(costs, 0)) // max(costs.kept, 1)

    def solver(self, shift: float, X: LowRank | None) -> Map:
        """block ↦ (H + X + shift I)⁻¹ block."""
        solver = self._solver if X is None else self._solver.updated(X)
        return functools.partial(solver.solve, shift, tolerances=SOLVE_RTOL)

    @functools.cached_property
    def _solver(self) -> ShiftedSolver:
        choose = (lambda pencil, *_: DenseLU(pencil)) if self.dense else choose_backend
        return ShiftedSolver.of(Pencil(self._H, None), "auto", LIKE_RANK, self.room, choose=choose)


def choose_poles(apply: Map, resolvent: Resolvent, X: LowRank | None, psi: Psi, start: Block) -> list[Map]:
    """Solvers for poles that mirror the spectrum of `apply`, the first nearly 0; none if they cannot be had.

    The shifts come from one fixed ladder, so that the operators of different σ share their factorisations.
    """
    sign = math.copysign(1.0, np.vdot(start, apply(start)).real)

    def solver(rung: int) -> Map:
        return resolvent.solver(sign * math.exp(rung + 0.5), X)  # never a round number, as an eigenvalue may be

    try:
        largest = _dominant(apply, start)
        if resolvent.most_shifts() < 1 or not 0 < largest < math.inf:
            return []
        lowest = math.ceil(math.log(ZERO * largest))
        first = solver(lowest)
        inverse = _dominant(first, start)
        if not 0 < inverse < math.inf:
            return []
        if _is_reciprocal(psi, sign * np.geomspace(1 / inverse, largest, 17)):
            return [first]
        for spacing in range(SPACING, 8 * SPACING):  # wider where memory is short
            low, high = (round(math.log(end) / spacing) for end in (1 / inverse, largest))
            rungs = [spacing * step for step in range(low, high + 1) if spacing * step > lowest + 1]
            if len(rungs) < resolvent.most_shifts():
                return [first, *map(solver, rungs)]
    except (Breakdown, SingularShift, MemoryError):
        pass
    return []


def _dominant(apply: Map, vector: Block) -> float:
    """The largest magnitude of an eigenvalue, roughly."""
    size = scipy.linalg.norm(vector.ravel())
    for _ in range(POWER_STEPS):
        vector = apply(vector / (size or 1.0))
        size = scipy.linalg.norm(vector.ravel(), check_finite=False)
    return float(size)


def _is_reciprocal(psi: Psi, points: np.ndarray) -> bool:
    """Whether ψ(t) = a + b / t, for which the one pole 0 is exact."""
    values, inverses = psi(points), 1 / points - 1 / points[-1]
    line = values[-1] + (values[0] - values[-1]) * inverses / (inverses[0] or 1.0)
    return bool(np.all(np.abs(values - line) <= ZERO * np.abs(values)))
