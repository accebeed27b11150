"""A system as the sum of a stable one and of a few poles on or beyond the edge of stability, which are kept whole.

The stable one has all the states. A term of low rank moves the other poles to a stable place, and B and C are projected
so that they neither reach nor see them there.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from qlbig.control.dynamics import Dynamics
from qlbig.control.frequencies import response_at
from qlbig.control.stability import UnstableSystemError
from qlbig.errors import InputError
from qlbig.lowrank import conjugate
from qlbig.matrices.pencil import Pencil
from qlbig.runtime import threads
from qlbig.runtime.progress import begin_stage
from qlbig.runtime.types import Block
from qlbig.spectra.guess import estimate_spectrum
from qlbig.spectra.unstable import SMALL, UnstablePart, unstable_part

# A real part below this share of the largest pole says nothing of A's sign.
NEAR_AXIS = 1e-13
WRONG_SIGN = "should A be −A? The model is E ẋ = A x + B u, so a stiffness or conductivity matrix K gives A = −K"


@dataclass(frozen=True, eq=False)
class Separation:
    """The response is that of (`stable`, `B`, `C`) and that of (`part.matrix`, `kept_B`, `kept_C`) together."""

    stable: Dynamics
    B: Block
    C: Block
    part: UnstablePart
    kept_B: np.ndarray
    kept_C: np.ndarray

    @classmethod
    def of(cls, dynamics: Dynamics, B: Block, C: Block, part: UnstablePart | None = None) -> Separation:
        """Without a `part`, nothing is kept."""
        if not part:
            return cls(dynamics, B, C, UnstablePart(B[:, :0], B[:, :0], np.zeros((0, 0))), B[:0], C[:, :0])
        kept_B, kept_C = part.left.conj().T @ B, C @ part.right
        seen = dynamics.T.weigh(conjugate(part.left)).T
        B, C = B - dynamics.weigh(part.right) @ kept_B, C - kept_C @ seen
        return cls(_moved(dynamics, part), B, C, part, kept_B, kept_C)

    def kept_response(self, frequencies: np.ndarray) -> np.ndarray | float:
        kept = Dynamics(self.part.matrix, None, self.stable.discrete)
        return response_at(kept, self.kept_B, self.kept_C, frequencies) if self.part else 0.0


def unstable_part_of(dynamics: Dynamics, near: Iterable[complex] = ()) -> UnstablePart:
    """In discrete time, that of the poles on or outside the unit circle."""
    begin_stage("search for unstable poles")
    with threads.pool():
        if not dynamics.discrete:
            return unstable_part(Pencil(dynamics.A, dynamics.E), near)
        # The Cayley transform takes a pole at −1 to infinity, and that of −A does so with one at 1.
        rest, nothing = dynamics, np.zeros((dynamics.A.shape[0], 0))
        part = _paired(dynamics, nothing, nothing)
        for sign in (1, -1):
            pencil = Dynamics(sign * rest.A, rest.E, True).continuous
            hints = [(sign * pole - 1) / (sign * pole + 1) / 2 for pole in near if sign * pole != -1]
            found = unstable_part(Pencil(pencil.A, pencil.E), hints, cancelled=1.0)
            part = _paired(dynamics, np.hstack([part.right, found.right]), np.hstack([part.left, found.left]))
            rest = _moved(dynamics, part) if part else dynamics
        return part


def has_wrong_sign(dynamics: Dynamics) -> bool:
    """Whether all poles are unstable. Of a large system, whether the diagonal says so."""
    if dynamics.discrete:
        return False
    if dynamics.A.shape[0] <= SMALL:
        poles = dynamics.poles()
        rounding = NEAR_AXIS * np.abs(poles).max(initial=0)
        return bool(np.any(poles.real > rounding) and np.all(poles.real >= -rounding))
    masses = np.ones(dynamics.A.shape[0]) if dynamics.E is None else dynamics.E.diagonal()
    signs = np.sign((dynamics.A.diagonal() * masses.conj()).real[masses != 0])
    return bool(len(signs) and signs.min() >= 0 and signs.mean() >= 0.5)


def with_advice(error: UnstableSystemError, dynamics: Dynamics) -> UnstableSystemError:
    """The refusal with a pole, if one can be found, and with what to do."""
    if has_wrong_sign(dynamics):
        return error.advising(f"All its poles seem to be unstable: {WRONG_SIGN}")
    if error.pole is None:
        with suppress(InputError):
            if part := unstable_part_of(dynamics):
                error = _refusal_of(part.poles, dynamics.discrete)
    if error.pole is not None and np.isinf(error.pole):
        return error
    return error.advising("With keep_unstable=True, reduce keeps a few such poles as they are and reduces the rest")


def _refusal_of(poles: np.ndarray, discrete: bool) -> UnstableSystemError:
    margins = 1 - np.abs(poles) if discrete else -poles.real
    pole = complex(poles[np.argmin(margins)])
    if margins.min() < 0:
        return UnstableSystemError.at(pole, discrete)
    return UnstableSystemError.at(pole / abs(pole) if discrete else 1j * pole.imag, discrete, ", to working precision")


def _paired(dynamics: Dynamics, right: Block, left: Block) -> UnstablePart:
    """Of invariant subspaces that were found with another pencil."""
    try:
        left = left @ scipy.linalg.inv(left.conj().T @ dynamics.weigh(right)).conj().T if right.size else left
    except np.linalg.LinAlgError:
        raise UnstableSystemError.at(complex(np.inf), dynamics.discrete) from None
    return UnstablePart(right, left, left.conj().T @ dynamics.apply(right))


def _moved(dynamics: Dynamics, part: UnstablePart) -> Dynamics:
    """To the middle of the spectrum. A solve at the mirror image of that place must not meet one of the old poles."""
    place = 0.0
    if not dynamics.discrete:
        even = dynamics.scaled(*dynamics.scales) if dynamics.scales else dynamics
        spectrum = estimate_spectrum(Pencil(even.A, even.E))
        place = -max(np.sqrt(spectrum.lowest * spectrum.highest), 3 * np.abs(part.poles).max())
    update = part.moving_to(place * np.eye(len(part)), dynamics.E)
    return Dynamics(update + dynamics.A, dynamics.E, dynamics.discrete)
