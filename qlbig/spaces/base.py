"""What the solver's loop asks of a way to compute M and N."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.functionals.base import Ansatz
from qlbig.lowrank import LowRank
from qlbig.matrices.balancing import row_sizes, scales_for
from qlbig.matrices.pencil import SAME_TO_ROUNDING, Pencil
from qlbig.runtime.rows import product
from qlbig.runtime.types import Matrix
from qlbig.status import Status

# Eigenvalues this close, relative to the largest, may be one and the same.
SUSPICIOUS = 1e-13

Rotations = tuple[np.ndarray, np.ndarray] | None
"""The coefficients of X's left and right factor in the bases, where they are known."""


@dataclass(frozen=True)
class Stop:
    """Why M and N will get no better."""

    status: Status
    reason: str


AT_ROUNDING_FLOOR = Stop(Status.STAGNATED, "rounding errors keep the residual from falling further")


class Space(ABC):
    """Holds approximations to M and N, and improves them on request.

    Attributes:
        pencils: The left and the right one, balanced.
        eigenvalue_scale: About the largest sum of a left and a right eigenvalue.
        spare: The bytes that are still free.
        limit: The memory limit, in words.
        linear_seconds: The time spent in sparse factorisations and solves for the present equation.
    """

    method: str
    pencils: tuple[Pencil, Pencil]
    eigenvalue_scale: float
    limit = ""
    linear_seconds = 0.0

    @property
    def spare(self) -> float:
        return np.inf

    @property
    def worth_compressing(self) -> bool:
        return True

    @property
    def knows_error(self) -> bool:
        """Whether the run could end here, as far as the estimate of its error goes."""
        return self.dimension > 0

    @property
    def linear_solver(self) -> str:
        return ""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of basis vectors, on the side that has more."""

    @abstractmethod
    def advance(self, target: float) -> Stop | None:
        """Take one step towards the relative residual `target`, or say why there is none to take."""

    @abstractmethod
    def ansatz(self, perturbed: bool = False) -> Ansatz:
        """The best M and N so far; if `perturbed`, with what is known of their errors, which takes more work."""

    @abstractmethod
    def estimate(self, sigma: np.ndarray, core: np.ndarray | None = None) -> float:
        """Cheaply, ‖R‖ in the caller's units with this σ, for the X with this core; by default for M + Σ σᵢ Nᵢ."""

    def estimate_factored(self, sigma: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
        """The same for the core left @ rightᵀ, which a space with long cores need not form."""
        return self.estimate(sigma, product(left, right.T))

    @abstractmethod
    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
        """The true ‖R‖ of X, which equals the frame's expansion of the core up to rounding."""

    def has_room_for(self, vectors: int) -> bool:
        """Whether this many more long vectors fit into memory. The run is about to end, so it may free some."""
        return True

    def suspect(self, stalled: bool) -> complex | None:
        """Where A and −B may share an eigenvalue: if rounding cannot tell two apart, or the nearest two in a stall."""
        return None

    def disregard(self, eigenvalue: complex) -> None:  # noqa: B027
        """The mode of this shared eigenvalue is not excited, so leave it out of M and N."""

    def hand_over(self, core: np.ndarray) -> LowRank:
        """The frame's expansion of the core, for a result that outlives the solve."""
        return self.ansatz().frame.expand(core)


def require_in_range(norms: np.ndarray) -> None:
    if not np.isfinite(norms).all():
        raise InputError("the product of C's or D's factors overflows; scale the equation")


def balanced_pencils(equation: Equation, pencils: tuple[Pencil, Pencil]) -> tuple[Pencil, Pencil]:
    """Only a pencil with entries at hand can be balanced. Sides that mirror each other share their scales."""
    data = [
        matrix for matrix in (equation.D, *(C for _, C in equation.terms)) if not isinstance(matrix, LinearOperator)
    ]

    def balanced(pencil: Pencil, matrices: list[Matrix]) -> Pencil:
        sizes = (lambda: np.max(list(map(row_sizes, matrices)), axis=0)) if matrices else None
        found = scales_for(pencil.matrix, pencil.mass, sizes) if pencil.without_update.sparse else None
        return pencil.scaled(*found) if found else pencil

    left = balanced(pencils[0], data)
    if pencils[0].distance(pencils[1], conjugated=True) <= SAME_TO_ROUNDING and pencils[1].without_update.sparse:
        return left, pencils[1].scaled(left.row_scales, left.state_scales)
    return left, balanced(pencils[1], [matrix.T for matrix in data])
