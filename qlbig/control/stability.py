"""Finding an unstable pole in a subspace that the solver has built."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qlbig.control.dynamics import Dynamics
from qlbig.errors import InputError
from qlbig.linsolve.base import SingularShift
from qlbig.runtime.rows import Rows, column_norms, norm
from qlbig.runtime.types import Block

# A projection of a stable system has unstable Ritz values too. Only this many, those with the least residuals, are
# followed up, as each takes a factorisation; and none whose relative residual is above the second figure.
SUSPECTS, SUSPECT_RESIDUAL = 3, 0.1
# Inverse iteration from a good Ritz pair settles to this relative change within a few of these steps.
SETTLED, INVERSE_STEPS = 1e-9, 30
# The shift stays this far from the Ritz value, relatively, so that the shifted matrix is not singular.
OFFSET = 1e-7
# Directions of a basis that are this much weaker than its strongest are rounding.
DEPENDENT = 1e-10


class UnstableSystemError(InputError):
    """The system is not asymptotically stable, so it has no Gramians."""

    @classmethod
    def because(cls, evidence: str, discrete: bool) -> UnstableSystemError:
        region = "inside the unit circle" if discrete else "in the left half-plane"
        return cls(f"the system is unstable: {evidence}. Gramians need every pole strictly {region}")


def require_stable(dynamics: Dynamics, basis: Block) -> None:
    """Raise if the span of the basis leads to an unstable pole."""
    for pole in _poles_at_risk(dynamics.continuous, basis):
        if pole.real >= 0:
            raise UnstableSystemError.because(
                f"it has a pole at {_pole_text(pole, dynamics.discrete)}", dynamics.discrete
            )


def _poles_at_risk(pencil: Dynamics, basis: Block) -> Iterator[complex]:
    """True poles, never mere Ritz values: the rightmost if the basis spans everything, else those near the suspects."""
    if basis.shape[0] == basis.shape[1]:
        if not pencil.split:
            yield max(pencil.poles(), key=np.real)
            return
        basis = pencil.split.right(basis)
    values, vectors, residuals = _ritz_pairs(pencil, basis)
    suspects = [index for index in np.argsort(residuals) if values[index].real >= 0]
    for index in suspects[:SUSPECTS]:
        if residuals[index] <= SUSPECT_RESIDUAL:
            yield _nearest_pole(pencil, values[index], basis @ vectors[:, [index]])


def _ritz_pairs(pencil: Dynamics, basis: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenpairs of (E V)⁺ A V, which are finite even if E is indefinite, and their relative residuals."""
    count, sizes = basis.shape[1], np.abs(basis).max(axis=1, initial=0)
    sizes = sizes if pencil.E is None else abs(pencil.E) @ sizes
    images = np.hstack([pencil.weigh(basis), pencil.apply(basis)])[sizes > 0] / sizes[sizes > 0, None]
    triangle = Rows(len(images)).triangle_of(images)
    left, strengths, right = np.linalg.svd(triangle[:, :count], full_matrices=False)
    kept = strengths > DEPENDENT * strengths.max(initial=0)
    left, coefficients = left[:, kept], right[kept].conj().T / strengths[kept]
    applied = triangle[:, count:] @ coefficients
    values, vectors = np.linalg.eig(left.conj().T @ applied)
    with np.errstate(all="ignore"):
        residuals = column_norms(applied @ vectors - left @ vectors * values) / np.abs(values)
    return values, coefficients @ vectors, np.nan_to_num(residuals)


def _nearest_pole(pencil: Dynamics, guess: complex, vector: Block) -> complex:
    """By inverse iteration; NaN if that does not settle."""
    shift = guess * (1 + OFFSET)
    try:
        solve = pencil.resolvent(shift)
        for _ in range(INVERSE_STEPS):
            vector = vector / norm(vector)
            image = solve(pencil.weigh(vector))
            growth = np.vdot(vector, image)
            if norm(image - growth * vector) <= SETTLED * abs(growth * shift) * abs(growth):
                return complex(shift - 1 / growth)
            vector = image
    except (SingularShift, np.linalg.LinAlgError):
        return shift
    return complex(np.nan)


def _pole_text(pole: complex, discrete: bool) -> str:
    if discrete:
        if abs(1 - 2 * pole) < SETTLED:
            return "infinity, as E is singular"
        pole = (1 + 2 * pole) / (1 - 2 * pole)
    return f"{pole.real:.6g}" if abs(pole.imag) <= OFFSET * abs(pole) else f"{pole:.6g}"
