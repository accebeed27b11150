"""Conjugate gradients (Hestenes and Stiefel, 1952) and BiCGStab (van der Vorst, 1992) on lanes, each with its shift.

Directions are held in single precision. The solution and the residual move by exactly those directions and their exact
products, in double precision, so rounding in the preconditioner can slow an iteration but not mislead it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from qlbig.kernels import blocks, sparse
from qlbig.kernels.lanes import Lanes, new_lanes
from qlbig.kernels.shares import Shares
from qlbig.linsolve.levels import Whole, in_single
from qlbig.linsolve.multigrid import Scales
from qlbig.runtime.rows import Rows

# Beyond this relative residual the recurrences only chase rounding; the outer method corrects what is left.
TIGHTEST = 1e-12
# Far from its source a solution would decay into subnormal numbers, on which processors are slow. This much is added to
# what the preconditioner first sees of a unit vector.
FLOOR = 1e-22


class Preconditioner(Protocol):
    scales: Scales

    def preconditioner(self, shifts: Lanes, scratch: Lanes) -> Callable[[Lanes], tuple[Lanes, np.ndarray]]:
        """Takes r to z, with this rank's part of rᴴ z. It may overwrite `scratch`."""


class LaneSystems:
    """(matrix + shift · mass) x = r, lane by lane, from x = 0. The caller fills `r` with unit vectors or zeros.

    `roughly` says that a few digits are enough, for which the residual needs only single precision.
    """

    def __init__(
        self, pencil: Whole, shares: Shares, rows: Rows, shifts: Lanes, inverse: Preconditioner, roughly: bool
    ) -> None:
        self._pencil, self._shares, self._rows, self._shifts = pencil, shares, rows, shifts
        self._size, self._width, self._single = shares.cuts[-1], shifts.shape[1], in_single(shifts).dtype
        self.x = new_lanes(self._size, self._width, shifts.dtype)
        self.r, self._q = (
            new_lanes(self._size, self._width, self._single if roughly else shifts.dtype) for _ in range(2)
        )
        self._rounded = self.r if roughly else new_lanes(self._size, self._width, self._single)
        # The product is not needed while the preconditioner runs, which takes its memory.
        self._precondition = inverse.preconditioner(
            shifts, self._q.view(self._single).reshape(-1, self._width)[: self._size]
        )
        self.x.fill(0)
        self._moving = np.ones(self._width, bool)

    def conjugate_gradients(self) -> Iterator[np.ndarray]:
        """Yields each lane's residual, after each use of the preconditioner."""
        np.add(self.r, FLOOR, out=self._rounded)
        p, before = new_lanes(self._pencil.height, self._width, self._single), np.inf
        p.fill(0)
        while True:
            z, r_dot_z = self._precondition(self._rounded)
            r_dot_z = self._rows.sum(r_dot_z)
            self._blend(1, z, self._quotient(r_dot_z, before), p)
            p_dot_q, _ = self._multiply(p, self._q, p)
            yield self._advance(self._quotient(r_dot_z, p_dot_q), p, self._q)
            before = r_dot_z

    def bicgstab(self) -> Iterator[np.ndarray]:
        """Likewise."""
        np.add(self.r, FLOOR, out=self._rounded)
        shadow, p, v = self._rounded.copy(), self._rounded.copy(), new_lanes(self._size, self._width, self.r.dtype)
        rho = self._inner(shadow, self._rounded)
        while True:
            z = self._precondition(p)[0]
            alpha = self._quotient(rho, self._multiply(z, v, shadow)[0])
            yield self._advance(alpha, z, v)
            z = self._precondition(self._rounded)[0]
            r_dot_q, q_dot_q = self._multiply(z, self._q, self._rounded)
            omega = self._quotient(r_dot_q.conj(), q_dot_q)
            yield self._advance(omega, z, self._q)
            before, rho = rho, self._inner(shadow, self._rounded)
            self._blend(-omega, v, 1, p)
            self._blend(1, self._rounded, self._quotient(rho, before) * self._quotient(alpha, omega), p)

    def _quotient(self, numerator: np.ndarray, denominator: np.ndarray | float) -> np.ndarray:
        """0 in the lanes that have finished or failed, which then stand still."""
        quotient = numerator / denominator
        return np.where(self._moving & np.isfinite(quotient), quotient, 0)

    def _blend(self, new: np.ndarray | int, x: Lanes, old: np.ndarray | int, y: Lanes) -> None:
        self._shares.run(blocks.blend, np.array(np.broadcast_arrays(new, old), self.x.dtype), x, y)

    def _inner(self, x: Lanes, y: Lanes) -> np.ndarray:
        return self._rows.sum(self._shares.sums(blocks.inner, x, y, like=x))[0]

    def _multiply(self, x: Lanes, y: Lanes, w: Lanes) -> np.ndarray:
        pencil = self._pencil
        pencil.fetch(x)
        arguments = pencil.entries, pencil.lumped, self._shifts, x, y, w
        return self._rows.sum(self._shares.sums(sparse.shifted_product, *arguments, like=y, count=2))

    def _advance(self, lengths: np.ndarray, p: Lanes, q: Lanes) -> np.ndarray:
        squares = self._shares.sums(blocks.advance, lengths[None], p, q, self.x, self.r, self._rounded, like=q)
        residuals = np.sqrt(self._rows.sum(squares)[0].real)
        self._moving = residuals > TIGHTEST
        return residuals
