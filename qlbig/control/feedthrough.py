"""The response at infinity, to which a singular E adds a polynomial in s."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from qlbig.control.balancing import Balanced
from qlbig.control.dynamics import Dynamics
from qlbig.errors import InputError
from qlbig.linsolve.base import SingularShift
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block

# A coefficient is rounding if it is this small beside the products that it sums, or beside the peak gain at every
# frequency up to the fastest pole.
NEGLIGIBLE = 1e-10


def require_proper(dynamics: Dynamics, B: Block, C: Block, D: np.ndarray) -> None:
    """`feedthrough`'s refusal ahead of the Gramians, where it is plain beside the gain and the lag at frequency 0."""
    if not dynamics.split:
        return
    try:
        _constant(dynamics, B, C, D, 0.0, 1.0)
    except InputError:
        with suppress(SingularShift, np.linalg.LinAlgError):
            solve = dynamics.resolvent(0.0)
            steady = solve(B)
            lag = norm(solve(dynamics.weigh(steady))) / norm(steady)
            _constant(dynamics, B, C, D, np.max(np.abs(C) @ np.abs(steady)), lag)


def feedthrough(dynamics: Dynamics, B: Block, C: Block, D: np.ndarray, proper: Balanced) -> np.ndarray:
    """D with the polynomial's constant term. Raises if there are higher terms."""
    if not dynamics.split:
        return D
    fastest = np.abs(np.linalg.eigvals(proper.dynamics.A)).max(initial=0) or 1.0
    return _constant(dynamics, B, C, D, proper.values.max(initial=0), 1 / fastest)


def _constant(dynamics: Dynamics, B: Block, C: Block, D: np.ndarray, gain: float, lag: float) -> np.ndarray:
    """The response is about `gain` at frequencies up to 1 / `lag`."""
    assert dynamics.split
    # With other signs the entries no longer cancel, which shows how large the products are.
    signs = np.random.default_rng(0).uniform(-1, 1, B.shape)
    pairs = [np.hsplit(both, 2) for both in dynamics.split.polynomial(np.hstack([B, signs * B]))]
    # Each term comes from E times the one before, so the first one's rounding reaches all that follow.
    inherited = [0 * B, *dynamics.split.polynomial(dynamics.weigh(signs * pairs[0][0]))] if pairs else []
    for power, (term, other) in enumerate(pairs):
        noise = np.abs(C) @ (np.abs(term) + np.abs(other) + np.abs(inherited[power])) + gain * lag**power
        coefficient = C @ term + (0 if power else D)
        coefficient[np.abs(coefficient) <= NEGLIGIBLE * noise] = 0
        if not power:
            D = coefficient
        elif coefficient.any():
            output, source = np.argwhere(coefficient)[0]
            raise InputError(
                f"the system is improper: its response from input {source} to output {output}, counting from 0, has a "
                f"term {coefficient[output, source]:.3g} s^{power}, so no model without E stays near it"
            )
    return D
