"""Which back end solves a pencil's shifted systems."""

from __future__ import annotations

import numpy as np

from qlbig.errors import InputError
from qlbig.linsolve.amg import Multigrid
from qlbig.linsolve.base import Backend, BringsBackend, Costs
from qlbig.linsolve.custom import Custom, Factory
from qlbig.linsolve.pardiso import Pardiso
from qlbig.linsolve.superlu import SuperLU
from qlbig.matrices.pencil import Pencil

BACKENDS: dict[str, type[Backend]] = {"superlu": SuperLU, "amg": Multigrid, "pardiso": Pardiso}

# A typical run solves this often for each column of the data, the longer basis's upkeep counted in. Multigrid needs
# fewer solves, as its shifts are all fresh.
DIRECT_SOLVES, MULTIGRID_SOLVES = 42, 22
# With fewer factorisations than this the basis grows so long that nothing is saved.
FEWEST_FACTORISATIONS = 2
# Multigrid can fail where a factorisation cannot, so it has to promise a clear gain.
MULTIGRID_HANDICAP = 1.2


def choose_backend(pencil: Pencil, linear_solver: str | Factory, columns: int, room: float) -> Backend:
    """The back end for `linear_solver`. "auto" weighs the work for data of `columns` columns, within `room` bytes."""
    if callable(linear_solver):
        return Custom(pencil, linear_solver)
    if isinstance(pencil.matrix, BringsBackend):
        return pencil.matrix.shifted_backend(pencil, linear_solver)
    if not pencil.sparse:
        raise InputError(
            f"{pencil.names[0]} or its mass matrix is a LinearOperator, which cannot be factorised; "
            "pass linear_solver=function, where function(matrix, mass, shift) returns a solver for a block"
        )
    if linear_solver != "auto":
        return BACKENDS[linear_solver](pencil)
    multigrid = Multigrid(pencil)
    return multigrid if _has_definite_diagonal(pencil) and multigrid_pays(multigrid, columns, room) else SuperLU(pencil)


def multigrid_pays(multigrid: Multigrid, columns: int, room: float, handicap: float = MULTIGRID_HANDICAP) -> bool:
    """Whether a whole run should take less work with multigrid than with factorisations, or fits only with it."""
    direct, iterative = SuperLU(multigrid.pencil).costs(), multigrid.costs()
    if bytes_for(direct, FEWEST_FACTORISATIONS) > max(room, bytes_for(iterative, FEWEST_FACTORISATIONS)):
        return True
    # Two cores share the solves, and factorise the first two poles side by side.
    by_direct = 1.3 * direct.setup + DIRECT_SOLVES * columns * direct.column / 2
    by_multigrid = multigrid.remaining_setup() + MULTIGRID_SOLVES * (iterative.setup + columns * iterative.column) / 2
    return handicap * by_multigrid < by_direct


def bytes_for(costs: Costs, shifts: int) -> int:
    return costs.shared + costs.passing + shifts * costs.kept


def _has_definite_diagonal(pencil: Pencil) -> bool:
    """The least that multigrid needs: a diagonal of one sign that is not small beside the rest of its row."""
    diagonal = pencil.matrix.diagonal().real
    one_sign = np.all(diagonal > 0) or np.all(diagonal < 0)
    return bool(one_sign and np.abs(pencil.matrix.data).sum() <= 8 * np.abs(diagonal).sum())
