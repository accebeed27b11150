"""The response at infinity, to which a singular E adds a polynomial in s."""

from __future__ import annotations

import numpy as np

from qlbig.control.balancing import Balanced
from qlbig.control.dynamics import Dynamics
from qlbig.errors import InputError
from qlbig.runtime.types import Block

# A coefficient is rounding if it is this small beside the products that it sums, or beside the peak gain at every
# frequency up to the fastest pole.
NEGLIGIBLE = 1e-10


def feedthrough(dynamics: Dynamics, B: Block, C: Block, D: np.ndarray, proper: Balanced) -> np.ndarray:
    """D with the polynomial's constant term. Raises if there are higher terms."""
    if not dynamics.split:
        return D
    fastest = np.abs(np.linalg.eigvals(proper.dynamics.A)).max(initial=0) or 1.0
    # With other signs B's entries no longer cancel, which shows how large the products are.
    signs = np.random.default_rng(0).uniform(-1, 1, B.shape)
    for power, both in enumerate(dynamics.split.polynomial(np.hstack([B, signs * B]))):
        term, other = np.hsplit(both, 2)
        noise = np.abs(C) @ (np.abs(term) + np.abs(other)) + proper.values.max(initial=0) / fastest**power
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
