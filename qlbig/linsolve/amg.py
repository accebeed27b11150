"""The iterative back ends: CG or BiCGStab, preconditioned by algebraic multigrid or by the diagonal."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np
import scipy.sparse as sp

from qlbig.kernels import crew, kernel
from qlbig.kernels.lanes import Lanes, lane_count
from qlbig.linsolve.base import Backend, Breakdown, Costs, Solve
from qlbig.linsolve.coarsening import coarsening_for, roughness, row_magnitudes
from qlbig.linsolve.iteration import TIGHTEST, LaneSystems, Preconditioner
from qlbig.linsolve.levels import Mass, Whole
from qlbig.linsolve.multigrid import Hierarchy, Pivots, Scales
from qlbig.linsolve.structure import structure_of
from qlbig.matrices.ordering import sampled_rows
from qlbig.matrices.pencil import Pencil
from qlbig.matrices.renumbered import FORMULA_ENTRIES, Packing
from qlbig.runtime import recycling
from qlbig.runtime.memory import return_freed_memory
from qlbig.runtime.types import Block

# A working cycle gains a digit every two or three iterations, so this many mean that it does not work.
MAX_ITERATIONS = 120
# For tolerances from this one up, the residual too is held in single precision, if the scale is within the next factor.
ROUGH, MODERATE = 1e-4, 1e15
# An unfinished solve that has come this far still gives the outer method a useful vector.
USEFUL = 1e-3
# Solves start tight and end loose, and gain this many digits on average.
TYPICAL_DIGITS = 5
# The expected iterations for each digit weigh as much as this many observed digits.
PRIOR_DIGITS = 20
# The residual of a smooth right-hand side rises before it falls; a solve is forgiven this many digits for that.
HEAD_START = 2
# A step of the rational Krylov method fills about this share of the lanes.
FILLED = 0.75
# A sweep through a network waits for memory, and takes this many times as long for each entry.
NETWORK_WORK = 5
# Without Numba the kernels' formulas take this many times as long.
FORMULA_WORK = 20
# The bytes that the lanes of an iteration and its cycle take for each row.
CG_BYTES, BICGSTAB_BYTES = 300, 420


@dataclass(frozen=True)
class Built:
    """What all shifts share."""

    packing: Packing
    whole: Whole
    inverse: Preconditioner

    @property
    def moderate(self) -> bool:
        """Whether the pencil's products with unit vectors lie well within the range of single precision."""
        return 1 / MODERATE < abs(self.inverse.scales.matrix) < MODERATE


