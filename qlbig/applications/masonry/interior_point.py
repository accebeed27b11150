"""Mehrotra's predictor-corrector method for min ½ trace(Y 𝒞(Y)) + trace(Y 𝒞(Ȳ)) over Y ⪰ 0."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from qlbig.applications.masonry import newton
from qlbig.applications.masonry.materials import Isotropic, Material, Tensor, TransverselyIsotropic, symmetric_matrix
from qlbig.applications.masonry.newton import Pair
from qlbig.errors import ConvergenceWarning, InputError, NoSolutionError, SingularEquationError
from qlbig.status import Status

SCHEMES = {"aho": newton.aho, "nt": newton.nt}

# A step goes between these shares of the way to the cone's boundary; a short one stays farther off, to recentre.
CAUTIOUS, BOLD = 0.9, 0.99
# Below this relative gap the small eigenvalues of Y and S begin to drown in the rounding of the large ones.
SMALLEST_GAP = 1e-11
# On the boundary, Y and S may both vanish along a direction. This much of each keeps the Newton equation regular.
BOUNDARY_SHIFT = 1e-12
# Newton's method on the boundary needs two or three steps, but not every one of them need gain.
BOUNDARY_STEPS = 8


@dataclass(frozen=True)
class Iteration:
    """One record of a projection's history.

    Attributes:
        gap: trace(Y S) / trace(Ȳ 𝒞(Ȳ)) after the step.
        residual: The `Projection.residual` of stopping here.
        length: The share of the Newton step that was taken.
        phase: "interior", or "boundary" for the last steps, which start from a pair with Y S = 0.
    """

    gap: float
    residual: float
    length: float
    phase: str


@dataclass(frozen=True, eq=False)
class Projection:
    """What `project` returns: Y ⪰ 0 and S ⪰ 0 with Y S = 0, all to rounding.

    Attributes:
        Y: The minimiser. −Y is the negative semidefinite matrix nearest to Ȳ in the energy norm.
        S: The dual solution, 𝒞(Y + Ȳ).
        residual: ‖𝒞⁻¹(S) − Y − Ȳ‖ / ‖Ȳ‖ in the energy norm, ‖X‖² = trace(X 𝒞(X)). It bounds the errors of Y
            and of 𝒞⁻¹(S), in that norm and relative to Ȳ.
        status: `CONVERGED`, `MAX_ITERATIONS` or `STAGNATED`.
        history: A record a step.
    """

    Y: np.ndarray
    S: np.ndarray
    residual: float
    status: Status
    history: list[Iteration] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether `residual` is within `rtol`."""
        return self.status is Status.CONVERGED


