"""What is known of the errors of ADI's M and N: bounds by the residual, and changes that stand for the rest."""

from __future__ import annotations

import numpy as np

from qlbig.functionals.base import Ansatz
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm
from qlbig.spaces.adi.iterate import BALANCED, Iterate, relative
from qlbig.spaces.adi.shifts import Rounds
from qlbig.spaces.adi.work import LEFT_BY_A_CYCLE

# A rate nearer to 1 would be noise, and would let no change be small enough.
SLOWEST_RATE = 0.99
# An error that is seen in one random direction, or by one rate, may be this much too small.
SAFETY = 10.0

Perturbations = list[tuple[float, Ansatz]]


def bounds(iterate: Iterate, operator_norm: float, inverse_norm: float, rounding_only: bool) -> np.ndarray:
    """‖L⁻¹‖ ‖R‖ for M and each Nᵢ; if `rounding_only`, for the part of R that the recurrence does not know of."""
    sources, misfits = iterate.sources, iterate.misfits(BALANCED)
    if rounding_only:
        left, right = iterate.residual_sketches(BALANCED)
        misfits = [misfit + left @ core @ right.T for misfit, core in zip(misfits, sources.cores, strict=True)]
    sizes = _sizes(iterate)
    residuals = sources.defects + [norm(misfit) for misfit in misfits] + EPSILON * operator_norm * sizes
    # Nonnormal and oscillating pencils can magnify more than their slow ends tell.
    return np.where(residuals > 0, max(inverse_norm, relative(sizes, sources.norms)), 0) * residuals


def without_last_cycle(iterate: Iterate, rounds: Rounds, signs: np.ndarray | int = 1) -> list[np.ndarray]:
    """The cores from before the cycle's latest run; with `signs`, each block is subtracted or doubled by its sign."""
    is_latest = np.arange(len(iterate.weights)) >= len(iterate.weights) - len(rounds.cycle)
    return iterate.cores_for(iterate.weights * np.where(is_latest, 1 - signs, 1))


def truncations(iterate: Iterate, rounds: Rounds) -> Perturbations:
    """What the last cycle has changed, with the share of that which may still be to come; threefold for safety."""
    rate = min(rounds.slowest_rate(), SLOWEST_RATE)
    to_come = max(SAFETY * LEFT_BY_A_CYCLE, 3 * rate / (1 - rate))
    # The steps' changes to f may cancel by chance, but hardly with alternating signs too.
    alternating = (-1) ** np.arange(len(iterate.weights))
    return [(to_come, iterate.ansatz(without_last_cycle(iterate, rounds, signs))) for signs in (1, alternating)]


def roundings(iterate: Iterate) -> Perturbations:
    """With the columns' measured errors. Columns that cancel stay so if all err alike, so they also err at random."""
    random, alike, scattered = np.random.default_rng(0), [], []
    for side in iterate.sides:
        own = np.reshape(side.corrections, (-1, side.width)).max(axis=1, keepdims=True) + 2 * EPSILON
        alike.append(np.repeat(own, side.width) + side.inherited)
        # The residual hands a solve's error on to all later steps.
        handed_on = np.cumsum(own * random.standard_normal((len(own), side.width)), axis=0).ravel()
        scattered.append(handed_on + side.inherited * random.standard_normal(len(side.inherited)))
    of_entries = EPSILON * random.standard_normal(iterate.sources.cores[0].shape)
    if len(iterate.sides) == 1:
        of_entries = (of_entries + of_entries.T) / 2
    of_entries = np.tile(of_entries, (len(iterate.weights),) * 2)
    changes = alike[0][:, None] + alike[-1], scattered[0][:, None] + scattered[-1] + of_entries
    return [(SAFETY, iterate.ansatz([core * (1 + change) for core in iterate.cores])) for change in changes]


def _sizes(iterate: Iterate) -> np.ndarray:
    """About the norms of M and the Nᵢ, balanced, if their blocks did not cancel."""
    lengths = [side.rows.norms(side.basis.vectors).reshape(-1, side.width) for side in iterate.sides]
    weighted = np.abs(iterate.weights)[:, None] * lengths[0]
    terms = (weighted[:, :, None] * np.abs(core) * lengths[-1][:, None, :] for core in iterate.sources.cores)
    return np.array([sum(map(norm, blocks)) for blocks in terms])
