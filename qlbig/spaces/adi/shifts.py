"""Shifts for the ADI iteration: some that reach every scale, and some that follow the residual."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qlbig.linsolve.base import as_shift
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.rows import norm
from qlbig.spaces.adi.side import Side
from qlbig.spaces.operator import SylvesterOperator

# Real shifts this far apart shrink each factor of the residual tenfold, wherever on the real axis a mode lies.
RATIO = 5.0
# A Ritz value this near the real axis gives a real shift, which costs half as much.
NEARLY_REAL = 0.5
# Ritz values are used until each factor of the residual should have fallen this much.
RITZ_GAIN = 0.03


def ritz_shifts(sides: list[Side], sign: float) -> list[complex]:
    """Greedily, the Ritz value at which the most residual is left. They are in the right side's spectrum."""
    found = [side.ritz for side in sides]
    values = np.concatenate([found[0][0].conj(), *(values for values, _ in found[1:])])
    weights = np.concatenate([weights / (norm(weights) or 1) for _, weights in found])
    usable = np.isfinite(values) & np.isfinite(weights) & (values.real != 0)
    values, weights = np.copysign(values.real, sign)[usable] + 1j * values.imag[usable], weights[usable]
    is_complex = np.abs(values.imag) > NEARLY_REAL * np.abs(values.real)
    values = np.where(is_complex, values, np.copysign(np.abs(values), sign))
    shifts: list[complex] = []
    while norm(weights) > RITZ_GAIN:
        shift = as_shift(values[np.argmax(weights)])
        shifts.append(shift)
        for pole in {shift, shift.conjugate()} if sides[0].columns.dtype.kind == "f" else {shift}:
            weights = weights * np.abs((values - pole) / (values + pole.conjugate()))
    return shifts


def covering_shifts(operator: SylvesterOperator, room: float) -> list[float]:
    """From the top of the spectra to the slow end; none where the two do not share a half-plane."""
    signs = {
        _half_plane(pencil) or spectrum.sign
        for pencil, spectrum in zip(operator.distinct, operator.spectra, strict=True)
    }
    lowest = max(end.rate for end in operator.slow_ends(room)) / 2
    if len(signs) > 1 or not lowest:
        return []
    highest = max(lowest, *(spectrum.highest for spectrum in operator.spectra))
    shifts = np.geomspace(highest, lowest, 1 + math.ceil(math.log(highest / lowest, RATIO)))
    return [
        float(*signs) * shift for shift in shifts.tolist() if any(_may_lie_near(shift, p) for p in operator.distinct)
    ]


def least_damping(side: Side, cover: Sequence[float]) -> float:
    """The largest share of a mode that the covering shifts leave, over this side's Ritz values."""
    values = side.ritz[0][np.isfinite(side.ritz[0])]
    values, shifts = (np.abs(values.real) + 1j * values.imag)[:, None], np.abs(cover)
    return float(np.max(np.abs((values - shifts) / (values + shifts)).prod(axis=1), initial=0))


def _half_plane(pencil: Pencil) -> float:
    """The sign of the trace, which is the eigenvalues' sum; 0 where the entries do not tell."""
    if not pencil.sparse:
        return 0.0
    masses = 1 if pencil.mass is None else pencil.mass.diagonal().conj()
    return float(np.sign(np.sign((pencil.matrix.diagonal() * masses).real).sum()))


def _may_lie_near(size: float, pencil: Pencil) -> bool:
    """Whether a Gershgorin disc reaches eigenvalues of about this size. Most shifts below a penalty would be idle."""
    if not pencil.sparse:
        return True
    centres = np.abs(pencil.matrix.diagonal())
    radii = abs(pencil.matrix).sum(axis=1) - centres
    masses = 1 if pencil.mass is None else np.abs(pencil.mass.diagonal())
    return bool(np.any((centres - radii <= RATIO**2 * size * masses) & (RATIO**2 * (centres + radii) >= size * masses)))
