"""Shifted solves by PETSc's Krylov methods, preconditioned by GAMG unless PETSc's options say otherwise."""

from typing import cast

import numpy as np
from petsc4py import PETSc

from qlbig.distributed.system import Settings, System
from qlbig.distributed.team import SplitRows
from qlbig.errors import InputError
from qlbig.linsolve.amg import GMRES_RESTART, MAX_ITERATIONS, USEFUL
from qlbig.linsolve.base import Backend, Breakdown, Costs, SingularShift, Solve
from qlbig.matrices.pencil import Pencil

GMRES: Settings = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": GMRES_RESTART}
GAMG: Settings = {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True, "ksp_max_it": MAX_ITERATIONS}
HERMITIAN_GAMG = GAMG | {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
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
# GAMG with its Galerkin products, as a multiple of the matrix (measured on a 3-D mesh), and its long vectors.
HIERARCHY, CYCLE_VECTORS = 10, 14
# A factorisation is taken to fill in this much, as for a large 2-D mesh.
FILL = 20


class PetscSolves(Backend):
    """GAMG keeps one hierarchy, whose interpolation serves every shift. Anything else is set up for each shift."""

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
        parallel = next(filter(PETSc.Sys.hasExternalPackage, PARALLEL_FACTORISATIONS), None)
        direct = GMRES | {"pc_type": "lu", "pc_factor_mat_solver_type": parallel} if parallel else REDUNDANT
        # The settings to try, in order. The caller's choice of a preconditioner is final.
        self._ladder: list[Settings] = [GENERAL_GAMG, direct if parallel else SCHWARZ]
        if self._chosen and self._chosen != "gamg":
            self._ladder = [GMRES | {"pc_type": self._chosen}]
        elif linear_solver == "superlu":
            self._ladder = [direct]
        if pencil.hermitian and pencil.real and self._ladder[0] is GENERAL_GAMG:
            self._ladder.insert(0, HERMITIAN_GAMG)
        if self._chosen == "gamg":
            self._ladder.pop()
        self._shared: dict[bool, System] = {}

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"petsc {self._ladder[0]['pc_type']}"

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
        shared = held * ((1 + HIERARCHY) * matrix_bytes + vectors * vector_bytes)
        return Costs(0, 150 * words * self._entries + 2e6, 0, 4 * matrix_bytes, shared)

    def prepare(self, shift: complex) -> Solve:
        doubled = not self.pencil.real or isinstance(shift, complex)
        own: dict[bool, System] = {}

        def solve(block: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
            while True:
                settings = GENERAL_GAMG if doubled and self._ladder[0] is HERMITIAN_GAMG else self._ladder[0]
                systems = self._shared if self._is_multigrid else own
                if doubled not in systems:
                    systems[doubled] = System(self.pencil, doubled, settings)
                try:
                    return systems[doubled].solve(shift, block, tolerances)
                except Breakdown as breakdown:
                    while systems:
                        systems.popitem()[1].destroy()
                    remaining = self._ladder[self._ladder.index(settings) + 1 :]
                    if not remaining:
                        raise Breakdown(
                            f"{self.name} failed on {self.pencil.names[0]} with the shift {shift:.6g} ({breakdown}); "
                            "try linear_solver='superlu', or choose a preconditioner with PETSc's -pc_type"
                        ) from None
                    self._ladder = remaining

        if not self._is_multigrid or shift == 0:
            # Only a solve shows that a shift is singular, and it must be known now, while another can be taken.
            try:
                solve(self._rows.random_signs(0)[:, None].astype(complex if doubled else float), np.array([USEFUL]))
            except Breakdown as breakdown:
                if self._chosen:  # more likely the preconditioner's fault, which the first real solve will report
                    return solve
                raise SingularShift(str(breakdown)) from None
        return solve

    @property
    def _is_multigrid(self) -> bool:
        return self._ladder[0]["pc_type"] == "gamg"
