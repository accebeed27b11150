"""What the Krylov method asks of a shifted solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp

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
    """Whether a block's columns are solved one by one anyway, so that threads may share them out."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil

    @abstractmethod
    def costs(self) -> Costs:
        """The present prediction, which may sharpen once a shift has been prepared."""

    @abstractmethod
    def prepare(self, shift: complex) -> Solve:
        """A solver for matrix + shift · mass. Where both are real it is only ever given real blocks."""

    def holds_memory(self) -> bool:
        """Whether what all shifts share is built."""
        return self.costs().shared > 0

    def release(self) -> None:  # noqa: B027
        """Free what all shifts share, if it can be built again."""


@runtime_checkable
class BringsBackend(Protocol):
    """A matrix whose own library solves with it."""

    def shifted_backend(self, pencil: Pencil, linear_solver: str) -> Backend: ...


def shifted(pencil: Pencil, shift: complex) -> sp.csr_array:
    """matrix + shift · mass as a new CSR array."""
    mass = sp.eye_array(pencil.rows.total, format="csr") if pencil.mass is None else pencil.mass
    return sp.csr_array(pencil.matrix + shift * mass)
