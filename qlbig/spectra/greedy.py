"""The greedy rule for shifts: each is the one that damps most of what those before it have left.

This is the residual-driven choice of Penzl (2000) and of Druskin and Simoncini (2011).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbig.linsolve.base import as_shift

# The modes are known only roughly, so no single shift is believed to leave less than this share of one.
LEAST_LEFT = 0.03
# A complex shift costs a real pencil two or three real ones, so a point below this slope is taken as real.
NEARLY_REAL = 0.7


class Modes(NamedTuple):
    """Approximate eigenvalues, and the size of a residual at each."""

    points: np.ndarray
    weights: np.ndarray

    def mirrored_into(self, sign: float) -> Modes:
        """A projection can have Ritz values across the axis from a spectrum that has none."""
        usable = np.isfinite(self.points) & np.isfinite(self.weights) & (self.points.real != 0)
        points = self.points[usable]
        return Modes(np.copysign(points.real, sign) + 1j * points.imag, self.weights[usable])


def shifts_at(points: np.ndarray, real: bool) -> list[complex]:
    """The distinct shifts that aim at these points. In `real` arithmetic, one of each conjugate pair."""
    if real:
        flat = np.abs(points.imag) <= NEARLY_REAL * np.abs(points.real)
        points = np.where(flat, np.copysign(np.abs(points), points.real), points.real + 1j * np.abs(points.imag))
    return list(dict.fromkeys(map(as_shift, points)))


def damping(points: np.ndarray, shifts: Sequence[complex], real: bool) -> np.ndarray:
    """What each shift (a row) leaves of the residual at each point: |λ − s| / |λ + conj(s)|, and at most 1.

    In `real` arithmetic a complex shift brings its conjugate along.
    """
    column = np.array(shifts).reshape(-1, 1)

    def factors(shift: np.ndarray) -> np.ndarray:
        near, far = np.abs(points - shift), np.abs(points + shift.conj())
        return np.divide(near, far, out=np.ones_like(near), where=near < far)

    return factors(column) * np.where(real & (column.imag != 0), factors(column.conj()), 1)


def greedy(*sides: tuple[np.ndarray, np.ndarray], prices: np.ndarray | float = 1.0) -> Iterator[tuple[int, float]]:
    """The candidates' numbers, best first, each with the share of the residual that is left after it.

    A candidate's gain is the digits that it takes off each mode, averaged over the residual. The fall of the norm
    would undervalue a shift that removes one mode among many.

    Args:
        sides: For each factor of the residual, what each candidate (a row) leaves at each point, and the weights.
        prices: What each candidate costs. The caller may change them in between; an infinite one rules it out.
    """
    factors = np.maximum(np.hstack([rows for rows, _ in sides]), LEAST_LEFT)
    digits, side = -np.log(factors), np.repeat(np.arange(len(sides)), [len(weights) for _, weights in sides])
    squares = np.concatenate([(weights / weights.max(initial=1e-300)) ** 2 for _, weights in sides])
    totals, left = np.bincount(side, squares, len(sides)), 1.0
    while totals.all() and np.isfinite(prices).any():
        squares = squares / totals[side]
        best = int(np.argmax(np.where(np.isfinite(prices), digits @ squares / prices, -np.inf)))
        squares = squares * factors[best] ** 2
        totals = np.bincount(side, squares, len(sides))
        left *= float(np.sqrt(totals.prod()))
        yield best, left


def in_greedy_order(factors: np.ndarray, weights: np.ndarray) -> Iterator[int]:
    """The same for one side, with each candidate once."""
    prices = np.ones(len(factors))
    for index, _ in greedy((factors, weights), prices=prices):
        prices[index] = np.inf
        yield index
