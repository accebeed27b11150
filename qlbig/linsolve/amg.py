"""CG or GMRES, preconditioned by algebraic multigrid or by the diagonal."""

from __future__ import annotations

import math
import threading
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, gcrotmk

from qlbig.linsolve.base import Backend, Breakdown, Costs, Solve, shifted
from qlbig.linsolve.coarsening import coarsening_for, local_order, nodes_of, roughness, row_magnitudes
from qlbig.linsolve.multigrid import Cycle, Hierarchy
from qlbig.linsolve.stencil import Stencil, is_banded
from qlbig.linsolve.structure import structure_of
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.memory import return_freed_memory
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block, Matrix

Preconditioner = Callable[[np.ndarray], np.ndarray]

# A working cycle gains a digit every two or three iterations, so this many mean that it does not work.
MAX_ITERATIONS = 120
GMRES_RESTART = 20
# Beyond this the recurrences only chase rounding; the outer method corrects what is left.
TIGHTEST = 1e-12
# An unfinished solve that has come this far still gives the outer method a useful vector.
USEFUL = 1e-3
# Solves start tight and end loose, and gain this many digits on average.
TYPICAL_DIGITS = 5
# The expected iterations for each digit weigh as much as this many observed digits.
PRIOR_DIGITS = 20
# The residual of a smooth right-hand side rises before it falls; a solve is forgiven this many digits for that.
HEAD_START = 2


