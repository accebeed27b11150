"""The frequency response, and the frequencies at which it is worth taking."""

from __future__ import annotations

import numpy as np

from qlbig.control.dynamics import Dynamics
from qlbig.errors import InputError
from qlbig.linsolve.base import SingularShift
from qlbig.matrices.twofold import Sliced, Twofold
from qlbig.runtime import threads
from qlbig.runtime.arrays import EPSILON, is_sparse
from qlbig.runtime.rows import norm

# A grid reaches this factor beyond the poles.
GRID_MARGIN = 10.0
# Refinement that halves the error in each step is done by then.
MOST_REFINEMENTS = 50
# It triples the time, so it is for a B of at most this many entries, where that is milliseconds.
REFINED_ENTRIES = 10_000


def response_at(dynamics: Dynamics, B: np.ndarray, C: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """C (s E − A)⁻¹ B at s = iω, or exp(iω) in discrete time.

    One solve can leave a filter in companion form two digits, so a small system's is refined in twofold precision.
    """
    rows, states = dynamics.scales or (np.ones(len(B)), np.ones(len(B)))
    even = dynamics.scaled(rows, states) if dynamics.scales else dynamics
    A, E, outputs = Sliced(even.A), Sliced(even.E), Sliced(C * states)
    rows, states = rows[:, None], states[:, None]
    refine = B.size <= REFINED_ENTRIES and (is_sparse(even.A) or isinstance(even.A, np.ndarray))

    def at_point(point: complex) -> np.ndarray:
        solve = dynamics.resolvent(point)
        if not refine:
            return C @ solve(B)
        X = Twofold.of(solve(B) / states)
        change = norm(X.rounded)
        for _ in range(MOST_REFINEMENTS):
            residual = A @ X - (E @ X).scaled(point) + rows * B
            correction = solve(residual.rounded / rows) / states
            before, change = change, norm(correction)
            if not change < before:
                break
            X += correction
            # The next correction would be as much smaller again.
            if change * (change / before) <= EPSILON**1.5 * norm(X.rounded):
                break
        return (outputs @ X).rounded

    def at(omega: float) -> np.ndarray:
        try:
            return at_point(np.exp(1j * omega) if dynamics.discrete else 1j * omega)
        except (SingularShift, np.linalg.LinAlgError):
            raise InputError(f"the system has a pole at the frequency {omega:g}") from None

    with threads.pool():
        return np.array(threads.each(at, frequencies), complex).reshape(len(frequencies), len(C), B.shape[1])


def frequency_grid(poles: np.ndarray, count: int, discrete: bool, real: bool) -> np.ndarray:
    """About `count` frequencies other than 0, even in the logarithm, with the sharpest resonances, which fall between.

    A complex system answers differently to −ω, so half of its frequencies are negative.
    """
    poles = as_rates(poles, discrete)
    sizes = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
    highest = np.pi if discrete else GRID_MARGIN * sizes.max()
    lowest = min(sizes.min(), highest) / GRID_MARGIN
    ringing = poles[(poles.imag if real else np.abs(poles.imag)) > np.abs(poles.real)]
    peaks = ringing.imag[np.argsort(np.abs(ringing.real / ringing.imag))][: count // 4]
    if real:
        return np.union1d(np.geomspace(lowest, highest, count - len(peaks)), peaks)
    positive = np.geomspace(lowest, highest, (count - len(peaks)) // 2)
    return np.union1d(np.append(-positive, positive), peaks)


def clear_of(kept: np.ndarray, frequencies: np.ndarray, stable: Dynamics) -> np.ndarray:
    """Beside a kept pole on the edge, two responses differ by the rounding of that pole. So frequencies move away."""
    if not len(kept):
        return frequencies
    slowest = np.abs(as_rates(stable.poles(), stable.discrete)).min() if len(stable.A) else 1.0
    distance = (min(slowest, 1.0) if stable.discrete else slowest) / GRID_MARGIN
    turns = [-2j * np.pi, 0, 2j * np.pi] if stable.discrete else [0]
    for rate in sorted(np.add.outer(as_rates(kept, stable.discrete), turns).ravel(), key=np.imag):
        frequencies = np.where(np.abs(1j * frequencies - rate) < distance, rate.imag + distance, frequencies)
    return frequencies


def as_rates(poles: np.ndarray, discrete: bool) -> np.ndarray:
    poles = poles.astype(complex)
    return np.log(np.where(poles == 0, 1e-300, poles)) if discrete else poles


def error_peaks(dynamics: Dynamics, B: np.ndarray, C: np.ndarray, order: int, count: int) -> np.ndarray:
    """The resonances at which a small system without E is furthest from its leading `order` states."""
    A, discrete = dynamics.A, dynamics.discrete
    (poles, vectors), (kept, leading) = np.linalg.eig(A), np.linalg.eig(A[:order, :order])
    # Both systems as one sum over poles. That may be inaccurate, but it only chooses where to look.
    inputs = np.vstack([np.linalg.lstsq(vectors, B)[0], np.linalg.lstsq(leading, B[:order])[0]])
    outputs, poles = np.hstack([C @ vectors, -C[:, :order] @ leading]), np.append(poles, kept)
    omegas = np.angle(poles) if discrete else poles.imag
    omegas = np.unique(omegas if any(map(np.iscomplexobj, (A, B, C))) else np.abs(omegas))
    with np.errstate(all="ignore"):
        errors = [
            norm(outputs / (point - poles) @ inputs) for point in (np.exp(1j * omegas) if discrete else 1j * omegas)
        ]
    return omegas[np.argsort(errors)[::-1][:count]]
