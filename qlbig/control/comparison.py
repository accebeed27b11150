"""A reduced system beside the full one: their responses on a grid of frequencies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlbig.control.system import ReducedSystem, System
from qlbig.runtime.progress import begin_stage

# Each frequency takes a factorisation, so their number is this over the number of states, within these limits.
GRID_STATES, GRID_LIMITS = 300_000, (16, 400)
# The grid reaches this factor beyond the reduced system's poles.
GRID_MARGIN = 10.0


@dataclass(frozen=True)
class Comparison:
    """The spectral norms of the full response and of the reduced one's error, at each frequency."""

    frequencies: np.ndarray
    full: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, system: System, small: ReducedSystem) -> Comparison:
        frequencies = frequency_grid(small, int(np.clip(GRID_STATES // system.order, *GRID_LIMITS)))
        begin_stage(f"measuring the error at {len(frequencies)} frequencies")
        full, reduced = system.response(frequencies), small.response(frequencies)
        return cls(frequencies, gains(full), gains(full - reduced))


def gains(response: np.ndarray) -> np.ndarray:
    return np.linalg.norm(response, 2, axis=(1, 2))


def frequency_grid(small: ReducedSystem, count: int) -> np.ndarray:
    """Even in the logarithm, with the sharpest resonances added, which would fall between the points."""
    poles = np.linalg.eigvals(small.A).astype(complex)
    poles = np.log(np.where(poles == 0, 1e-300, poles)) if small.discrete else poles
    highest = np.pi if small.discrete else GRID_MARGIN * np.abs(poles).max()
    lowest = min(np.abs(poles).min(), highest) / GRID_MARGIN
    ringing = poles[poles.imag > -poles.real]
    peaks = ringing.imag[np.argsort(-ringing.real / ringing.imag)][: count // 4]
    return np.union1d(np.geomspace(lowest, highest, count - len(peaks)), peaks)
