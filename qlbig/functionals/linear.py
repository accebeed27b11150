"""Linear f (§2 of the paper): (I − F) σ = f(M), with Fᵢⱼ = fᵢ(Nⱼ)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbig.errors import InputError, NoSolutionError
from qlbig.functionals.base import ROUNDING, UNKNOWN, Ansatz, Functional, Root, ScalarEquation, spectral_radius
from qlbig.functionals.frame import Frame
from qlbig.functionals.term import ExactTerm, Term
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import as_matrix, require_shape
from qlbig.options import Options
from qlbig.runtime.arrays import as_columns, shape_text
from qlbig.runtime.rows import norm
from qlbig.runtime.types import MatrixLike, Sigma
from qlbig.status import Status
from qlbig.trace.operators import rough_norm
from qlbig.trace.spectrum import Value

# f(N) = 1 is claimed only if it is computed to be this near, from an N this accurate. Otherwise σ is just unknown.
SINGULAR, SHOWN = 1e-12, 1e-6


class Trace(Functional):
    """f(X) = trace(H X).

    Args:
        H: m × n: dense, sparse or a `LowRank`. The identity by default, which needs a square X.
    """

    linear = True

    def __init__(self, H: MatrixLike | None = None) -> None:
        self.H: Any = None if H is None else as_matrix(H, "H")

    def check(self, shape: tuple[int, int]) -> None:
        n, m = shape
        if self.H is not None:
            require_shape(self.H, (m, n), "f's H", f"for trace(H @ X) with X {shape_text(shape)}")
        elif n != m:
            raise InputError(
                f"f = trace(X) needs a square X, but A and B make it {shape_text(shape)}; "
                f"use trace(H @ X) with H {m} × {n}"
            )

    def scalar_equation(self, options: Options) -> ScalarEquation:
        return LinearSystem([self], options)

    def at(self, frame: Frame, core: np.ndarray) -> complex:
        """f(V core Wᵀ)."""
        return np.sum(frame.project(self.H).T * core)

    def rounding(self, frame: Frame, core: np.ndarray) -> float:
        """A bound on the rounding error of `at`."""
        return ROUNDING * float(np.sum(np.abs(frame.project(self.H).T * core)))

    def reach(self, frame: Frame) -> float:
        """The most that an error of nuclear norm 1 in the balanced X can change f."""
        H = frame.balanced(self.H)
        return 1.0 if H is None else H.norm() if isinstance(H, LowRank) else rough_norm(H)

    def __str__(self) -> str:
        return self.text or ("trace(X)" if self.H is None else "trace(H @ X)")


class Bilinear(Trace):
    """f(X) = vᵀ X u, without conjugation.

    Args:
        v: A vector of length n.
        u: A vector of length m.
    """

    def __init__(self, v: MatrixLike, u: MatrixLike) -> None:
        self.v, self.u = _vector(v, "v"), _vector(u, "u")
        super().__init__(LowRank(self.u, self.v))

    def check(self, shape: tuple[int, int]) -> None:
        if self.H.shape[::-1] != shape:
            raise InputError(
                f"f = v.T @ X @ u with X {shape_text(shape)} needs v of length {shape[0]} and u of length {shape[1]}, "
                f"not {len(self.v)} and {len(self.u)}"
            )

    def __str__(self) -> str:
        return self.text or "v.T @ X @ u"


class LinearSystem(ScalarEquation):
    """Any number of linear terms, none included; σ is an array with one entry for each."""

    oblique = True

    def __init__(self, functionals: Sequence[Trace], options: Options) -> None:
        super().__init__(options)
        self.functionals = functionals
        self._amplification = np.eye(len(functionals))
        self._frame: Frame | None = None
        self._reaches = np.zeros(len(functionals))

    def value(self, frame: Frame, core: np.ndarray) -> np.ndarray:
        return np.array([f.at(frame, core) for f in self.functionals])

    def track(self, ansatz: Ansatz, previous: Sigma | None) -> Sigma | None:
        table = self._table(ansatz)
        try:
            sigma = np.linalg.solve(np.eye(len(table)) - table[:, 1:], table[:, 0])
        except np.linalg.LinAlgError:
            return None
        return sigma if np.isfinite(sigma).all() else None

    def roots(self, ansatz: Ansatz, every: bool) -> list[Root]:
        if not self.functionals:
            return [Root(sigma=np.zeros(0), slope=0.0, method="")]
        table = self._table(ansatz)
        rounding = np.array([[f.rounding(ansatz.frame, core) for core in ansatz.cores] for f in self.functionals])
        doubt = rounding + np.max(
            [
                0 * rounding,
                *(weight * np.abs(self._table(perturbed) - table) for weight, perturbed in ansatz.perturbations),
            ],
            axis=0,
        )
        if (doubts := np.broadcast_to(ansatz.nuclear * ansatz.doubts, table.shape[1])).any():
            doubt += np.transpose([self.change_within(ansatz.frame, ansatz.M, size) for size in doubts])
        system = np.eye(len(table)) - table[:, 1:]
        slope = max(np.linalg.eigvals(table[:, 1:]).tolist(), key=abs)
        slope = slope.real if slope.imag == 0 else slope
        if not _is_regular(system, doubt[:, 1:]):
            if np.abs(np.linalg.eigvals(system)).min() > SINGULAR or spectral_radius(doubt[:, 1:]) > SHOWN:
                sigma = np.linalg.lstsq(system, table[:, 0])[0]
                return [Root(sigma=sigma, slope=slope, error=np.inf, method="closed form")]
            return [self._singular_root(ansatz, system, table[:, 0], doubt, slope)]
        sigma = np.linalg.solve(system, table[:, 0])
        inverse = np.abs(np.linalg.inv(system))
        # The true I − F may be nearer to singular than the computed one.
        self._amplification = np.linalg.solve(np.eye(len(table)) - inverse @ doubt[:, 1:], inverse)
        error = self._amplification @ (rounding @ np.append(1, np.abs(sigma)))
        return [Root(sigma=sigma, slope=slope, error=error, method="closed form")]

    def term(self, ansatz: Ansatz, index: int) -> Term:
        (f,), row = self.functionals, self._table(ansatz)[0]
        rounding = np.array([f.rounding(ansatz.frame, core) for core in ansatz.cores])
        return ExactTerm(lambda sigma: Value(row @ np.append(1, sigma), rounding @ np.append(1, np.abs(sigma))))

    def cheap_term(self, ansatz: Ansatz) -> Term:
        return self.term(ansatz, 0)

    def change_within(self, frame: Frame, core: np.ndarray, error: float) -> np.ndarray:
        if frame is not self._frame and error:
            self._frame, self._reaches = frame, np.array([f.reach(frame) for f in self.functionals])
        return self._reaches * min(error, UNKNOWN)

    def sigma_shift(self, root: Root, difference: Sigma) -> np.ndarray:
        return self._amplification @ difference + (np.inf if root.error is np.inf else 0)

    def _table(self, ansatz: Ansatz) -> np.ndarray:
        """Row i is fᵢ(M), fᵢ(N₁), fᵢ(N₂), …"""
        return np.column_stack([self.value(ansatz.frame, core) for core in ansatz.cores])

    def _singular_root(
        self, ansatz: Ansatz, system: np.ndarray, target: np.ndarray, doubt: np.ndarray, slope: complex
    ) -> Root:
        """I − F is singular as far as can be told: every σ along its null space solves the equation, or none does."""
        # An f(M) that should be 0 may be a sum of entries that are all rounding, which only a norm measures.
        weights = [np.abs(ansatz.frame.project(f.H)).max(initial=0) for f in self.functionals]
        doubt[:, 0] += ROUNDING * norm(ansatz.M) * np.array(weights)
        # Scale σᵢ by ‖Cᵢ‖, so that the null space does not depend on how a term is split between fᵢ and Cᵢ.
        scale = np.where(ansatz.norm_C > 0, ansatz.norm_C, 1.0)
        system, target = system * scale[:, None] / scale, target * scale
        doubt = doubt * scale[:, None] / np.append(1, scale)
        u, values, vh = np.linalg.svd(system)
        rank = min(len(values) - 1, int(np.count_nonzero(values > np.linalg.norm(doubt[:, 1:], 2))))
        sigma = vh[:rank].conj().T @ (u[:, :rank].conj().T @ target / values[:rank])
        misfit = np.linalg.norm(u[:, rank:].conj().T @ target)
        one = len(values) == 1
        singular = f"f(N) = 1 to within {doubt[0, 1]:.1e}" if one else "I − F, with Fᵢⱼ = fᵢ(Nⱼ), is singular"
        if misfit > np.linalg.norm(doubt @ np.append(1, np.abs(sigma))):
            conflict = f"f(M) = {target[0] / scale[0]:.6g} is not 0" if one else "f(M) is not in its range"
            raise NoSolutionError(f"the equation has no solution: {singular}, and {conflict}")
        free = "X + t N solves the equation for every t" if one else "σ is free along its null space"
        self._amplification = np.eye(len(values))
        return Root(
            sigma=sigma / scale,
            slope=slope,
            method="closed form",
            status=Status.NON_UNIQUE,
            message=f"the solution is not unique: {singular}, and {free}",
        )


def _is_regular(system: np.ndarray, doubt: np.ndarray) -> bool:
    """Whether every matrix within `doubt` of the system, entry by entry, has an inverse (Beeck's condition)."""
    try:
        return spectral_radius(np.abs(np.linalg.inv(system)) @ doubt) < 1
    except np.linalg.LinAlgError:
        return False


def _vector(value: MatrixLike, name: str) -> np.ndarray:
    array = as_columns(value, name)
    if 1 not in array.shape:
        raise InputError(f"{name} must be a vector, but is {shape_text(array.shape)}")
    return as_matrix(array.reshape(-1, 1), name)[:, 0]
