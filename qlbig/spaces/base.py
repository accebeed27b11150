"""What the solver's loop asks of a way to compute M and N."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from qlbig.errors import InputError
from qlbig.functionals.base import Ansatz
from qlbig.lowrank import LowRank
from qlbig.status import Status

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
        limit: The memory limit, in words.
        linear_seconds: The time spent in sparse factorisations and solves for the present equation.
    """

    method: str
    limit = ""
    linear_seconds = 0.0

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
        """The best M and N so far."""

    @abstractmethod
    def estimate(self, sigma: np.ndarray, core: np.ndarray | None = None) -> float:
        """Cheaply, ‖R‖ with this σ, for the X with this core; by default for M + Σ σᵢ Nᵢ."""

    @abstractmethod
    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
        """The true ‖R‖ of X, which equals the frame's expansion of the core up to rounding."""

    def has_room_for(self, vectors: int) -> bool:
        """Whether this many more long vectors fit into memory. The run is about to end, so it may free some."""
        return True

    def diagnose(self) -> None:  # noqa: B027
        """After a stall, raise the error that explains it, if there is one."""

    def hand_over(self, core: np.ndarray) -> LowRank:
        """The frame's expansion of the core, for a result that outlives the solve."""
        return self.ansatz().frame.expand(core)


def require_in_range(norms: np.ndarray) -> None:
    if not np.isfinite(norms).all():
        raise InputError("the product of C's or D's factors overflows; scale the equation")
