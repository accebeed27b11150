"""The status that an answer's certified figures earn."""

from __future__ import annotations

import numpy as np

from qlbig.functionals.base import Root
from qlbig.options import Options
from qlbig.solver.compression import Answer
from qlbig.spaces.base import Stop
from qlbig.status import Status


def verdict(root: Root, answer: Answer, stop: Stop, options: Options, sampled: bool) -> tuple[Status, str]:
    """`stop` is the explanation to give if a tolerance is missed."""
    found = root.status in (Status.CONVERGED, Status.NON_UNIQUE)
    if not found and root.message:
        return root.status, root.message
    if not answer.residual <= options.rtol:
        message = f"the residual is {answer.residual:.1e}, above rtol = {options.rtol:g}: {stop.reason}"
        if answer.error < min(answer.residual, 1):
            message += f"; X itself is good to {answer.error:.1e}"
        elif stop.status is Status.STAGNATED and answer.X.rank:
            message += f"; X itself may be off by {answer.error:.1e} of its norm"
        return stop.status, message
    if root.status is Status.NON_UNIQUE or (found and answer.sigma_excess <= 1):
        if answer.error_excess <= 1:
            return root.status, root.message
        limit = f"above √rtol = {options.rtol**0.5:.1g}"
        return stop.status, f"the residual holds, but X's error may be {answer.error:.1e}, {limit}: {stop.reason}"
    reason = stop.reason
    if stop.status is Status.STAGNATED:
        reason = f"{root.sensitivity}, and "
        reason += (
            "sampling leaves too much of it"
            if np.max(root.sampling_error) > answer.sigma_error / 2
            else "more steps do not shrink it"
        )
    tolerance = options.sigma_tolerance(sampled)
    return stop.status, f"σ is known to ± {answer.sigma_error:.1e} only, short of sigma_rtol = {tolerance:g}: {reason}"
