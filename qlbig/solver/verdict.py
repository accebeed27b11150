"""The status that an answer's certified figures earn."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlbig.functionals.base import Root
from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.lowrank import LowRank
from qlbig.options import Options
from qlbig.spaces.base import Stop
from qlbig.status import Status


@dataclass(frozen=True)
class Answer:
    """X with its certified figures.

    Attributes:
        sigma: An array, with one entry a term.
        sigma_excess: σ's error over what `sigma_rtol` allows; at most 1 if that tolerance holds.
        error: X's relative error.
        error_excess: That over √rtol. Where σ is sampled, its share does not count: `sigma_rtol` governs it.
        shortfall: By what factor more steps should lower the residual; 0 if it holds, or there is no root anyway.
    """

    X: LowRank | ImplicitMatrix
    sigma: np.ndarray
    sigma_error: float
    sigma_excess: float
    residual: float
    error: float
    error_excess: float
    shortfall: float


def verdict(
    root: Root, answer: Answer, stop: Stop, options: Options, sampled: bool, of_sigma: Stop | None = None
) -> tuple[Status, str]:
    """`stop` is the explanation to give if a tolerance is missed; for σ's, `of_sigma` if the method knows better."""
    found = root.status in (Status.CONVERGED, Status.NON_UNIQUE)
    if not found and root.message:
        return root.status, root.message
    if not answer.residual <= options.rtol:
        message = f"the residual is {answer.residual:.1e}, above rtol = {options.rtol:g}: {stop.reason}"
        is_zero = isinstance(answer.X, LowRank) and not answer.X.rank
        if answer.error < min(answer.residual, 1):
            message += f"; X itself is good to {answer.error:.1e}"
        elif stop.status is Status.STAGNATED and not is_zero:
            message += f"; X itself may be off by {answer.error:.1e} of its norm"
        return stop.status, message
    if root.status is Status.NON_UNIQUE or (found and answer.sigma_excess <= 1):
        if answer.error_excess <= 1:
            return root.status, root.message
        limit = f"above √rtol = {options.rtol**0.5:.1g}"
        return stop.status, f"the residual holds, but X's error may be {answer.error:.1e}, {limit}: {stop.reason}"
    if of_sigma is None and stop.status is Status.STAGNATED:
        by_sampling = np.max(root.sampling_error) > answer.sigma_error / 2
        of_sigma = Stop(stop.status, "sampling leaves too much of it" if by_sampling else "more steps do not shrink it")
    reason = f"{root.sensitivity}, and {of_sigma.reason}" if of_sigma else stop.reason
    known = f"σ is known to ± {answer.sigma_error:.1e} only, short of sigma_rtol = {options.sigma_tolerance(sampled):g}"
    return (of_sigma or stop).status, f"{known}: {reason}"