class Iterative(Backend):
    """Solves column by column, and learns how many iterations a digit takes.

    Attributes:
        patience: The iterations for each digit beyond which a solve raises `Breakdown`, as another back end is better.
    """

    title: str
    iterative = True
    most_iterations = MAX_ITERATIONS

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil)
        self.patience = math.inf
        self._system = pencil
        self._banded = is_banded(pencil.matrix)
        self._observed: list[tuple[int, int]] = []  # whole numbers, whose sum does not depend on the threads' order

    @abstractmethod
    def _expected_rate(self) -> float: ...

    @cached_property
    def _coupling(self) -> float:
        """A row's magnitudes over twice its diagonal: 1 for diffusion. A Jacobi step is shorter by this factor."""
        sample = np.random.default_rng(0).integers(self.pencil.rows.total, size=256)
        sums, diagonal = row_magnitudes(self.pencil.matrix[sample]), np.abs(self.pencil.matrix.diagonal()[sample])
        return float(np.median(np.divide(sums, 2 * diagonal, out=np.ones(len(sums)), where=diagonal > 0)))

    def rate(self) -> float:
        """The iterations for each digit."""
        digits, iterations = np.sum([(0, 0), *self._observed], axis=0)
        return float((PRIOR_DIGITS * self._expected_rate() * self._coupling + iterations) / (PRIOR_DIGITS + digits))

    def _column_work(self, iteration: float) -> float:
        """From that of one real iteration. GMRES orthogonalises besides."""
        extra = 0 if self.pencil.hermitian else 8 * self.pencil.rows.total
        return (1 if self.pencil.real else 2) * (iteration + extra) * TYPICAL_DIGITS * self.rate()

    def _passing(self) -> int:
        """Two threads' vectors."""
        return (
            2
            * (6 if self.pencil.hermitian else 6 + 2 * GMRES_RESTART)
            * self.pencil.dtype.itemsize
            * self.pencil.rows.total
        )

    def _solver(self, matrix: Matrix, precondition: Preconditioner, shift: complex, order: np.ndarray | slice) -> Solve:
        """For a matrix whose unknowns stand in this order."""
        symmetric = self._system.hermitian and not isinstance(shift, complex)

        def solve(block: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
            solution = np.empty(block.shape, matrix.dtype, order="F")
            for column, tolerance in enumerate(np.maximum(tolerances, TIGHTEST)):
                target = block[:, column][order].astype(matrix.dtype, copy=False)
                solution[:, column][order] = self._iterate(matrix, precondition, target, tolerance, symmetric)
            return solution

        return solve

    def _iterate(
        self, matrix: Matrix, precondition: Preconditioner, target: Block, tolerance: float, symmetric: bool
    ) -> Block:
        iterations, size = 0, norm(target)

        def counted(vector: np.ndarray) -> np.ndarray:
            nonlocal iterations
            iterations += 1
            return precondition(vector)

        def watch(solution: np.ndarray) -> None:
            if iterations > HEAD_START * self.patience and not (symmetric and iterations % 4):
                digits = -np.log10(norm(target - matrix @ solution) / size)
                if not iterations <= self.patience * (HEAD_START + digits):
                    raise Breakdown(f"{self.title} converges slowly")

        settings = {
            "rtol": tolerance,
            "M": LinearOperator(matrix.shape, counted, dtype=matrix.dtype),
            "callback": watch,
        }
        # This is restarted GMRES in its flexible form, which rounding inside the preconditioner cannot mislead.
        methods = [partial(gcrotmk, m=GMRES_RESTART, k=0, maxiter=self.most_iterations // GMRES_RESTART)]
        for method in [partial(cg, maxiter=self.most_iterations), *methods] if symmetric else methods:
            with np.errstate(all="ignore"), suppress(ValueError):  # raised on NaN
                solution, unfinished = method(matrix, target, **settings)
                reached = norm(target - matrix @ solution) / size if unfinished else tolerance
                if reached <= max(USEFUL, tolerance) and np.isfinite(solution).all():
                    self._observed.append((round(-np.log10(max(reached, tolerance))), iterations))
                    return solution
        raise Breakdown(f"{self.title} did not converge in {self.most_iterations} iterations")


class Jacobi(Iterative):
    """For graphs that are crossed in a few steps, where a factorisation and a coarse level both fill in."""

    name = "jacobi"
    title = "the diagonal preconditioner"
    most_iterations = 10 * MAX_ITERATIONS  # each takes about a tenth of a cycle's work

    def _expected_rate(self) -> float:
        """An iteration carries information one link further."""
        return 1 + structure_of(self.pencil).depth / 4

    def costs(self) -> Costs:
        size, entries = self.pencil.rows.total, structure_of(self.pencil).entries
        return Costs(
            setup=8 * entries + 30 * size + 3e5,
            column=self._column_work(1.5 * entries + 6 * size + 3e4),
            kept=(4 + self.pencil.dtype.itemsize) * (entries + 2 * size),
            passing=self._passing(),
        )

    def prepare(self, shift: complex) -> Solve:
        matrix = shifted(self.pencil, shift)
        diagonal = matrix.diagonal()
        weights = 1 / np.where(diagonal == 0, np.abs(diagonal).max() or 1, diagonal)
        return self._solver(matrix, partial(np.multiply, weights), shift, slice(None))


class Multigrid(Iterative):
    name = "amg"
    title = "multigrid"

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil)
        self._built: tuple[Hierarchy, Stencil, np.ndarray | slice] | None = None
        self._building = threading.Lock()
        if (
            pencil.original is not pencil
        ):  # coarse spaces hold the constants, so take the units in which they are smooth
            self._system = min(pencil.original, pencil, key=lambda version: roughness(version.matrix))

    def _expected_rate(self) -> float:
        """Averaged over the poles, of which the large ones are easy."""
        return 1.1 if self.pencil.hermitian else 1.5

    def costs(self) -> Costs:
        pencil, words = self.pencil, 1 if self.pencil.real else 2
        size, entries = pencil.rows.total, max(pencil.matrix.nnz, pencil.rows.total)
        stored = (1.5 if pencil.hermitian else 2.4) * entries
        if self._built:
            stored = sum(level.pencil.entries for level in self._built[0].levels)
        copies = 1 if pencil.mass is None else 2
        return Costs(
            setup=words * (2 * copies * stored + 40 * size) + 3e6,
            column=self._column_work((2.2 if self._banded else 3.3) * stored + entries + 15 * size + 5e5),
            kept=int(words * (4 * stored + 8 * entries + 16 * size)),
            passing=self._passing(),
            shared=int(copies * words * (4 * stored + 8 * entries) + (2 if self._banded else 6) * stored + 90 * size),
        )

    def holds_memory(self) -> bool:
        return self._built is not None

    def release(self) -> None:
        self._built = None

    def remaining_setup(self) -> float:
        """The work of building the hierarchy, and of importing pyamg."""
        return 0.0 if self._built else (200 if self._banded else 300) * self.pencil.matrix.nnz + 1.5e8

    @np.errstate(all="ignore")
    def prepare(self, shift: complex) -> Solve:
        with self._building:
            if self._built is None:
                self._built = self._build()
                return_freed_memory()
        hierarchy, stencil, order = self._built
        solve = self._solver(stencil.shifted(shift), Cycle(hierarchy, shift), shift, order)
        if self._system is self.pencil:
            return solve
        return lambda block, tolerances: self.pencil.in_own_units(lambda given: solve(given, tolerances))(block)

    def _build(self) -> tuple[Hierarchy, Stencil, np.ndarray | slice]:
        matrix, mass = self._system.matrix, self._system.mass
        order: np.ndarray | slice = slice(None)
        nodes = nodes_of(matrix)
        if not (self._banded and nodes.flags.c_contiguous):
            order = local_order(matrix, nodes)
            matrix, mass = (None if part is None else _reordered(part, order) for part in (matrix, mass))
        if mass is None:
            mass = np.ones(1)
        elif mass.nnz == np.count_nonzero(mass.diagonal()):
            mass = mass.diagonal()
        hierarchy = Hierarchy(matrix, mass, coarsening_for(matrix, self._system.hermitian))
        return hierarchy, Stencil(matrix, mass, np.float64), order


def _reordered(matrix: sp.csr_array, order: np.ndarray) -> sp.csr_array:
    places = np.empty(len(order), matrix.indices.dtype)
    places[order] = np.arange(len(order))
    rows = matrix[order]
    rows = sp.csr_array((rows.data, places[rows.indices], rows.indptr), rows.shape)
    rows.sort_indices()
    return rows
