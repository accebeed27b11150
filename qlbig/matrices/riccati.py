"""Small dense Riccati equations, for the dense path and for projected equations.

SciPy gives a first solution, unless a nearby one is known. Newton's method (Kleinman, 1968) takes it down to rounding.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from qlbig.matrices.sylvester import SmallPencil, SmallSylvester
from qlbig.runtime.rows import norm, product

# Far from the solution a Newton step only halves the error, and SciPy costs about as much as this many.
NEWTON_STEPS = 12
# A closed loop's Schur form serves further steps while each shrinks the residual by this factor.
CHORD_GAIN = 5.0
# The closed loop that is handed on belongs to a gain this near to the solution's.
SAME_GAIN = 1e-2
# SciPy's own solver is the more careful, but beyond this size it takes ten times as long as an ordered Schur form.
QZ_SIZE = 100


@dataclass(frozen=True)
class SmallRiccati:
    """A Y Eᴴ + E Y Aᴴ + Q − F Fᴴ = 0 with F = E Y B + S. Its closed loop is the pencil (A − F Bᴴ, E)."""

    pencil: SmallPencil
    B: np.ndarray
    Q: np.ndarray
    S: np.ndarray

    def gain(self, Y: np.ndarray) -> np.ndarray:
        """F."""
        return self.pencil.weigh(Y @ self.B) + self.S

    def residual(self, Y: np.ndarray) -> np.ndarray:
        half, F = product(self.pencil.matrix, self.pencil.weigh(Y).conj().T), self.gain(Y)
        return hermitian_part(2 * half + self.Q - F @ F.conj().T)

    def terms(self, Y: np.ndarray) -> np.ndarray:
        """The sizes of what is summed in each entry of the residual, to which its rounding is proportional."""
        weighed = np.abs(Y) if self.pencil.mass is None else np.abs(self.pencil.mass) @ np.abs(Y)
        half = np.abs(self.pencil.matrix) @ weighed.T + np.abs(self.gain(Y)) @ (weighed @ np.abs(self.B)).T
        return half + half.T + np.abs(self.Q)

    def closed_pencil(self, Y: np.ndarray) -> SmallPencil:
        return SmallPencil(self.pencil.matrix - self.gain(Y) @ self.B.conj().T, self.pencil.mass, hermitian=False)

    def closed_loop(self, Y: np.ndarray, diagonalise: bool) -> SmallSylvester:
        """Its Lyapunov operator, which is the residual's derivative."""
        return SmallSylvester(self.closed_pencil(Y), None, diagonalise)

    @np.errstate(all="ignore")
    def refined(self, Y: np.ndarray, enough: float, diagonalise: bool) -> tuple[np.ndarray, SmallSylvester] | None:
        """The stabilising solution with its closed loop, to the residual `enough` or to rounding.

        There is none if Y does not stabilise, or is too far off.
        """
        least = np.inf
        for _ in range(NEWTON_STEPS):
            loop, start = self.closed_loop(Y, diagonalise), self.gain(Y)
            if not is_stable(loop):
                return None
            Y, size = _corrected(Y, self.residual, loop, enough)
            is_current = norm(self.gain(Y) - start) <= SAME_GAIN * norm(start)
            if is_current and (size <= enough or size > least / 2):
                return Y, loop
            least = min(least, size)
        return None

    def solved(self, enough: float, diagonalise: bool) -> tuple[np.ndarray, SmallSylvester] | None:
        """The same without a start."""
        if not self.Q.any() and not self.S.any() and (found := self.refined(self.Q, enough, diagonalise)):
            return found  # Y = 0, of which SciPy would leave rounding errors
        start = self._by_scipy()
        return None if start is None else self.refined(start, enough, diagonalise)

    def gramian(self, Y: np.ndarray, loop: SmallSylvester, inputs: np.ndarray, enough: float) -> np.ndarray:
        """Of Y's closed loop. `loop` may be that of a nearby gain."""
        closed, source = self.closed_pencil(Y), inputs @ inputs.conj().T

        def residual(P: np.ndarray) -> np.ndarray:
            return hermitian_part(2 * product(closed.matrix, closed.weigh(P).conj().T) + source)

        return _corrected(np.zeros_like(Y), residual, loop, enough)[0]

    def _by_scipy(self) -> np.ndarray | None:
        """`None` where SciPy finds no stabilising solution."""
        matrix, Q, S = self.pencil.matrix, self.Q, self.S
        with suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings(action="ignore"):
            if self.pencil.mass is not None:
                inverse = np.linalg.inv(self.pencil.mass)
                matrix, Q, S = inverse @ matrix, inverse @ Q @ inverse.conj().T, inverse @ S
            # In these units of time and of Y, the Hamiltonian matrix has blocks of about unit size.
            rate = max(norm(matrix), norm(self.B) * norm(Q) ** 0.5) or 1.0
            reach = (norm(self.B) ** 2 / rate) or 1.0
            unit = (norm(Q) / rate / reach) ** 0.5 or 1 / reach
            A, B, R = matrix.conj().T / rate, self.B * (unit / rate) ** 0.5, np.eye(self.B.shape[1])
            Q, S = hermitian_part(Q) / (unit * rate), S / (unit * rate) ** 0.5
            if len(A) > QZ_SIZE:
                return unit * _by_schur_vectors(A - B @ S.conj().T, B, Q - S @ S.conj().T)
            return unit * scipy.linalg.solve_continuous_are(A, B, Q, R, s=S if S.any() else None)
        return None


def _corrected(
    Y: np.ndarray, residual: Callable[[np.ndarray], np.ndarray], loop: SmallSylvester, enough: float
) -> tuple[np.ndarray, float]:
    """Newton's step, then others with the same derivative while they pay. Returns the residual's norm too."""
    Y = Y - hermitian_part(loop.solve(residual(Y)))
    misfit = residual(Y)
    while norm(misfit) > enough:
        better = Y - hermitian_part(loop.solve_roughly(misfit))
        remaining = residual(better)
        if not CHORD_GAIN * norm(remaining) < norm(misfit):
            break
        Y, misfit = better, remaining
    return Y, norm(misfit)


def _by_schur_vectors(A: np.ndarray, B: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """From the stable subspace of the Hamiltonian matrix (Laub, 1979)."""
    hamiltonian = np.block([[A, -B @ B.conj().T], [-Q, -A.conj().T]])
    balanced, (scales, _) = scipy.linalg.matrix_balance(hamiltonian, permute=False, separate=True)
    upper, lower = np.vsplit(scales[:, None] * scipy.linalg.schur(balanced, sort="lhp")[1][:, : len(A)], 2)
    return hermitian_part(np.linalg.solve(upper.T, lower.T).T)


def is_stable(loop: SmallSylvester) -> bool:
    return bool(np.all(loop.reductions[0].values.real < 0))


def hermitian_part(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.conj().T) / 2
