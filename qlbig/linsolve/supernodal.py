"""Supernodal LDLᵀ and LU by rslab, with one symbolic analysis for all shifts.

rslab pivots only within supernodes, which can be inaccurate on an indefinite matrix. So such factors are tried on a
random vector. Where a step of refinement does not mend them, the shift is factorised again with delayed pivots, and
then by SuperLU. A matrix with zeros on its diagonal gets delayed pivots from the start.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.linsolve.base import Costs, Direct, Factors, aligned, mass_of, shifted
from qlbig.linsolve.rslab_library import Unavailable, guarded, library, thread_count
from qlbig.linsolve.structure import structure_of
from qlbig.linsolve.superlu import SuperLU
from qlbig.matrices.pencil import Pencil, multiply
from qlbig.runtime import threads
from qlbig.runtime.memory import ALLOCATOR_SLACK
from qlbig.runtime.rows import chunks
from qlbig.runtime.types import Block

if TYPE_CHECKING:
    import rslab

# Stable pivots leave a backward error of a few hundred ε at most, row by row.
BACKWARD_ERROR = 1e-11
# The work of a factorisation: for each operation, each entry of the factor and each row.
FLOP_WORK, ENTRY_WORK, ROW_WORK = 0.033, 18, 500
# The work of ordering, for each entry of the graph of nodes: by minimum fill, and by nested dissection.
MINIMUM_FILL_WORK, DISSECTION_WORK = 250, 800
# Nested dissection saves about half the operations of each of a run's few factorisations.
DISSECTION_SAVES = 2.0
# The pool of `threads` shares out the solves, so rslab's own stays idle during them.
SERIAL_SOLVES = {"solve_par_min_work": 2**62, "solve_leaf_subtrees": 1}
# Supernodes are merged up to this width. rslab's own 16 stores more zeros, which every solve reads.
MERGED_WIDTH = 8
# Wider blocks are hardly faster for each column, and the factors would keep the workspace.
SOLVE_COLUMNS = 8
# Ordering takes up to this many bytes for each entry of the matrix.
ORDERING_BYTES = 200
# The library's code and its threads' first pages, and the work of fetching them.
LIBRARY_BYTES, START_WORK = 16 * 2**20, 3e7


@dataclass(frozen=True)
class Fill:
    """The entries of one triangular factor, and the operations of a symmetric factorisation."""

    entries: float
    flops: float


class Supernodal(Direct):
    name = "rslab"
    uses_malloc = False

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil)
        if not (found := library(pencil.rows.total)):
            raise InputError(
                "linear_solver='rslab' needs `pip install rslab`, and cannot run in a forked process, "
                "or under a tight `ulimit -v` or limit on threads"
            )
        self._rslab = found
        self._structure = structure_of(pencil)
        self._saddle = not pencil.matrix.diagonal().all()
        self._triangles = 1 if not self._saddle and _is_symmetric(pencil) else 2
        entries = self._structure.dissection_fill
        self._fill = Fill(entries, 4.5 * entries**2 / self._structure.size)
        self._analysed = False
        self._analysis: tuple[rslab.LdltSymbolic | rslab.LuSymbolic, np.ndarray, np.ndarray] | None = None
        self._analysing = threading.Lock()
        self._superlu: SuperLU | None = None

    def costs(self) -> Costs:
        if self._superlu:
            return self._superlu.costs()
        size, words = self._structure.size, 1 if self.pencil.real else 2
        fill, entries = (self._triangles * count for count in (self._fill.entries, self._structure.entries / 2 + size))
        kept = int(words * (9 * fill + 16 * entries + 300 * size))
        return Costs(
            setup=words**1.5 * (FLOP_WORK * self._triangles * self._fill.flops + ENTRY_WORK * fill + ROW_WORK * size)
            + 2e5,
            column=words * (0.7 * self._fill.entries + 80 * size),
            kept=kept,
            passing=int(words * (2 * fill + 24 * entries + 100 * size)),
            shared=int((32 + 16 * words) * entries + 100 * size) + 2 * min(kept, ALLOCATOR_SLACK) + LIBRARY_BYTES,
        )

    def remaining_setup(self) -> float:
        if self._analysed:
            return 0.0
        return START_WORK + self._structure.links * (DISSECTION_WORK if self._dissection_pays() else MINIMUM_FILL_WORK)

    def idle_bytes(self) -> int:
        """rslab's allocator keeps about what the shifts shared, even when that is released."""
        return self.costs().shared + self.costs().passing if self._analysed else 0

    def release(self) -> None:
        self._analysis = None

    def analyse(self) -> None:
        try:
            self._analyse()
        except Unavailable:
            self._superlu = self._superlu or SuperLU(self.pencil)

    def _analyse(self) -> None:
        with self._analysing:
            if self._analysis is not None:
                return
            matrix, mass = self._by_columns(self.pencil)
            # The rows are matched by size, for a shift that is small but does not vanish; magnitudes cannot cancel.
            sizes, masses = np.abs(matrix.data), np.abs(mass)
            typical = sizes + masses * (1e-3 * (sizes.max(initial=0) or 1) / (masses.max(initial=0) or 1))
            pattern = sp.csc_array((typical, matrix.indices, matrix.indptr), matrix.shape)
            path = "ldlt" if self._triangles == 1 else "lu"
            if not self._dissection_pays():
                symbolic = self._analysed_by("amf", pattern, path)
            if self._dissection_pays():  # perhaps only now that the fill is known
                symbolic = self._analysed_by("metis", pattern, path)
            self._analysis, self._analysed = (symbolic, matrix.data, mass), True

    def factorise(self, shift: complex) -> Factors:
        for attempt in (self._with_shared_analysis, self._with_delayed_pivots) if library() else ():
            with suppress(RuntimeError, ValueError):  # a pivot has vanished, or rslab is unavailable
                if found := self._if_accurate(attempt(shift), shift):
                    return found
        superlu = self._superlu or SuperLU(self.pencil)
        found = superlu.factorise(shift)
        self._superlu = superlu
        return found

    def with_values(self, pencil: Pencil) -> Direct:
        self.analyse()
        if self._analysis is None:
            return SuperLU(pencil)
        twin: Any = super().with_values(pencil)
        matrix, mass = self._by_columns(pencil)
        twin._analysis = self._analysis[0], matrix.data, mass
        return twin

    def _by_columns(self, pencil: Pencil) -> tuple[sp.csr_array, np.ndarray]:
        """As rslab reads them: the rows of the transpose, or of a symmetric matrix's upper triangle."""
        parts = pencil.matrix, mass_of(pencil)
        return aligned(*(sp.csr_array(part.T) if self._triangles == 2 else _upper(part) for part in parts))

    def _dissection_pays(self) -> bool:
        saved = DISSECTION_SAVES * FLOP_WORK * self._triangles * self._fill.flops
        return saved > (DISSECTION_WORK - MINIMUM_FILL_WORK) * self._structure.links

    def _analysed_by(self, ordering: str, pattern: sp.csc_array, path: str) -> rslab.LdltSymbolic | rslab.LuSymbolic:
        with guarded(self._structure.size, self.costs().shared + ORDERING_BYTES * pattern.nnz):
            symbolic = self._rslab.analyze(
                pattern, path, ordering=ordering, delayed_pivots=self._saddle, **self._settings()
            )
        self._fill = Fill(symbolic.factor_nnz / self._triangles, symbolic.estimate_memory()["factor_flops"])
        return symbolic

    def _settings(self) -> dict[str, int]:
        return {"threads": thread_count(max(self.threads, threads.count())), "nemin": MERGED_WIDTH, **SERIAL_SOLVES}

    def _with_shared_analysis(self, shift: complex) -> rslab.Ldlt | rslab.Lu:
        self._analyse()
        assert self._analysis is not None
        symbolic, matrix, mass = self._analysis
        values = matrix + shift * mass
        with guarded(self._structure.size, self._factor_bytes(shift)):
            return symbolic.factor(values, threads=self._settings()["threads"])

    def _with_delayed_pivots(self, shift: complex) -> rslab.Lu:
        matrix = shifted(self.pencil, shift)
        # This takes an analysis of its own, and both triangles.
        with guarded(self._structure.size, self.costs().shared + 2 * self._factor_bytes(shift)):
            return self._rslab.lu(matrix, delayed_pivots=True, **self._settings())

    def _factor_bytes(self, shift: complex) -> int:
        costs, words = self.costs(), 2 if self.pencil.real and isinstance(shift, complex) else 1
        return words * (costs.kept + costs.passing)

    def _if_accurate(self, factors: rslab.Ldlt | rslab.Lu, shift: complex) -> Factors | None:
        """The factors as they are, or with a step of refinement, if that is enough."""
        plain = _wrapped(factors, isinstance(factors, self._rslab.Ldlt))
        if factors.dtype == "float64" and factors.n in getattr(factors, "inertia", ())[:2]:
            return plain  # a definite matrix needs no pivoting
        matrix = shifted(self.pencil, shift)
        refined = Factors(partial(_refined, matrix, plain.solve), partial(_refined, matrix.T, plain.solve_transposed))
        return next((found for found in (plain, refined) if _backward_error(matrix, found) <= BACKWARD_ERROR), None)


