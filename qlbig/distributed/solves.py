"""Shifted solves on split rows: by the serial multigrid, or else by the first of PETSc's solvers that works."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import cast

import numpy as np
from petsc4py import PETSc

from qlbig.distributed.multigrid import GATHERED_ROWS, SplitMultigrid
from qlbig.distributed.numbering import Numbering, numbering_for
from qlbig.distributed.system import Settings, System
from qlbig.distributed.team import SplitRows
from qlbig.errors import InputError
from qlbig.kernels import kernel
from qlbig.linsolve.amg import MAX_ITERATIONS, USEFUL, iteration_bytes
from qlbig.linsolve.base import Backend, Breakdown, Costs, SingularShift, Solve
from qlbig.matrices.pencil import Pencil

GMRES_RESTART = 20
GMRES: Settings = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": GMRES_RESTART}
CG: Settings = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
# This stands for the multigrid of a serial run, in which PETSc has no part.
CYCLE: Settings = {"pc_type": "amg", "ksp_type": "none"}
GAMG: Settings = {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True, "ksp_max_it": MAX_ITERATIONS}
# Chebyshev smoothing, GAMG's default, needs a real spectrum.
GENERAL_GAMG = (
    GAMG | GMRES | {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
)
# Each rank factorises its own rows and a margin. That needs no ellipticity, but more iterations with more ranks.
SCHWARZ = GMRES | {
    "pc_type": "asm",
    "pc_asm_overlap": 2,
    "sub_pc_type": "lu",
    "sub_pc_factor_shift_type": "nonzero",
    "ksp_gmres_restart": 100,
    "ksp_max_it": 1000,
}
# PETSc's own LU does not pivot; the GMRES around it mends what a replaced pivot spoils.
REDUNDANT = GMRES | {"pc_type": "redundant", "redundant_pc_factor_shift_type": "nonzero", "ksp_max_it": MAX_ITERATIONS}
PARALLEL_FACTORISATIONS = ("mumps", "superlu_dist")
# A hierarchy as a multiple of the matrix, measured on a 3-D mesh: GAMG keeps its Galerkin products. And long vectors.
HIERARCHY, CYCLE_VECTORS = {"amg": 4, "gamg": 11}, 14
# The cycle keeps a mass on every level, and a mesh that has one is likely to need a renumbered copy of both matrices.
MASS_FACTOR = 3
# A factorisation is taken to fill in this much, as for a large 2-D mesh.
FILL = 20


class PetscSolves(Backend):
    """Multigrid keeps one hierarchy for all shifts. Anything else is set up for each shift."""

    concurrent = False

    def __init__(self, pencil: Pencil, linear_solver: str) -> None:
        super().__init__(pencil)
        if linear_solver == "pardiso":
            raise InputError(
                "linear_solver='pardiso' runs in one process; with backend 'petsc' use 'auto' or 'superlu'"
            )
        self._rows = cast(SplitRows, pencil.rows)
        self._entries = max(pencil.matrix.nnz, self._rows.total)
        self._chosen = PETSc.Options().getString("pc_type", "")
        self._ladder = [
            settings
            for settings in _ladder(linear_solver, self._chosen, self._rows.total)
            if settings["ksp_type"] != "cg" or (pencil.hermitian and pencil.real)
        ]
        self._shared: dict[bool, System] = {}
        self._multigrid: SplitMultigrid | None = None
        self.iterative = self._ladder[0] is CYCLE
        self._code_bytes = max(self._rows.gather(kernel.bytes_to_come()))

    @property
    def name(self) -> str:  # type: ignore[override]
        kind = self._ladder[0].get("pc_factor_mat_solver_type", self._ladder[0]["pc_type"])
        return f"petsc {kind}"

    def costs(self) -> Costs:
        """Work is for all rows, as the solver counts its own; memory is for the fullest rank."""
        rows, words = self._rows, 1 if self.pencil.real else 4
        matrix_bytes = 12 * words * self._entries * rows.largest_share() // rows.total
        vector_bytes = self.pencil.dtype.itemsize * rows.largest_share()
        vectors = cast(int, self._ladder[0].get("ksp_gmres_restart", 0)) + CYCLE_VECTORS
        if not self._is_multigrid:
            work = FILL * words * self._entries
            return Costs(50 * work, 4 * work + 1e6, (1 + FILL) * matrix_bytes + vectors * vector_bytes)
        # The hierarchy is refilled whenever the shift changes, so a new shift costs no more than an old one.
        held = max(1, sum(4 if doubled and self.pencil.real else 1 for doubled in self._shared))
        kind = str(self._ladder[0]["pc_type"])
        matrices = HIERARCHY[kind] * (MASS_FACTOR if kind == "amg" and self.pencil.mass is not None else 1)
        shared = held * (matrices * matrix_bytes + vectors * vector_bytes)
        if kind == "amg":
            passing = max(4 * matrix_bytes, iteration_bytes(self.pencil))
            return Costs(0, 15 * words * self._entries + 2e6, 0, passing, matrices * matrix_bytes + self._code_bytes)
        return Costs(0, 150 * words * self._entries + 2e6, 0, 4 * matrix_bytes, shared)

    def solve(self, shifts: Sequence[complex], block: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        self._multigrid = self._multigrid or SplitMultigrid(self.pencil, self._numbering)
        return self._numbering.solved(partial(self._multigrid.solve, shifts), block, tolerances)

    def try_again(self) -> bool:
        """One shift at a time, which tells a singular one from a preconditioner that fails."""
        together, self.iterative = self.iterative, False
        return together

    def prepare(self, shift: complex) -> Solve:
        doubled = not self.pencil.real or isinstance(shift, complex)
        own: dict[bool, System] = {}

        def solve(block: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
            ladder = self._ladder
            while True:
                settings = next(each for each in self._ladder if not doubled or each["ksp_type"] != "cg")
                systems = self._shared if self._is_multigrid else own
                try:
                    if settings is CYCLE:
                        return self.solve([shift] * block.shape[1], block, tolerances)
                    if doubled not in systems:
                        systems[doubled] = System(self._numbering.pencil, doubled, settings)
                    return self._numbering.solved(partial(systems[doubled].solve, shift), block, tolerances)
                except Breakdown as breakdown:
                    while systems:
                        systems.popitem()[1].destroy()
                    remaining = self._ladder[self._ladder.index(settings) + 1 :]
                    if not remaining:
                        last, self._ladder = self.name, ladder  # where nothing works, the shift is at fault
                        raise Breakdown(
                            f"{last} failed on {self.pencil.names[0]} with the shift {shift:.6g} ({breakdown}); "
                            "try linear_solver='superlu', or choose a preconditioner with PETSc's -pc_type"
                        ) from None
                    self._ladder = remaining
                    self._multigrid, self.iterative = None, False

        if not self._is_multigrid or shift == 0:
            # Only a solve shows that a shift is singular, and it must be known now, while another can be taken.
            try:
                solve(self._rows.random_signs(0)[:, None].astype(complex if doubled else float), np.array([USEFUL]))
            except Breakdown as breakdown:
                if self._chosen:  # more likely the preconditioner's fault, which the first real solve will report
                    return solve
                raise SingularShift(str(breakdown)) from None
        return solve

    def idle_bytes(self) -> int:
        return self.costs().shared if self._shared or self._multigrid else 0

    def release(self) -> None:
        while self._shared:
            self._shared.popitem()[1].destroy()
        self._multigrid = None

    @property
    def _is_multigrid(self) -> bool:
        return self._ladder[0]["pc_type"] in HIERARCHY

    @cached_property
    def _numbering(self) -> Numbering:
        return numbering_for(self.pencil) if self._rows.total > GATHERED_ROWS else Numbering(self.pencil)


def _ladder(linear_solver: str, chosen: str, size: int) -> list[Settings]:
    """The settings to try, in order. The caller's choice of a preconditioner is final."""
    parallel = next(filter(PETSc.Sys.hasExternalPackage, PARALLEL_FACTORISATIONS), None)
    direct = GMRES | {"pc_type": "lu", "pc_factor_mat_solver_type": parallel} if parallel else REDUNDANT
    if chosen and chosen != "gamg":
        return [GMRES | {"pc_type": chosen}]
    if linear_solver in ("superlu", "rslab"):
        return [direct]
    last = [] if chosen else [direct if parallel else SCHWARZ]
    if size <= GATHERED_ROWS or any(name.startswith(("ksp_", "pc_", "mg_")) for name in PETSc.Options().getAll()):
        return [GAMG | CG, GENERAL_GAMG, *last]
    return [CYCLE, GAMG | CG, GENERAL_GAMG, *last]
