"""The plant's unstable modes, and Hautus's test of whether an optimal gain can move them."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from qlbig.control.riccati.terms import Balanced
from qlbig.control.stability import UnstableSystemError, pole_text
from qlbig.errors import InputError
from qlbig.lowrank import LowRank, conjugate
from qlbig.matrices.balancing import scaled_rows
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import column_norms, norm
from qlbig.runtime.types import Block
from qlbig.spectra.unstable import UnstablePart, unstable_part

# A mode's share in the inputs, or in the outputs, is rounding below the first figure. Below the second it is blamed if
# the solve fails: X grows with its inverse square, and a defective pole's mode is known no better.
ROUNDING, HOPELESS = 1e-13, 1e-6
# Poles that are this near to each other, beside the largest unstable one, are taken as one multiple pole.
SAME_POLE = 1e-7

# Each in a regulator's words, and in a filter's.
UNREACHED = (
    "the plant cannot be stabilised: to working precision, the inputs do not reach its pole at {}",
    "no filter is stable: to working precision, the outputs do not show the plant's pole at {}",
)
UNWEIGHED = (
    "no stabilising gain is optimal: Q does not weigh the pole at {}, which lies on the imaginary axis",
    "no stable filter is optimal: the noise does not reach the pole at {}, which lies on the imaginary axis",
)


class ImmovablePoleError(UnstableSystemError):
    """The Riccati equation has no stabilising solution."""

    pole: complex
    _texts: tuple[str, ...]

    @classmethod
    def saying(cls, texts: tuple[str, ...], pole: complex) -> ImmovablePoleError:
        error = cls(texts[0].format(pole_text(pole)))
        error.pole, error._texts = pole, texts
        return error

    def of_filter(self) -> ImmovablePoleError:
        """For the adjoint system."""
        return self.saying(self._texts[1:], self.pole.conjugate() if self.pole.imag else self.pole)


class UnstableModes:
    """Of the normal form's pencil, whose poles are the conjugates of the caller's.

    Attributes:
        part: That of the plant with the cross term taken into it, once it has been sought.
    """

    def __init__(self, problem: Balanced) -> None:
        self._problem, self._data = problem, problem.sources.stacks[0]
        balanced = problem.operator.pencils[0]
        self._pencil = Pencil(balanced.matrix, balanced.mass)  # with no projector, and no other units
        self._rounding = 64 * EPSILON * problem.operator.spectra[0].highest
        self.part: UnstablePart | None = None

    def search(self, near: Iterable[complex] = ()) -> Block:
        """The modes that X's range must hold. Raises if one is plainly out of reach."""
        if self.part is None or near:
            self.part = unstable_part(self._closed_by(self._data @ self._problem.s), near)
        self.require_stabilisable(ROUNDING)
        return self.part.right

    def search_among_many(self) -> None:
        """The dense method takes more unstable poles than the search does."""
        try:
            self.search()
        except ImmovablePoleError:
            raise
        except InputError:
            pass

    def left_by(self, X: LowRank) -> list[complex]:
        """The unstable poles of X's closed loop."""
        F = scaled_rows(self._problem.form.feedback(X), self._problem.operator.pencils[0].row_scales)
        return list(unstable_part(self._closed_by(F)).poles)

    def require_stabilisable(self, share: float) -> None:
        """Raise if a mode has less than this share in the inputs, or one on the axis in what Q weighs."""
        if not (part := self.part):
            return
        problem, size = self._problem, norm(part.matrix)
        outputs = self._data @ (problem.sources.cores[0] + problem.s @ problem.s.conj().T)
        blur = SAME_POLE * size + self._rounding
        for value in sorted(part.poles, key=lambda pole: (-pole.real, pole.imag)):
            left, gaps, right = np.linalg.svd(part.matrix - value * np.eye(len(part)))
            count = max(1, int(np.count_nonzero(gaps <= blur)))
            on_axis = value.real <= max(self._rounding, share * size)
            pole = complex(0 if on_axis else value.real, -value.imag if abs(value.imag) > blur else 0)
            if _least_share(part.right @ right[-count:].conj().T, problem.B) <= share:
                raise ImmovablePoleError.saying(UNREACHED, pole)
            if on_axis and _least_share(part.left @ left[:, -count:], outputs) <= share:
                raise ImmovablePoleError.saying(UNWEIGHED, pole)

    def _closed_by(self, F: Block) -> Pencil:
        return self._pencil.updated(LowRank(-F, conjugate(self._problem.B))) if F.any() else self._pencil


def _least_share(modes: Block, ports: Block) -> float:
    """The least that a unit vector among the modes has in ports of unit length."""
    sizes = column_norms(ports)
    ports = ports[:, sizes > 0] / sizes[sizes > 0]
    if ports.shape[1] < modes.shape[1]:
        return 0.0
    return float(np.linalg.svd(ports.conj().T @ np.linalg.qr(modes)[0], compute_uv=False)[-1])