class Iterative(Backend):
    """Solves several columns in one pass, each with its own shift, and learns how many iterations a digit takes.

    Attributes:
        patience: The iterations for each digit beyond which a solve raises `Breakdown`, as another back end is better.
    """

    title: str
    iterative = True
    concurrent = False  # it shares out the rows among the threads itself
    most_iterations = MAX_ITERATIONS

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil)
        self.patience = math.inf
        self._system = pencil
        self._built: Built | None = None
        self._digits, self._iterations = 0.0, 0
        self._code_bytes = kernel.bytes_to_come() if pencil.matrix.nnz > FORMULA_ENTRIES else 0

    def idle_bytes(self) -> int:
        if self._built:
            return self.costs().shared
        return self._code_bytes if self._iterations else 0

    def release(self) -> None:
        self._built = None

    def try_again(self) -> bool:
        gave_up_early = self.patience < math.inf
        self.patience = math.inf
        return gave_up_early

    def rate(self) -> float:
        """The iterations for each digit."""
        expected = PRIOR_DIGITS * self._expected_rate() * self._coupling
        return (expected + self._iterations) / (PRIOR_DIGITS + self._digits)

    def prepare(self, shift: complex) -> Solve:
        return lambda block, tolerances: self.solve([shift] * block.shape[1], block, tolerances)

    @np.errstate(all="ignore")
    def solve(self, shifts: Sequence[complex], block: Block, tolerances: np.ndarray) -> Block:
        if self._built is None:
            self._built = self._build()
            return_freed_memory()
        solve = partial(self._solved, self._built, np.array(shifts), tolerances=tolerances)
        return solve(block) if self._system is self.pencil else self.pencil.in_own_units(solve)(block)

    @abstractmethod
    def _expected_rate(self) -> float: ...

    @abstractmethod
    def _inverse(self, matrix: sp.csr_array, mass: Mass, packing: Packing) -> Preconditioner: ...

    @cached_property
    def _coupling(self) -> float:
        """A row's magnitudes over twice its diagonal: 1 for diffusion. A sweep gains less by about this factor."""
        rows, sample = sampled_rows(self.pencil.matrix)
        sums, diagonal = row_magnitudes(sample), np.abs(sample[np.arange(len(rows)), rows])
        return float(np.median(np.divide(sums, 2 * diagonal, out=np.ones(len(sums)), where=diagonal > 0)))

    def _column_work(self, iteration: float) -> float:
        """From that of one iteration on all lanes."""
        work = iteration * TYPICAL_DIGITS * self.rate() / (FILLED * lane_count(self.pencil.dtype))
        return work if kernel.can_compile() else FORMULA_WORK * work

    def _build(self) -> Built:
        renumbered = self._system.renumbered
        matrix, mass = renumbered.matrix, renumbered.mass
        if mass is None:
            mass = np.ones(matrix.shape[0])
        elif mass.nnz == np.count_nonzero(mass.diagonal()):
            mass = mass.diagonal()
        inverse = self._inverse(matrix, mass, renumbered.packing)
        return Built(renumbered.packing, Whole.of(matrix, mass), inverse)

    def _solved(self, built: Built, shifts: np.ndarray, block: Block, tolerances: np.ndarray) -> Block:
        dtype, solution = np.result_type(self.pencil.dtype, block), None
        sizes = np.maximum(np.resize(self._system.rows.norms(block), len(shifts)), np.finfo(float).tiny)
        for columns, kind in _batches(shifts, dtype):
            fill = partial(built.packing.pack, block, columns % block.shape[1], 1 / sizes[columns])
            lanes = self._solved_lanes(built, shifts[columns], kind, fill, tolerances[columns])
            if solution is None:  # only now, in the memory that the iteration has left
                solution = recycling.empty((len(block), len(shifts)), np.result_type(dtype, shifts))
            built.packing.unpack(lanes, columns, sizes[columns], solution)
            del lanes
        assert solution is not None
        return solution

    def _solved_lanes(
        self, built: Built, shifts: np.ndarray, kind: type, fill: Callable[[Lanes], None], tolerances: np.ndarray
    ) -> Lanes:
        shares = built.packing.shares
        width = lane_count(kind) if shares.compiled and kernel.can_compile() else len(shifts)
        lane_shifts: Lanes = np.resize(shifts if kind is complex else shifts.real, (1, width)).astype(kind)
        methods = [LaneSystems.bicgstab]
        if self._system.hermitian and not shifts.imag.any():
            methods.insert(0, LaneSystems.conjugate_gradients)  # which may fail if the matrix is indefinite
        for method in methods:
            roughly = method is LaneSystems.conjugate_gradients and tolerances.min() >= ROUGH and built.moderate
            systems = LaneSystems(built.whole, shares, self._system.rows, lane_shifts, built.inverse, roughly)
            with crew.at_work():
                fill(systems.r)
                if self._converges(method(systems), np.maximum(tolerances, TIGHTEST)):
                    return systems.x
            del systems
        raise Breakdown(f"{self.title} did not converge in {self.most_iterations} iterations")

    def _converges(self, iteration: Iterator[np.ndarray], tolerances: np.ndarray) -> bool:
        needed = np.flatnonzero(np.isfinite(tolerances))
        goals, residuals, best = tolerances[needed], np.ones(len(needed)), np.full(len(needed), np.inf)
        count = 0
        for count, lanes in enumerate(islice(iteration, self.most_iterations), 1):
            residuals = lanes[needed]
            if np.all(residuals <= goals) or not np.isfinite(residuals).all():
                break
            best = np.minimum(best, residuals)
            digits = max(-np.log10(best[residuals > goals].max()), 0)
            if count > self.patience * (HEAD_START + digits):
                raise Breakdown(f"{self.title} converges slowly")
        if not np.all(residuals <= np.maximum(goals, USEFUL)):
            return False
        self._digits -= math.log10(np.maximum(residuals, goals).min(initial=1))
        self._iterations += count
        return True


