"""CG or GMRES, preconditioned by algebraic multigrid."""

from __future__ import annotations

import threading
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gcrotmk

from qlbig.linsolve.base import Backend, Breakdown, Costs, Solve, shifted
from qlbig.linsolve.multigrid import Cycle, Hierarchy
from qlbig.linsolve.stencil import Stencil, is_banded
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.memory import return_freed_memory
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block, Matrix

# A working cycle gains a digit every two or three iterations, so this many mean that it does not work.
MAX_ITERATIONS = 120
GMRES_RESTART = 20
# Beyond this the recurrences only chase rounding; the outer method corrects what is left.
TIGHTEST = 1e-12
# An unfinished solve that has come this far still gives the outer method a useful vector.
USEFUL = 1e-3
# Solves start tight and end loose, and gain this many digits on average.
TYPICAL_DIGITS = 4
# The expected cycles for each digit weigh as much as this many observed digits.
PRIOR_DIGITS = 20


class Multigrid(Backend):
    name = "amg"
    iterative = True

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil)
        self._hierarchy: Hierarchy | None = None
        self._stencil: Stencil | None = None
        self._banded = is_banded(pencil.matrix)
        self._observed: list[tuple[int, int]] = []  # whole numbers, whose sum does not depend on the threads' order
        self._building = threading.Lock()

    def costs(self) -> Costs:
        pencil = self.pencil
        size, entries = pencil.rows.total, max(pencil.matrix.nnz, pencil.rows.total)
        words = 1 if pencil.real else 2
        stored = sum(level.matrix.entries for level in self._hierarchy.levels) if self._hierarchy else 3 * entries
        cycle = words * entries * (8 if self._banded else 16) * (1 if pencil.hermitian else 1.2) + 1.2e6
        expected = 1 if self._banded and pencil.hermitian and pencil.mass is None else 2
        digits, cycles = np.sum([(PRIOR_DIGITS, PRIOR_DIGITS * expected), *self._observed], axis=0)
        vectors = 2 * (6 if pencil.hermitian else 6 + GMRES_RESTART)
        return Costs(
            setup=words * (2 * stored + 40 * size) + 3e6,
            column=cycle * TYPICAL_DIGITS * cycles / digits,
            kept=words * (4 * stored + 8 * entries + 16 * size) + (0 if pencil.mass is None else 4 * entries),
            passing=8 * words * vectors * size,
            shared=(4 * words + (2 if self._banded else 6)) * stored + 8 * words * entries + 90 * size,
        )

    def holds_memory(self) -> bool:
        return self._hierarchy is not None

    def release(self) -> None:
        self._hierarchy = self._stencil = None

    def remaining_setup(self) -> float:
        """The work of building the hierarchy, and of importing pyamg, if that is still to come."""
        return 0.0 if self._hierarchy else 220 * self.pencil.matrix.nnz + 1.5e8

    def prepare(self, shift: complex) -> Solve:
        with self._building:
            if self._hierarchy is None:
                self._hierarchy = Hierarchy(self.pencil)
                self._stencil = Stencil(self.pencil.matrix, self.pencil.dtype) if self.pencil.mass is None else None
                return_freed_memory()
        cycle = Cycle(self._hierarchy, shift)
        matrix = self._stencil.plus_diagonal(shift) if self._stencil else shifted(self.pencil, shift)
        symmetric = self.pencil.hermitian and not isinstance(shift, complex)

        def solve(block: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
            solution = np.empty(block.shape, matrix.dtype, order="F")
            for column, tolerance in enumerate(np.maximum(tolerances, TIGHTEST)):
                target = block[:, column].astype(matrix.dtype, copy=False)
                solution[:, column], cycles = _iterate(matrix, cycle, target, tolerance, symmetric)
                self._observed.append((round(-np.log10(tolerance)), cycles))
            return solution

        return solve


def _iterate(matrix: Matrix, cycle: Cycle, target: Block, tolerance: float, symmetric: bool) -> tuple[Block, int]:
    """The solution, and the number of cycles that it took."""
    cycles = 0

    def precondition(vector: np.ndarray) -> np.ndarray:
        nonlocal cycles
        cycles += 1
        return cycle(vector)

    def is_useful(solution: np.ndarray, unfinished: int) -> bool:
        if unfinished:
            return norm(target - matrix @ solution) <= max(USEFUL, tolerance) * norm(target)
        return bool(np.isfinite(solution).all())

    settings = {"rtol": tolerance, "M": LinearOperator(matrix.shape, precondition, dtype=matrix.dtype)}
    with np.errstate(all="ignore"):
        if symmetric:
            solution, unfinished = cg(matrix, target, maxiter=MAX_ITERATIONS, **settings)
            if is_useful(solution, unfinished):
                return solution, cycles
        # This is restarted GMRES in its flexible form, which rounding inside the preconditioner cannot mislead.
        restarts = MAX_ITERATIONS // GMRES_RESTART
        with suppress(ValueError):  # raised on NaN
            solution, unfinished = gcrotmk(matrix, target, m=GMRES_RESTART, k=0, maxiter=restarts, **settings)
            if is_useful(solution, unfinished):
                return solution, cycles
    raise Breakdown(f"multigrid did not converge in {MAX_ITERATIONS} iterations")
