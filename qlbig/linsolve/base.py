"""What the shifted solver asks of a back end."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError, SingularMassError
from qlbig.matrices.pencil import Pencil

Solve = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Takes a block and, for each column, the relative residual that is good enough."""


class SingularShift(Exception):
    """matrix + shift · mass has no inverse; another shift may do."""


class Breakdown(Exception):
    """An iterative solver does not converge on this matrix."""


@dataclass(frozen=True)
class Costs:
    """What a back end is expected to take for one real shift.

    Work is predicted from counts such as the fill, in nominal nanoseconds of one core. It is never timed: the same
    input must give the same bits, on every MPI rank too.

    Attributes:
        setup: The work of preparing a shift.
        column: The work of solving for one column.
        kept: The bytes held for each prepared shift.
        passing: The bytes needed beyond those while a shift is prepared or used.
        shared: The bytes held once for all shifts.
    """

    setup: float
    column: float
    kept: int
    passing: int = 0
    shared: int = 0


class Backend(ABC):
    """Prepares solves with one pencil."""

    name: str

    concurrent = True
    """Whether `prepare` and its solves may run in several threads at once."""

    iterative = False
    """Whether a shift takes no preparation, so that any new one is as cheap as an old one."""

    threads = 1
    """How many threads `prepare` may use although it runs in a worker, as the others are idle."""

    uses_malloc = True
    """Whether `prepare` leaves freed memory with the C library, which keeps it unless it is told otherwise."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil

    @abstractmethod
    def costs(self) -> Costs:
        """The present prediction, which may sharpen once a shift has been prepared."""

    @abstractmethod
    def prepare(self, shift: complex) -> Solve:
        """A solver for matrix + shift · mass. Where both are real it is only ever given real blocks."""

    def solve(self, shifts: Sequence[complex], block: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        """Only if it is iterative: with a finite shift for each column, as `ShiftedSolver.solve`."""
        raise NotImplementedError

    def try_again(self) -> bool:
        """After a `Breakdown` that no other back end can mend, whether this one has more to try."""
        return False

    def remaining_setup(self) -> float:
        """The work of building what all shifts share, if that is still to come."""
        return 0.0

    def idle_bytes(self) -> int:
        """The memory that is held while no shift is prepared or used."""
        return self.costs().shared

    def release(self) -> None:  # noqa: B027
        """Free what all shifts share, if it can be built again."""


@dataclass(frozen=True)
class Factors:
    """Solves for a block with a factorised matrix, and with its transpose, which is not conjugated."""

    solve: Callable[[np.ndarray], np.ndarray]
    solve_transposed: Callable[[np.ndarray], np.ndarray]

    @property
    def T(self) -> Factors:
        return Factors(self.solve_transposed, self.solve)

    def __call__(self, block: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        return self.solve(block)


class Direct(Backend):
    """A back end that factorises."""

    too_large = False
    """Whether the pencil is beyond the library's indices, however much memory there is."""

    def analyse(self) -> None:
        """Make `costs` exact, if that can be done without factorising."""

    @abstractmethod
    def factorise(self, shift: complex) -> Factors:
        """The factors of matrix + shift · mass. Where both are real they take only real blocks."""

    def prepare(self, shift: complex) -> Solve:
        return self.factorise(shift)

    def with_values(self, pencil: Pencil) -> Direct:
        """For a pencil with the same stored entries and the same symmetry, which shares the analysis."""
        twin = copy.copy(self)
        twin.pencil = pencil
        return twin


@runtime_checkable
class BringsBackend(Protocol):
    """A matrix that is best solved with in a way of its own."""

    def shifted_backend(self, pencil: Pencil, linear_solver: str) -> Backend: ...


def singular_mass(name: str) -> InputError:
    return SingularMassError(
        f"the mass matrix {name} is singular to working precision; pass descriptor=True for such a model"
    )


def as_shift(value: complex) -> complex:
    """A float where possible, as the type of a shift decides the arithmetic."""
    return complex(value) if value.imag else float(value.real)


def shifted(pencil: Pencil, shift: complex) -> sp.csr_array:
    """matrix + shift · mass as a new CSR array."""
    return sp.csr_array(pencil.matrix + shift * mass_of(pencil))


def mass_of(pencil: Pencil) -> sp.csr_array:
    return sp.eye_array(pencil.rows.total, format="csr") if pencil.mass is None else pencil.mass


def aligned(matrix: sp.csr_array, mass: sp.csr_array) -> tuple[sp.csr_array, np.ndarray]:
    """The matrix with room for the mass's entries, and those entries in the same order."""
    parts = [part if part.has_sorted_indices else part.sorted_indices() for part in (matrix, mass)]
    if np.array_equal(parts[0].indptr, parts[1].indptr) and np.array_equal(parts[0].indices, parts[1].indices):
        return parts[0], parts[1].data
    # Each entry of the sum says which of the two have an entry there.
    first, second = (
        sp.csr_array((np.full(part.nnz, mark, np.int8), part.indices, part.indptr), part.shape)
        for mark, part in enumerate(parts, 1)
    )
    union = first + second
    values = [np.zeros(union.nnz, part.dtype) for part in parts]
    for mark, part in enumerate(parts, 1):
        values[mark - 1][(union.data & mark) > 0] = part.data
    return sp.csr_array((values[0], union.indices.copy(), union.indptr), union.shape), values[1]
