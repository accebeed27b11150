"""Elasticity tensors 𝒞, kept in spectral form: a multiple of the identity plus a few linear terms."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from qlbig.errors import InputError
from qlbig.runtime.arrays import as_array, require_finite, shape_text

# A matrix computed as Q Λ Qᵀ is asymmetric by rounding; more than this is a different matrix.
ASYMMETRY = 1e-10


@dataclass(frozen=True, eq=False)
class Tensor:
    """𝒞(X) = alpha X + Σ (moduliᵢ − alpha) trace(modesᵢ X) modesᵢ, with orthonormal symmetric modes."""

    alpha: float
    moduli: np.ndarray
    modes: np.ndarray

    @property
    def eigenvalues(self) -> np.ndarray:
        return np.append(self.moduli, self.alpha)

    def __call__(self, X: np.ndarray, power: float = 1.0) -> np.ndarray:
        """That power of 𝒞, applied to X."""
        parts = np.tensordot(self.modes, X)
        rest = X - np.tensordot(parts, self.modes, 1)
        return self.alpha**power * rest + np.tensordot(self.moduli**power * parts, self.modes, 1)


class Material(ABC):
    def __call__(self, strain: ArrayLike) -> np.ndarray:
        """The stress 𝒞(strain), for a symmetric matrix."""
        strain = symmetric_matrix(strain, "strain")
        return self._tensor(len(strain))(strain)

    @abstractmethod
    def _tensor(self, n: int) -> Tensor:
        """𝒞 on n × n matrices."""


@dataclass(frozen=True)
class Isotropic(Material):
    """𝒞(X) = E / (1 + ν) · (X + ν / (1 − 2ν) · trace(X) I), on matrices of any size; 2 × 2 is plane strain.

    Calling the material applies 𝒞.

    Args:
        young: Young's modulus E > 0.
        poisson: Poisson's ratio ν, with −1 < ν < 1/2.
    """

    young: float
    poisson: float

    def __post_init__(self) -> None:
        _require_between(self, "young", 0, math.inf)
        _require_between(self, "poisson", -1, 0.5)

    def _tensor(self, n: int) -> Tensor:
        alpha = self.young / (1 + self.poisson)
        bulk = alpha * (1 + (n - 2) * self.poisson) / (1 - 2 * self.poisson)
        if bulk <= 0:
            raise InputError(
                f"poisson must exceed {-1 / (n - 2):.6g} for the elasticity tensor to be positive definite on "
                f"{n} × {n} matrices, but is {self.poisson}"
            )
        return Tensor(alpha, np.array([bulk]), np.eye(n)[None] / math.sqrt(n))


@dataclass(frozen=True)
class TransverselyIsotropic(Material):
    """A material that is isotropic in the plane of e₁ and e₂, and has its own constants along e₃; 3 × 3 only.

    Calling the material applies 𝒞, which is positive definite if 2 ν_a² E / E_a < 1 − ν.

    Args:
        young: Young's modulus E > 0 in the plane.
        poisson: Poisson's ratio ν in the plane, with −1 < ν < 1.
        young_axial: Young's modulus E_a > 0 along the axis.
        poisson_axial: ν_a = −ε₁₁ / ε₃₃ under a stress along the axis.
        shear_axial: The shear modulus G_a > 0 in planes through the axis: σ₁₃ = 2 G_a ε₁₃.
    """

    young: float
    poisson: float
    young_axial: float
    poisson_axial: float
    shear_axial: float

    def __post_init__(self) -> None:
        for name in ("young", "young_axial", "shear_axial"):
            _require_between(self, name, 0, math.inf)
        _require_between(self, "poisson", -1, 1)
        limit = math.sqrt((1 - self.poisson) / 2 * (self.young_axial / self.young))
        _require_between(self, "poisson_axial", -limit, limit, ", for these moduli to give a positive strain energy")

    def _tensor(self, n: int) -> Tensor:
        if n != 3:
            raise InputError(f"a transversely isotropic material needs a 3 × 3 matrix, not {n} × {n}")
        # The dilatation of the plane and the stretch along the axis are coupled; each shear is a mode by itself.
        coupled = np.array([np.diag([1, 1, 0]) / math.sqrt(2), np.diag([0, 0, 1])])
        ratio = self.young / self.young_axial
        coupling = -math.sqrt(2) * self.poisson_axial * ratio
        compliances, mixtures = np.linalg.eigh([[1 - self.poisson, coupling], [coupling, ratio]])
        if compliances[0] <= 0:
            raise InputError(f"poisson_axial = {self.poisson_axial} is within rounding of its limit")
        shears = np.zeros((2, 3, 3))
        shears[0, 0, 2] = shears[0, 2, 0] = shears[1, 1, 2] = shears[1, 2, 1] = math.sqrt(0.5)
        return Tensor(
            self.young / (1 + self.poisson),
            np.append(self.young / compliances, [2 * self.shear_axial] * 2),
            np.concatenate([np.tensordot(mixtures.T, coupled, 1), shears]),
        )


def symmetric_matrix(value: ArrayLike, name: str) -> np.ndarray:
    """A real, finite and exactly symmetric copy."""
    matrix = as_array(value, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{name} must be a square matrix and not empty, but is {shape_text(matrix.shape)}")
    if np.iscomplexobj(matrix):
        raise InputError(f"{name} must be real, not complex")
    require_finite(matrix, name)
    half = matrix / 2
    asymmetry = np.abs(half - half.T)
    if asymmetry.max() > ASYMMETRY * np.abs(half).max():
        i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise InputError(
            f"{name} must be symmetric, but entry ({i}, {j}) is {matrix[i, j]} and entry ({j}, {i}) is {matrix[j, i]}"
        )
    return half + half.T


def _require_between(material: Material, name: str, low: float, high: float, reason: str = "") -> None:
    value = getattr(material, name)
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        wanted = "a positive finite number" if high == math.inf else f"strictly between {low:.6g} and {high:.6g}"
        raise InputError(f"{name} must be {wanted}{reason}, not {value!r}")
    object.__setattr__(material, name, float(value))
