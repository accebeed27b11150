"""M q̈ + D q̇ + K q = B u, as a system of first order in the state (q, q̇)."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from qlbig.control.arguments import ports, square
from qlbig.errors import InputError
from qlbig.matrices.operands import require_shape
from qlbig.runtime.types import MatrixLike

Damping = MatrixLike | tuple[float, float]

# Abaqus marks a fixed unknown with 1e36 on K's diagonal, and other programs with 1e30.
PENALTY = 1e30


def first_order(
    M: MatrixLike, D: Damping, K: MatrixLike, B: MatrixLike, C: MatrixLike | None, velocity: MatrixLike | None
) -> dict[str, Any]:
    """The arguments A, B, C and E of a `System`."""
    stiffness, mass = sp.csr_array(square(K, "K")), sp.csr_array(square(M, "M"))
    size = stiffness.shape[0]
    require_shape(mass, stiffness.shape, "M", "like K")
    damping = _damping(D, mass, stiffness)
    forces, outputs = ports(B, "B", 0, size, "K"), _outputs(C, velocity, size)
    free = np.abs(stiffness.diagonal()) < PENALTY
    if free.any() and not free.all():
        mass, damping, stiffness = (_uncoupled(matrix, free) for matrix in (mass, damping, stiffness))
        forces, outputs = forces * free[:, None], outputs * np.tile(free, 2)
    identity = sp.eye_array(size)
    A = sp.block_array([[None, identity], [-stiffness, -damping]], format="csr")
    E = sp.block_diag([identity, mass], format="csr")
    return {"A": A, "B": np.vstack([np.zeros_like(forces), forces]), "C": outputs, "E": E}


def _damping(D: Any, mass: sp.csr_array, stiffness: sp.csr_array) -> sp.csr_array:
    if D is None or (np.isscalar(D) and mass.shape != (1, 1)):
        raise InputError(
            f"D is {D!r}, but must be the damping matrix, or Rayleigh's (alpha, beta) for alpha M + beta K; "
            "without damping there are no Gramians"
        )
    is_pair = isinstance(D, tuple | list) or (isinstance(D, np.ndarray) and D.ndim == 1)
    if is_pair and len(D) == 2 and all(isinstance(each, Real) for each in D):
        if not (all(0 <= each < math.inf for each in D) and any(D)):
            raise InputError(f"Rayleigh's (alpha, beta) must be at least 0 and not both 0, but are ({D[0]}, {D[1]})")
        return sp.csr_array(D[0] * mass + D[1] * stiffness)
    damping = sp.csr_array(square(D, "the damping matrix D"))
    require_shape(damping, stiffness.shape, "the damping matrix D", "like K")
    return damping


def _outputs(C: MatrixLike | None, velocity: MatrixLike | None, size: int) -> np.ndarray:
    """Those of the positions beside those of the velocities."""
    named = {"C": C, "velocity": velocity}
    given = {name: ports(matrix, name, 1, size, "K") for name, matrix in named.items() if matrix is not None}
    if not given:
        raise InputError("there are no outputs: give C for positions, velocity for velocities, or both")
    if len(given) == 2:
        require_shape(given["velocity"], given["C"].shape, "velocity", "like C, as y = C q + velocity q̇")
    zeros = np.zeros(next(iter(given.values())).shape)
    return np.hstack([given.get(name, zeros) for name in named])


def _uncoupled(matrix: sp.csr_array, free: np.ndarray) -> sp.csr_array:
    """A fixed unknown keeps its place, as a mode of ordinary size that no input reaches, and not one at 1e18."""
    mask, typical = sp.diags_array(free.astype(float)), np.abs(matrix.diagonal()[free]).mean()
    return sp.csr_array(mask @ matrix @ mask + sp.diags_array(np.where(free, 0, typical)))