def _is_symmetric(pencil: Pencil) -> bool:
    parts = [part for part in (pencil.matrix, pencil.mass) if part is not None]
    return pencil.hermitian if pencil.real else not any((part != part.T).nnz for part in parts)


def _upper(matrix: sp.csr_array) -> sp.csr_array:
    kept = matrix.indices >= np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    starts = np.append(0, np.cumsum(kept))[matrix.indptr].astype(matrix.indptr.dtype)
    return sp.csr_array((matrix.data[kept], matrix.indices[kept], starts), matrix.shape)


def _backward_error(matrix: sp.csr_array, factors: Factors) -> float:
    target = np.random.default_rng(0).uniform(1, 2, (matrix.shape[0], 1)).astype(matrix.dtype)
    with np.errstate(all="ignore"):
        solution = factors.solve(target)
        return float(np.max(np.abs(matrix @ solution - target) / (abs(matrix) @ np.abs(solution) + target.real)))


def _refined(matrix: sp.sparray, solve: Callable[[Block], Block], block: Block) -> Block:
    solution = solve(block)
    return solution + solve(block - multiply(matrix, solution))


def _wrapped(factors: rslab.Ldlt | rslab.Lu, symmetric: bool) -> Factors:
    def solve(block: np.ndarray) -> np.ndarray:
        solution = np.empty(block.shape, factors.dtype, order="F")
        for columns in chunks(slice(0, block.shape[1]), SOLVE_COLUMNS):
            solution[:, columns] = factors.solve_many(np.ascontiguousarray(block[:, columns], factors.dtype))
        return solution

    def solve_transposed(block: np.ndarray) -> np.ndarray:
        columns = [factors.solve_transpose(np.ascontiguousarray(column, factors.dtype)) for column in block.T]
        return np.array(columns).T if columns else block

    return Factors(solve, solve if symmetric else solve_transposed)
