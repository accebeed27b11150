"""Why a projection stalls: a shared eigenvalue or a singular mass matrix."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from qlbig.linsolve.base import SingularShift
from qlbig.linsolve.shifted import singular_mass
from qlbig.linsolve.superlu import SuperLU
from qlbig.matrices.pencil import Pencil
from qlbig.matrices.singularity import COINCIDENT, shared_eigenvalue
from qlbig.runtime.rows import norm
from qlbig.spaces.krylov.galerkin import Galerkin
from qlbig.spaces.krylov.side import Side

# Once a run has stalled, Ritz pairs this accurate are taken at their word.
STALLED_ACCURACY = 1e-9


def refuse_shared_eigenvalue(sides: list[Side], solution: Galerkin, scale: float, stalled: bool) -> None:
    """Raise if a Ritz value of each side, both converged, add up to zero; `scale` is the largest eigenvalues' size."""
    accuracy = scale * (STALLED_ACCURACY if stalled else COINCIDENT)
    if not min(solution.sizes) or solution.operator.nearest_eigenvalues()[1] > accuracy:
        return
    pairs = [_ritz_pairs(side, size) for side, size in zip(sides, solution.sizes, strict=False)]
    (left, left_errors), (right, right_errors) = pairs[0], pairs[-1]
    gaps = np.abs(left[:, None] + (right if len(sides) == 2 else right.conj()))
    errors = left_errors[:, None] + right_errors
    errors[gaps > errors + COINCIDENT * scale] = np.inf
    if errors.min() <= 4 * accuracy:
        with_mass = any(side.pencil.mass is not None for side in sides)
        raise shared_eigenvalue(left[np.argmin(errors.min(axis=1))], errors.min() + COINCIDENT * scale, with_mass)


def refuse_singular_mass(pencil: Pencil, room: float) -> None:
    """Raise if the mass matrix is singular, as far as a factorisation within `room` bytes can tell."""
    if pencil.mass is None or not pencil.sparse:
        return
    alone = SuperLU(Pencil(pencil.mass, None))
    if alone.costs().kept + alone.costs().passing > room:
        return
    probe = pencil.rows.random_bits(0)[:, None] / 2.0**64
    try:
        growth = norm(alone.prepare(0.0)(probe.astype(pencil.mass.dtype), np.zeros(1))) / norm(probe)
    except SingularShift:
        growth = np.inf
    if not growth * np.abs(pencil.mass.data).max(initial=1e-300) * COINCIDENT * np.sqrt(len(probe)) < 1:
        raise singular_mass(pencil.names[1])


def _ritz_pairs(side: Side, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The Ritz values, and ‖A v − λ E v‖ / ‖E v‖ for each."""
    matrix, mass = side.projected.matrix[:size, :size], side.projected.mass[:size, :size]
    if side.pencil.hermitian and side.pencil.mass is None:
        values, vectors = np.linalg.eigh(matrix)
    else:
        values, vectors = scipy.linalg.eig(matrix, None if side.pencil.mass is None else mass)
    sketched = side.sketched.leading(size)
    with np.errstate(all="ignore"):
        weighed = sketched.mass @ vectors
        misfits = sketched.matrix @ vectors - weighed * values
        errors = np.array(
            [norm(misfit) / np.float64(norm(unit)) for misfit, unit in zip(misfits.T, weighed.T, strict=True)]
        )
    finite = np.isfinite(errors)
    return np.where(finite, values, 0), np.where(finite, errors, np.inf)
