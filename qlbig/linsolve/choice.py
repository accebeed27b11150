"""Which back end solves a pencil's shifted systems."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from qlbig.errors import InputError
from qlbig.linsolve.amg import Jacobi, Multigrid
from qlbig.linsolve.base import Backend, BringsBackend, Costs, Direct
from qlbig.linsolve.custom import Custom, Factory
from qlbig.linsolve.pardiso import Pardiso
from qlbig.linsolve.rslab_library import library
from qlbig.linsolve.second_order import condensed
from qlbig.linsolve.structure import structure_of
from qlbig.linsolve.superlu import SuperLU
from qlbig.linsolve.supernodal import Supernodal
from qlbig.matrices.pencil import Pencil

BACKENDS: dict[str, type[Backend]] = {
    "rslab": Supernodal,
    "superlu": SuperLU,
    "amg": Multigrid,
    "jacobi": Jacobi,
    "pardiso": Pardiso,
}

# What a run gains at the default tolerance.
DIGITS = 8
# Fresh poles at every step converge about like the last of these counts in turn. With fewer than the first, the basis
# grows so long that nothing is saved.
POLE_COUNTS = range(2, 9)
# Nominal nanoseconds for each entry of the basis that a new column meets: five times, and once for each projection.
BASIS_WORK = 0.11
# Memory is scarce too: a gigabyte is worth two seconds.
BYTE_WORK = 2.0
# SuperLU has nothing to start or to analyse. Up to this fill that wins, where no rows need swapping; beyond it, its
# time depends too much on the order of the nodes.
SMALL_FILL = 700_000
# An iteration can fail where a factorisation cannot, so it has to promise a clear gain.
ITERATIVE_HANDICAP = 1.2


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
        named = BACKENDS[linear_solver]
        return cheapest([condensed(pencil, named) if issubclass(named, Direct) else named(pencil)], columns, room)
    iterations = [Multigrid(pencil), Jacobi(pencil)] if _has_definite_diagonal(pencil) else []
    if iterations and structure_of(pencil).fill < SMALL_FILL:
        small = SuperLU(pencil)
        if not small.too_large and bytes_for(small.costs(), POLE_COUNTS[0]) <= room:
            return small
    # A basis can restart in less memory, which is far cheaper than doing without a hierarchy.
    room = max([room, *(bytes_for(backend.costs(), POLE_COUNTS[0]) for backend in iterations)])
    return cheapest([condensed(pencil, direct_backend), *iterations], columns, room)


def choose_factorisation(pencil: Pencil, linear_solver: str | Factory, columns: int, room: float) -> Backend:
    """For shifts on or near an eigenvalue, where no iteration converges. A caller's own solver is kept."""
    if pencil.sparse and not callable(linear_solver):
        return condensed(pencil, direct_backend)
    return choose_backend(pencil, linear_solver, columns, room)


def direct_backend(pencil: Pencil) -> Direct:
    """The best back end that is installed for factorising a sparse pencil. PARDISO measures slower than rslab."""
    return Supernodal(pencil) if library(pencil.rows.total) else SuperLU(pencil)


def cheapest(backends: list[Backend], columns: int, room: float, digits: float = DIGITS) -> Backend:
    """The one with the least work for a whole run within `room` bytes; if none fits, the one that needs least."""

    def price(backend: Backend) -> tuple[float, int]:
        handicap = ITERATIVE_HANDICAP if backend.iterative else 1
        return handicap * run_work(backend, columns, room, digits), bytes_for(backend.costs(), POLE_COUNTS[0])

    usable = [backend for backend in backends if not (isinstance(backend, Direct) and backend.too_large)] or backends
    best = min(usable, key=price)
    if isinstance(best, Direct) and best.costs().shared <= room:
        best.analyse()  # its fill was a guess so far
        if (other := min(usable, key=price)) is not best:
            best.release()
            return other
    return best


def run_work(backend: Backend, columns: int, room: float, digits: float = DIGITS) -> float:
    """The work of gaining these digits on two cores, with the best number of poles that fits; infinite if none does."""
    costs, structure = backend.costs(), structure_of(backend.pencil)
    if backend.iterative:  # the solves loosen as the run goes on
        costs = replace(costs, column=costs.column * (digits + 2) / (DIGITS + 2))
    spread = math.log(10 * structure.depth**2)  # diffusion on a mesh d cells across has a condition of about d²

    def work(count: int) -> float:
        solves = solves_per_column(spread, digits, count)
        held = bytes_for(costs, POLE_COUNTS[0] if backend.iterative else count)
        setups = (solves if backend.iterative else count) * costs.setup / 2
        total = setups + solves * columns * column_work(costs, solves * columns / 2, backend.pencil)
        return total + BYTE_WORK * held if held <= room else math.inf

    return backend.remaining_setup() + min(map(work, POLE_COUNTS))


def solves_per_column(spread: float, digits: float, count: int) -> float:
    """With `count` poles in turn, over a spectrum whose ends are exp(spread) / 4 apart.

    Zolotarev's bound makes it grow like digits × spread, and each pole must cover its share of the spread; the factors
    are measured on diffusion problems.
    """
    return digits * (0.5 + 0.17 * spread) * math.cosh(min(spread / (5.5 * count), 5))


def column_work(costs: Costs, size: float, pencil: Pencil) -> float:
    """The work of one new column in a basis of this size; two cores share the solves."""
    matrices = (1 if pencil.mass is None else 2) * (1 if pencil.hermitian else 2)
    products = (matrices + 1) * pencil.matrix.nnz if pencil.sparse else 0
    return costs.column / 2 + products + BASIS_WORK * (5 + matrices) * pencil.rows.total * (size + 20)


def bytes_for(costs: Costs, shifts: int) -> int:
    return costs.shared + costs.passing + shifts * costs.kept


def _has_definite_diagonal(pencil: Pencil) -> bool:
    """The least that an iteration needs: a diagonal of one sign that is not small beside the rest of its row."""
    diagonal = pencil.matrix.diagonal().real
    one_sign = np.all(diagonal > 0) or np.all(diagonal < 0)
    return bool(one_sign and np.abs(pencil.matrix.data).sum() <= 8 * np.abs(diagonal).sum())
