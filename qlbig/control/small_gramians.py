"""One Gramian of a small system by Hammarling's method, where the solver's dense method is not accurate enough."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from qlbig.control.dynamics import Dynamics
from qlbig.control.gramians import HANKEL_RTOL, GramianSolver, falls_short, residual_of
from qlbig.control.stability import UnstableSystemError, stable_form
from qlbig.control.triangular import NEGLIGIBLE, is_small
from qlbig.lowrank import LowRank
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime import threads
from qlbig.runtime.types import Block
from qlbig.status import Status

# What the triangular form neglects is known for one random output, which can see this much less than there is.
UNSEEN = 100.0


def gramians_of(dynamics: Dynamics, B: Block, C: Block, options: Mapping[str, object]) -> tuple[Result, ...]:
    """The solver's, unless it fails on a small system, as it does where a filter's poles are very sensitive."""
    if not is_small(dynamics, options):
        return GramianSolver(options, compress=True).pair(dynamics, B, C)
    with suppress(UnstableSystemError):  # the triangular form has the last word on that
        pair = GramianSolver(options, compress=True).pair(dynamics, B, C)
        if not any(map(falls_short, pair)):
            return pair
    rtol = HANKEL_RTOL if options.get("rtol") is None else Options.from_keywords(dict(options)).rtol
    P, Q = _gramian(dynamics, B, rtol), _gramian(dynamics.T, C.T, rtol)
    return P, replace(Q, X=Q.X.conj(), M=Q.M.conj())


def hammarling_factor(dynamics: Dynamics, B: Block) -> tuple[Block, float]:
    """The controllability Gramian's factor in the caller's coordinates, and the Gramian's relative error."""
    with threads.pool():
        form = stable_form(dynamics, B)
        return form.system.back @ form.factors[0], UNSEEN * max(form.neglected, NEGLIGIBLE)


def _gramian(dynamics: Dynamics, B: Block, rtol: float) -> Result:
    started = time.perf_counter()
    Z, error = hammarling_factor(dynamics, B)
    residual = residual_of(dynamics, B, Z)
    status, message = Status.CONVERGED, ""
    if residual > rtol or error > rtol**0.5:
        status = Status.STAGNATED
        message = f"rounding leaves a residual of {residual:.1e}, with rtol = {rtol:g}; X itself is good to {error:.1e}"
    X = LowRank(Z)
    return Result(
        X=X,
        M=X,
        N=0 * X,
        sigma=0.0,
        sigma_error=0.0,
        status=status,
        message=message,
        method="dense",
        descriptor=bool(dynamics.split),
        residual=residual,
        error=error,
        rtol=rtol,
        seconds=time.perf_counter() - started,
    )
