"""The Riccati equations of a system's regulator and of its filter, from weights on its inputs and outputs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from qlbig.control.dynamics import Dynamics
from qlbig.control.riccati.equation import RiccatiEquation, weight
from qlbig.control.riccati.modes import ImmovablePoleError
from qlbig.control.riccati.solve import no_discrete_time, solved
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import adjoint
from qlbig.result import Result
from qlbig.runtime.types import Block, MatrixLike

Weights = tuple[MatrixLike | None, MatrixLike | None]


def regulator(
    dynamics: Dynamics, B: Block, C: Block, D: np.ndarray, weights: Weights, options: dict[str, Any]
) -> Result:
    Q, R = weight(weights[0], "Q", len(C), "output"), weight(weights[1], "R", B.shape[1], "input")
    options = _for_model(dynamics, options)
    return solved(_equation(dynamics.A, dynamics.E, B, C, D, Q, R), options)


def estimator(
    dynamics: Dynamics, B: Block, C: Block, D: np.ndarray, weights: Weights, options: dict[str, Any]
) -> Result:
    """The regulator of the adjoint system."""
    Q, R = weight(weights[0], "Q", B.shape[1], "input"), weight(weights[1], "R", len(C), "output")
    options = _for_model(dynamics, options)
    A, E = adjoint(dynamics.A), None if dynamics.E is None else adjoint(dynamics.E)
    try:
        result = solved(_equation(A, E, C.conj().T, B.conj().T, D.conj().T, Q, R), options)
    except ImmovablePoleError as error:
        raise error.of_filter() from None
    assert result.gain is not None
    return replace(result, gain=result.gain.conj().T)


def _for_model(dynamics: Dynamics, options: dict[str, Any]) -> dict[str, Any]:
    if dynamics.discrete:
        raise no_discrete_time()
    return options | {"descriptor": True} if dynamics.split else options


def _equation(A: Any, E: Any, B: Block, C: Block, D: np.ndarray, Q: np.ndarray, R: np.ndarray) -> RiccatiEquation:
    """For the cost yᴴ Q y + uᴴ R u, with y = C x + D u."""
    S = C.conj().T @ Q @ D if D.any() else None
    return RiccatiEquation.of(A, B, LowRank(C.conj().T, core=Q), R + D.conj().T @ Q @ D, S, E)
