"""Finding an unstable pole: among all of a small system, or in a subspace that the solver has built."""

from __future__ import annotations

import cmath
from collections.abc import Iterator

import numpy as np

from qlbig.control.dynamics import Dynamics
from qlbig.control.triangular import Triangular, triangular_form
from qlbig.errors import InputError
from qlbig.linsolve.base import SingularShift
from qlbig.linsolve.eigenvectors import eigenvector_guesses, has_singular_mass, is_eigenpair
from qlbig.matrices.pencil import Pencil
from qlbig.options import Options
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import Rows, norm
from qlbig.runtime.types import Block
from qlbig.spectra.pairs import RitzPairs, ritz_pairs

# A projection of a stable system has unstable Ritz values too. Only this many, those with the least residuals, are
# followed up, as each takes a factorisation; and none whose relative residual is above the second figure.
SUSPECTS, SUSPECT_RESIDUAL = 3, 0.1
# Inverse iteration from a good Ritz pair settles to this relative change within a few of these steps.
SETTLED, INVERSE_STEPS = 1e-9, 30
# The shift stays this far from the Ritz value, relatively, so that the shifted matrix is not singular.
OFFSET = 1e-7
# Rounding of the entries may have moved a pole this far off the edge, relative to the largest pole.
NEAR_EDGE = EPSILON**0.5


class UnstableSystemError(InputError):
    """The system is not asymptotically stable, so it has no Gramians.

    Attributes:
        pole: An unstable pole, if one is known.
    """

    pole: complex | None = None

    @classmethod
    def at(cls, pole: complex, discrete: bool, remark: str = "") -> UnstableSystemError:
        place = pole_text(pole) if cmath.isfinite(pole) else "infinity, as E is singular"
        error = cls.because(f"it has a pole at {place}{remark}", discrete)
        error.pole = pole
        return error

    @classmethod
    def because(cls, evidence: str, discrete: bool) -> UnstableSystemError:
        region = "inside the unit circle" if discrete else "in the left half-plane"
        return cls(f"the system is unstable: {evidence}. Gramians need every pole strictly {region}")

    def advising(self, advice: str) -> UnstableSystemError:
        self.args = (f"{self}. {advice}",)
        return self


def stable_form(dynamics: Dynamics, B: Block | None = None, C: Block | None = None) -> Triangular:
    """The triangular form of a small system. Raises if a pole is unstable, or on the edge to working precision.

    A random input or output stands in for one that is not given.
    """
    source, sensor = np.random.default_rng(0).standard_normal((2, dynamics.A.shape[0]))
    rows, states = dynamics.scales or (1.0, 1.0)
    B, C = (source / rows)[:, None] if B is None else B, (sensor / states)[None, :] if C is None else C
    pencil, discrete = Pencil(dynamics.A, dynamics.E), dynamics.discrete
    if discrete and has_singular_mass(pencil, np.inf):
        raise UnstableSystemError.at(complex(np.inf), discrete)
    form = triangular_form(dynamics, B, C)
    margins = 1 - np.abs(form.poles) if discrete else -form.poles.real
    scale = 1.0 if discrete else np.abs(form.poles).max(initial=0)
    for index in np.argsort(margins)[:SUSPECTS]:
        pole = complex(form.poles[index])
        edge = complex(np.sign(pole)) if discrete else complex(0, pole.imag)
        if margins[index] and abs(margins[index]) <= NEAR_EDGE * scale and _is_eigenvalue(pencil, edge, scale):
            raise UnstableSystemError.at(edge, discrete, ", to working precision")
        if margins[index] <= 0:
            raise UnstableSystemError.at(pole, discrete)
    return form


def require_stable(dynamics: Dynamics, basis: Block) -> None:
    """Raise if the span of the basis leads to an unstable pole."""
    if basis.shape[0] == basis.shape[1]:
        stable_form(dynamics)
        return
    for pole in _poles_at_risk(dynamics.continuous, basis):
        if pole.real >= 0:
            raise UnstableSystemError.at(_in_discrete_time(pole) if dynamics.discrete else pole, dynamics.discrete)


def _is_eigenvalue(pencil: Pencil, value: complex, scale: float) -> bool:
    guesses = eigenvector_guesses(pencil, value, scale, Options(), np.inf)
    return any(is_eigenpair(pencil, value, vector) for vector in guesses)


def _poles_at_risk(pencil: Dynamics, basis: Block) -> Iterator[complex]:
    """True poles near the suspects, never mere Ritz values."""
    pairs = _ritz_pairs(pencil, basis)
    suspects = [index for index in np.argsort(pairs.residuals) if pairs.values[index].real >= 0]
    for index in suspects[:SUSPECTS]:
        if pairs.residuals[index] <= SUSPECT_RESIDUAL:
            yield _nearest_pole(pencil, pairs.values[index], basis @ pairs.coefficients[:, [index]])


def _ritz_pairs(pencil: Dynamics, basis: Block) -> RitzPairs:
    """With the rows scaled alike, so that small states count."""
    count, sizes = basis.shape[1], np.abs(basis).max(axis=1, initial=0)
    sizes = sizes if pencil.E is None else abs(Pencil(pencil.E, None).without_update.matrix) @ sizes
    images = np.hstack([pencil.weigh(basis), pencil.apply(basis)])[sizes > 0] / sizes[sizes > 0, None]
    triangle = Rows(len(images)).triangle_of(images)
    return ritz_pairs(triangle[:, count:], triangle[:, :count])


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


def _in_discrete_time(pole: complex) -> complex:
    return complex(np.inf) if abs(1 - 2 * pole) < SETTLED else (1 + 2 * pole) / (1 - 2 * pole)


def pole_text(pole: complex) -> str:
    return f"{pole.real:.6g}" if abs(pole.imag) <= OFFSET * abs(pole) else f"{pole:.6g}"
