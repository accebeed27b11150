"""Zolotarev's shifts, which are the best real ones for two intervals (Wachspress, The ADI Model Problem, 2013)."""

from __future__ import annotations

import math

import numpy as np

Interval = tuple[float, float]


def zolotarev(left: Interval, right: Interval, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The shifts p for A + p E and q for B + q F, for positive spectra in these two intervals."""
    (a, b), (c, d) = left, right
    alpha = _mapped_end(left, right)
    w = alpha * _dn((np.arange(count) + 0.5) / count, 1 / alpha)
    along, rest = (w - 1) * (alpha + 1), 2 * (alpha - w)
    p = (c * (d + a) * rest + d * (c + a) * along) / ((d + a) * rest + (c + a) * along)
    q = (a * (b + c) * rest + b * (a + c) * along) / ((b + c) * rest + (a + c) * along)
    return p, q


def zolotarev_count(left: Interval, right: Interval, reduction: float) -> int:
    """How many of them bring the residual down to this share, by the bound of Beckermann and Townsend (2017)."""
    return max(1, math.ceil(math.log(4 / reduction) * math.log(4 * _mapped_end(left, right)) / math.pi**2))


def _mapped_end(left: Interval, right: Interval) -> float:
    """A Möbius map takes [a, b] and [−d, −c] to [1, α] and [−α, −1]. This is α."""
    (a, b), (c, d) = left, right
    excess = (b - a) / (a + c) * ((d - c) / (b + d))
    return 1 + 2 * excess + 2 * math.sqrt(excess) * math.sqrt(1 + excess)


def _dn(shares: np.ndarray, least: float) -> np.ndarray:
    """Jacobi's dn at these shares of its quarter period, over which it falls from 1 to `least`.

    It is a periodic sum of sech, which stays accurate however small `least` is. SciPy's function takes longer to load
    than a small equation takes to solve.
    """
    quarter = math.pi / 2 * _agm(math.sqrt(1 - least**2)) / _agm(least)
    periods = np.arange(-math.ceil(20 / quarter), math.ceil(20 / quarter) + 1)
    decays = np.exp(-quarter * np.abs(np.append(0, shares)[:, None] - 2 * periods))
    sums = np.sum(decays / (1 + decays**2), axis=1)
    return sums[1:] / sums[0]


def _agm(value: float) -> float:
    """The arithmetic-geometric mean of 1 and the value."""
    high, low = 1.0, value
    for _ in range(16):  # enough for the least positive number
        high, low = (high + low) / 2, math.sqrt(high * low)
    return high
