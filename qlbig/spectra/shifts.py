"""ADI's shifts: Zolotarev's, which are the best for two intervals, and Leja points for other sets.

A step with (p, q) multiplies the error by (A − q) / (A + p) on the left, and by (B − p) / (B + q) on the right.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from qlbig.linsolve.base import as_shift
from qlbig.spectra.greedy import in_greedy_order
from qlbig.spectra.ritz import Separation
from qlbig.spectra.zolotarev import zolotarev

Steps = tuple[tuple[complex, complex], ...]

# No cycle has more shifts than this; a longer run repeats one.
LONGEST_CYCLE = 80


def schedules(spectra: Separation, target: float, mirrored: bool) -> Iterator[tuple[Steps, float]]:
    """Cycles of shifts, each with the number of times that it must be run to shrink the error to `target`.

    With `mirrored`, λ(B) = conj(λ(A)), and p = conj(q) keeps X Hermitian.
    """
    a, b, turn, centre = spectra.left, spectra.right, spectra.turn, spectra.centre
    on_axis = not a.imag.any() and not b.imag.any()
    for cycles in [_zolotarev(a, b)] + ([] if on_axis else [_leja(a, b, mirrored)]):
        for p, q in cycles:
            p = q.conj() if mirrored else p
            with np.errstate(all="ignore"):
                rate = _factors(a, q, p).max() + _factors(b, p, q).max()
            if rate < 0:
                steps = tuple(zip(map(as_shift, turn * (p - centre)), map(as_shift, turn * (q + centre)), strict=True))
                yield steps, max(1.0, np.ceil(math.log(target) / rate))
            if rate <= math.log(target):
                break


def spread_out(steps: Steps) -> Steps:
    """The distinct steps, in an order in which the first few already cover the spectra that all were made for."""
    distinct = list(dict.fromkeys(steps))
    p, q = np.array(distinct, complex).reshape(-1, 2).T
    # Row j: what step j leaves of the error at the eigenvalues q of A and p of B, for which the steps are exact.
    factors = np.abs((q - q[:, None]) / (q + p[:, None]) * (p - p[:, None]) / (p + q[:, None]))
    return tuple(distinct[index] for index in in_greedy_order(factors, np.ones(len(distinct))))


def _factors(points: np.ndarray, zeros: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The logarithm of what a cycle leaves at each point."""
    return np.log(np.abs((points[:, None] - zeros) / (points[:, None] + poles))).sum(axis=1)


def _zolotarev(left: np.ndarray, right: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The best real shifts for the intervals that the magnitudes span, one more each time."""
    ends = [(float(np.abs(points).min()), float(np.abs(points).max())) for points in (left, right)]
    return (zolotarev(ends[0], ends[1], count) for count in range(1, LONGEST_CYCLE + 1))


def _leja(left: np.ndarray, right: np.ndarray, mirrored: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each new pair of shifts goes where those before it leave most."""
    p, q = np.zeros(0), np.zeros(0)
    for count in range(LONGEST_CYCLE):
        with np.errstate(divide="ignore"):
            heights = [_factors(left, q, p), _factors(right, p, q)] if count else [-left.real, -right.real]
        q = np.append(q, left[np.argmax(heights[0])])
        p = q.conj() if mirrored else np.append(p, right[np.argmax(heights[1])])
        yield p, q
