"""One PETSc solver for matrix + shift · mass, refilled as the shift changes.

PETSc computes in real numbers here. A complex system is solved as its real equivalent, in which each entry a + b i is
the block [[a, −b], [b, a]].
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from qlbig.distributed.assembly import assembled, vector_pair
from qlbig.distributed.team import SplitRows
from qlbig.errors import InputError
from qlbig.linsolve.amg import USEFUL
from qlbig.linsolve.base import Breakdown
from qlbig.linsolve.iteration import TIGHTEST
from qlbig.matrices.pencil import Pencil

Settings = dict[str, object]
"""PETSc's options, without their hyphens."""

# PETSc's codes for what is unsupported, a wrong or out-of-range argument, an unknown type, and a missing package.
BAD_OPTION = (56, 57, 62, 63, 86, 92)


class System:
    """One KSP, and its matrix for the latest shift.

    Attributes:
        doubled: Whether it is the real equivalent of a complex system.
    """

    def __init__(self, pencil: Pencil, doubled: bool, settings: Settings) -> None:
        self.pencil, self.doubled, self.settings = pencil, doubled, settings
        self._rows = cast(SplitRows, pencil.rows)
        self._solver, self._matrix = PETSc.KSP(), PETSc.Mat()  # false until they are created
        self._shift: complex | None = None
        self._phase: complex = 1.0

    def solve(self, shift: complex, block: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        with _defaults(self.settings):
            if shift != self._shift:
                self._pose(shift)
            solution = np.empty(block.shape, complex if self.doubled else float, order="F")
            self._rows.team.roll_call("solve", block.shape[1])
            with vector_pair(self._matrix) as (unknown, target):
                for column, tolerance in enumerate(np.maximum(tolerances, TIGHTEST)):
                    target.array[:] = (self._phase * block[:, column]).view(float)
                    self._iterate(target, unknown, tolerance)
                    solution[:, column] = unknown.array_r.view(solution.dtype)
        return solution

    def destroy(self) -> None:
        self._solver.destroy()
        self._matrix.destroy()

    def _iterate(self, target: PETSc.Vec, unknown: PETSc.Vec, tolerance: float) -> None:
        solver = self._solver
        if not PETSc.Options().hasName("ksp_rtol"):
            solver.setTolerances(rtol=tolerance)
        solver.solve(target, unknown)
        reason = solver.getConvergedReason()
        if reason > 0 and np.isfinite(unknown.norm()):
            return
        misfit = target.duplicate()
        solver.getOperators()[0].mult(unknown, misfit)
        misfit.axpy(-1, target)
        useful = misfit.norm() <= max(USEFUL, tolerance) * target.norm()
        misfit.destroy()
        if not useful:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            raise Breakdown(f"{names[reason]} after {solver.getIterationNumber()} iterations")

    def _pose(self, shift: complex) -> None:
        self._fill(shift)
        self._shift = shift
        if self.settings["pc_type"] == "gamg" and not self._has_full_diagonal(self._matrix):
            raise Breakdown("a zero on the diagonal")  # PETSc's smoothers would raise on that row's rank alone
        if self._solver:
            self._solver.setOperators(self._matrix)
        else:
            self._start()

    def _start(self) -> None:
        PETSc.garbage_cleanup(self._rows.team.communicator)  # a dropped shift's factors go before the next one's come
        self._solver = solver = PETSc.KSP().create(self._rows.team.communicator)
        solver.setOperators(self._matrix)
        try:
            solver.setFromOptions()
            solver.setUp()
        except PETSc.Error as error:
            if error.ierr not in BAD_OPTION:
                raise
            cause = str(error).splitlines()[-1].partition("] ")[2]
            raise InputError(f"PETSc cannot set up the solver that its options ask for: {cause}") from None

    def _has_full_diagonal(self, matrix: PETSc.Mat) -> bool:
        with matrix.getDiagonal() as diagonal:
            is_full = bool(diagonal.all())
        return all(self._rows.gather(is_full))

    def _fill(self, shift: complex) -> None:
        """phase · (matrix + shift · mass). The pattern never changes, so that PETSc keeps its plans."""
        matrix, mass, rows = self.pencil.matrix, self.pencil.mass, self._rows
        rows.team.roll_call("shift")
        if not self.doubled and mass is None and self._has_full_diagonal(matrix.real):
            self._matrix = self._matrix or matrix.real.duplicate()
            matrix.real.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._matrix.shift(shift.real)
            with self._matrix.getDiagonal() as diagonal:
                self._phase = _phase(rows.sum(diagonal.sum()))
            self._matrix.scale(self._phase)
            return
        block = _shifted_rows(self.pencil, shift)
        self._phase = _phase(rows.sum(block.diagonal(rows.start).sum() if rows.size else 0.0))
        block.data *= self._phase
        if self.doubled:
            block, rows = _real_equivalent(block), rows.team.rows(list(2 * np.diff(rows.ends)))
        if not self._matrix:
            self._matrix = assembled(block, block.data, (rows, rows), 1 + self.doubled)
        else:
            self._matrix.setValuesCSR(
                block.indptr.astype(PETSc.IntType), block.indices.astype(PETSc.IntType), block.data
            )
            self._matrix.assemble()


@contextmanager
def _defaults(settings: Settings) -> Iterator[None]:
    """Lend PETSc's options the settings that the caller has not made, and leave them as they were."""
    options = PETSc.Options()
    lent = {name: value for name, value in settings.items() if not options.hasName(name)}
    if options.hasName("ksp_type"):  # another method may not support this side or norm
        lent = {name: value for name, value in lent.items() if name not in ("ksp_pc_side", "ksp_norm_type")}
    for name, value in lent.items():
        options.setValue(name, value)
    try:
        yield
    finally:
        for name in lent:
            options.delValue(name)


def _phase(trace: complex) -> complex:
    """What turns the diagonal positive on the whole, as smoothers expect."""
    return np.conj(trace) / abs(trace) if trace else 1.0


def _shifted_rows(pencil: Pencil, shift: complex) -> sp.csr_array:
    """This rank's rows of matrix + shift · mass, with the whole diagonal stored. A sum would drop what cancels."""
    rows, matrix = pencil.rows, pencil.matrix.local.tocoo()
    own = np.arange(rows.size)
    terms = [(matrix.data, *matrix.coords), (np.full(rows.size, shift * (pencil.mass is None)), own, own + rows.start)]
    if pencil.mass is not None:
        mass = pencil.mass.local.tocoo()
        terms.append((shift * mass.data, *mass.coords))
    values, *coordinates = map(np.concatenate, zip(*terms, strict=True))
    return sp.csr_array((values, tuple(coordinates)), matrix.shape)


def _real_equivalent(block: sp.csr_array) -> sp.csr_array:
    real, imag = block.data.real, block.data.imag
    squares = np.stack([real, -imag, imag, real], axis=1).reshape(-1, 2, 2)
    return sp.bsr_array((squares, block.indices, block.indptr), (2 * block.shape[0], 2 * block.shape[1])).tocsr()
