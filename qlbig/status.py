"""How a run ended, and the record of each of its steps."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import Any


class Status(Enum):
    """Why the solver stopped. Only the first two mean that the tolerances hold."""

    CONVERGED = "converged"
    NON_UNIQUE = "non_unique"
    """X solves the equation, and so do others; the message says which."""
    MAX_ITERATIONS = "max_iterations"
    STAGNATED = "stagnated"
    """More steps would not help, usually because rounding puts a tolerance out of reach."""
    DIVERGED = "diverged"
    NO_ROOT_FOUND = "no_root_found"
    MEMORY_LIMIT = "memory_limit"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Step:
    """One record of a result's history.

    Attributes:
        dimension: The number of basis vectors, on the side that has more.
        residual: The relative residual: an estimate on the way, the true one in the last record.
        sigma: σ at this step; NaN while none is known.
        seconds: Time since the solve began.
        phase: "projection" for a Krylov step or the dense solve, "sigma" for a step of the iteration for σ, and
            "final" for the last record, which is that of the X returned.
    """

    dimension: int
    residual: float
    sigma: Any
    seconds: float
    phase: str = "projection"
