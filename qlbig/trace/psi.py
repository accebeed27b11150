"""The scalar function ψ, applied to computed eigenvalues."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qlbig.errors import InputError
from qlbig.runtime.arrays import EPSILON

# An eigenvalue below this share of the largest is rounding, and counts as 0: sqrt would turn 1e-16 into 1e-8.
ZERO = 64 * EPSILON
# An eigenvalue outside ψ's domain by this share of the largest counts as 0 too: X is seldom more accurate than that.
NEARLY_ZERO = 1e-8
# The relative step of the difference quotient for ψ′.
STEP = 1e-6

PsiLike = str | Callable[[np.ndarray], ArrayLike]


def exp_neg(points: np.ndarray) -> np.ndarray:
    return np.exp(-points)


NAMED: dict[str, Callable] = {"exp": np.exp, "exp_neg": exp_neg, "sqrt": np.sqrt, "log": np.log, "inv": np.reciprocal}


class Terms(NamedTuple):
    """ψ at each eigenvalue; how far rounding moves it; and what was lost by counting the eigenvalue as 0."""

    values: np.ndarray
    noise: np.ndarray
    bias: np.ndarray


@dataclass(frozen=True)
class Psi:
    """t ↦ function(t) − shift, with NaN wherever it is undefined."""

    function: Callable[[np.ndarray], ArrayLike]
    shift: complex = 0.0

    @classmethod
    def of(cls, psi: PsiLike) -> Psi:
        """From a name or a vectorised function."""
        if isinstance(psi, str) and psi in NAMED:
            return cls(NAMED[psi])
        if not callable(psi):
            raise InputError(f"psi must be a vectorised scalar function or one of {', '.join(NAMED)}, not {psi!r}")
        return cls(psi)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        advice = "psi must map a NumPy vector of eigenvalues to a vector of as many numbers, as np.exp does"
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(points.flatten()))
        except (TypeError, ValueError, ArithmeticError) as error:
            # A function built on `math` raises where NumPy's gives NaN; one that raises at 1 as well is of no use.
            if not isinstance(error, TypeError) and (points != 1).any():
                return np.full(points.shape, np.nan * self(np.ones(2))[0])
            raise InputError(f"{advice}, but on {points.dtype} values it raised: {error}") from error
        if values.shape != (points.size,) or values.dtype.kind not in "biufc":
            raise InputError(f"{advice}, but for {points.size} it gave shape {values.shape} and type {values.dtype}")
        return np.where(np.isfinite(values), values, np.nan).reshape(points.shape) - self.shift

    @functools.cached_property
    def at_zero(self) -> complex:
        # Two points, so that a function of single numbers or of matrices is refused at once.
        return self(np.zeros(2))[0]

    @functools.cached_property
    def centred(self) -> Psi:
        """ψ − ψ(0), which keeps a matrix's rank low; ψ itself if it is undefined at 0."""
        return Psi(self.function, self.shift + self.at_zero) if np.isfinite(self.at_zero) else self

    def terms(self, nodes: np.ndarray, radius: float | np.ndarray, real: bool) -> Terms:
        """ψ at the eigenvalues of a matrix of norm `radius`. With `real`, real ones stay on ψ's real domain."""
        size = np.abs(nodes)
        tiny = size <= ZERO * radius
        points = np.stack([np.where(tiny, 0, nodes), np.where(tiny, size, nodes + 2 * EPSILON * radius)])
        if real and np.iscomplexobj(points):
            on_axis = points.imag == 0
            values, moved = np.where(on_axis, self(points.real), np.nan if on_axis.all() else self(points))
        else:
            values, moved = self(points)
        strayed = np.isnan(values) & (size <= NEARLY_ZERO * radius)
        if strayed.any():
            values, moved = np.where(strayed, self.at_zero, values), np.where(strayed, self(size), moved)
        change = np.nan_to_num(np.abs(moved - values))
        zeroed = tiny | strayed
        rounding = EPSILON * (np.abs(values) + abs(self.shift))
        return Terms(values, np.where(zeroed, 0, change + rounding), np.where(zeroed, change, 0))

    def steepness(self, nodes: np.ndarray) -> float:
        """The largest |ψ′| at the nodes."""
        size = np.abs(nodes)
        step = STEP * np.maximum(size, STEP * (size.max(initial=0) or 1.0))
        below, above = self(np.stack([nodes, nodes + step]))
        return float(np.nan_to_num(np.abs(above - below) / step).max(initial=0))