def project(
    Ybar: ArrayLike,
    material: Isotropic | TransverselyIsotropic,
    scheme: str = "aho",
    *,
    rtol: float = 1e-10,
    maxiter: int = 100,
) -> Projection:
    """Minimise ½ trace(Y 𝒞(Y)) + trace(Y 𝒞(Ȳ)) over Y ⪰ 0; every Newton step is a call of `qlbig.solve`.

    For Ȳ = −strain, Y is the fracture strain and −S the stress. A run that stops short returns its best pair with
    `converged=False`, and warns.

    Args:
        Ybar: A real symmetric matrix Ȳ.
        material: The elasticity tensor 𝒞.
        scheme: "aho" (Alizadeh, Haeberly and Overton) or "nt" (Nesterov and Todd).
        rtol: Bound on `Projection.residual`.
        maxiter: The most steps.

    Raises:
        InputError: An argument is unusable.
    """
    _check(material, scheme, rtol, maxiter)
    Ybar = symmetric_matrix(Ybar, "Ybar")
    tensor, size = material._tensor(len(Ybar)), np.abs(Ybar).max()
    if size == 0:
        return Projection(Ybar, Ybar.copy(), 0.0, Status.CONVERGED, [])
    # Y is proportional to Ȳ, and S to Ȳ and 𝒞, so the iteration never sees the caller's units.
    run = _Run(Tensor(1.0, tensor.moduli / tensor.alpha, tensor.modes), Ybar / size, rtol, maxiter)
    run.follow_path(SCHEMES[scheme])
    run.finish_on_boundary()
    with np.errstate(over="ignore"):
        Y, S = run.best[0] * size, run.best[1] * size * tensor.alpha
    if not np.isfinite([Y, S]).all():
        raise InputError("the stress overflows; give Ybar or the material in other units")
    status = Status.CONVERGED
    if not run.residual <= rtol:
        status = Status.MAX_ITERATIONS if len(run.history) == maxiter else Status.STAGNATED
        message = (
            f"{status.name}: the residual is {run.residual:.1e} after {len(run.history)} steps, above rtol = {rtol:g}; "
            f"the material's moduli span a factor of {tensor.eigenvalues.max() / tensor.eigenvalues.min():.1e}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Projection(Y, S, run.residual, status, run.history)


class _Run:
    """One projection in progress; `best` is the complementary pair of least `residual` so far."""

    def __init__(self, tensor: Tensor, Ybar: np.ndarray, rtol: float, maxiter: int) -> None:
        self.tensor, self.Ybar, self.rtol, self.maxiter = tensor, Ybar, rtol, maxiter
        self.energy = float(np.vdot(Ybar, tensor(Ybar)))
        self.zero = np.zeros_like(Ybar), np.zeros_like(Ybar)
        self.best, self.residual = self.zero, 1.0
        self.history: list[Iteration] = []

    @property
    def done(self) -> bool:
        return self.residual <= self.rtol or len(self.history) >= self.maxiter

    def follow_path(self, scheme: Callable[..., np.ndarray]) -> None:
        n = len(self.Ybar)
        # At the solution neither Y nor 𝒞⁻¹(S) has more energy than Ȳ; the start lies beyond both.
        moduli = self.tensor.eigenvalues
        point = np.eye(n) * math.sqrt(self.energy / moduli.min()), np.eye(n) * math.sqrt(self.energy * moduli.max())
        while not self.done and (gap := np.vdot(*point)) > SMALLEST_GAP * self.energy:
            try:
                predicted = self._step(scheme, point, 0.0, self.zero)
                reach = min(1.0, _longest(point, predicted))
                shrinkage = max(0.0, float(np.vdot(*_moved(point, predicted, reach)) / gap))
                step = self._step(scheme, point, shrinkage ** max(1, 3 * reach**2) * gap / n, predicted)
                length = min(1.0, (CAUTIOUS + (BOLD - CAUTIOUS) * reach) * _longest(point, step))
            except (np.linalg.LinAlgError, SingularEquationError, NoSolutionError):
                return  # rounding has reached the cone's boundary before the gap said so
            point = _moved(point, step, length)
            self._record(point, length, "interior")

    def finish_on_boundary(self) -> None:
        """Newton's method for Y S = 0 itself.

        The gap is quadratic in the error wherever Y and S vanish together, so the path alone may give only half the
        digits. This converges fast there too. Y and S now commute, which makes the two schemes' steps the same.
        """
        point, identity, moduli = self.best, np.eye(len(self.Ybar)), self.tensor.eigenvalues
        # Each shift is small beside the modulus that it competes with, or the steps would be damped.
        shifts = np.array([1 / moduli.max(), moduli.min()])
        shifts *= BOUNDARY_SHIFT / shifts.max()
        for _ in range(BOUNDARY_STEPS):
            if self.done:
                return
            Y, S = point[0] + shifts[0] * identity, point[1] + shifts[1] * identity
            misfit = self.tensor(point[0] + self.Ybar) - point[1]
            try:
                X = newton.linearised(self.tensor, (Y, S), -Y @ misfit)
            except (SingularEquationError, NoSolutionError):
                return
            point = self._record(_moved(point, (X, self.tensor(X) + misfit), 1.0), 1.0, "boundary")

    def _step(self, scheme: Callable[..., np.ndarray], point: Pair, mu: float, predicted: Pair) -> Pair:
        misfit = self.tensor(point[0] + self.Ybar) - point[1]
        X = scheme(self.tensor, point, misfit, mu, predicted)
        return X, self.tensor(X) + misfit

    def _record(self, point: Pair, length: float, phase: str) -> Pair:
        """Round to the positive and negative parts of Y − S, which solve the problem exactly for a nearby Ȳ."""
        values, vectors = np.linalg.eigh(point[0] - point[1])
        Y, S = (newton.symmetric(vectors * np.maximum(sign * values, 0) @ vectors.T) for sign in (1, -1))
        distance = np.linalg.norm(self.tensor(S, -0.5) - self.tensor(Y + self.Ybar, 0.5))
        residual = float(distance / math.sqrt(self.energy))
        self.history.append(Iteration(float(np.vdot(*point) / self.energy), residual, float(length), phase))
        if residual < self.residual:
            self.best, self.residual = (Y, S), residual
        return Y, S


def _moved(point: Pair, step: Pair, length: float) -> Pair:
    return point[0] + length * step[0], point[1] + length * step[1]


def _longest(point: Pair, step: Pair) -> float:
    """The length at which the step first makes Y or S singular."""
    lowest = min(scipy.linalg.eigvalsh(change, matrix)[0] for matrix, change in zip(point, step, strict=True))
    return -1 / lowest if lowest < 0 else math.inf


def _check(material: object, scheme: object, rtol: object, maxiter: object) -> None:
    if not isinstance(material, Material):
        raise InputError(f"material must be an Isotropic or a TransverselyIsotropic, not {type(material).__name__}")
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise InputError(f"scheme must be 'aho' or 'nt', not {scheme!r}")
    if not isinstance(rtol, Real) or not 0 < float(rtol) < 1:
        raise InputError(f"rtol must be a number between 0 and 1, not {rtol!r}")
    if isinstance(maxiter, bool) or not isinstance(maxiter, Integral) or maxiter < 1:
        raise InputError(f"maxiter must be a whole number of at least 1, not {maxiter!r}")