def _batches(shifts: np.ndarray, dtype: np.dtype) -> Iterator[tuple[np.ndarray, type]]:
    """The columns of each pass, and their type. Large shifts converge sooner, so alike ones go together."""
    ordered = np.argsort(np.abs(shifts), kind="stable")
    stays_real = (shifts[ordered].imag == 0) & (dtype.kind == "f")
    for kind, columns in ((float, ordered[stays_real]), (complex, ordered[~stays_real])):
        for first in range(0, len(columns), lane_count(kind)):
            yield columns[first : first + lane_count(kind)], kind


def iteration_bytes(pencil: Pencil) -> int:
    return (CG_BYTES if pencil.hermitian else BICGSTAB_BYTES) * pencil.rows.largest_share()


class Jacobi(Iterative):
    """For graphs that are crossed in a few steps, where a factorisation and a coarse level both fill in."""

    name = "jacobi"
    title = "the diagonal preconditioner"
    most_iterations = 10 * MAX_ITERATIONS  # each takes a fraction of a cycle's work

    def costs(self) -> Costs:
        size, entries = self.pencil.rows.total, structure_of(self.pencil).entries
        return Costs(
            setup=0,
            column=self._column_work(4 * entries + 40 * size + 3e5),
            kept=0,
            passing=iteration_bytes(self.pencil),
            shared=(4 + self.pencil.dtype.itemsize) * (entries + 2 * size) + self._code_bytes,
        )

    def remaining_setup(self) -> float:
        return 0.0 if self._built else 30 * self.pencil.matrix.nnz + kernel.START_WORK

    def _expected_rate(self) -> float:
        """An iteration carries information one link further."""
        return 1 + structure_of(self.pencil).depth / 4

    def _inverse(self, matrix: sp.csr_array, mass: Mass, packing: Packing) -> Preconditioner:
        return Pivots(matrix, mass, packing.shares)


class Multigrid(Iterative):
    name = "amg"
    title = "multigrid"

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil)
        if pencil.original is not pencil:
            # Coarse spaces hold the constants, so take the units in which they are smooth.
            self._system = min(pencil.original, pencil, key=lambda version: roughness(version.matrix))

    def costs(self) -> Costs:
        pencil, words = self.pencil, 1 if self.pencil.real else 2
        size, entries = pencil.rows.total, max(pencil.matrix.nnz, pencil.rows.total)
        stored = (1.5 if pencil.hermitian else 3.5) * entries
        if self._built and isinstance(self._built.inverse, Hierarchy):
            stored = sum(level.entries for level in self._built.inverse.levels)
        copies = 1 if pencil.mass is None else 2
        entry_work = copies**0.5 * (NETWORK_WORK if structure_of(pencil).is_network else 1)
        return Costs(
            setup=0,
            column=self._column_work(entry_work * (2 * stored + entries) + 70 * size + 2e6),
            kept=0,
            passing=iteration_bytes(self.pencil),
            shared=self._code_bytes
            + int((4 + 4 * copies * words) * stored + (copies - 1) * (4 + 16 * words) * entries + 70 * size),
        )

    def remaining_setup(self) -> float:
        return 0.0 if self._built else 150 * self.pencil.matrix.nnz + kernel.START_WORK

    def _expected_rate(self) -> float:
        return 1.5

    def _inverse(self, matrix: sp.csr_array, mass: Mass, packing: Packing) -> Preconditioner:
        scales = Scales.of(matrix, mass)
        hierarchy = Hierarchy(scales, packing.shares.compiled)
        hierarchy.descend(*scales.applied(matrix, mass), coarsening_for(matrix, self._system.hermitian))
        return hierarchy
