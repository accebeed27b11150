"""A reduced system beside the full one: their responses on a grid of frequencies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlbig.control.frequencies import clear_of, error_peaks, frequency_grid
from qlbig.control.system import ReducedSystem, System
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.progress import begin_stage

# Each frequency takes a factorisation, so their number is this over the number of states, within these limits.
GRID_STATES, GRID_LIMITS = 300_000, (16, 400)
# This share of them goes to the resonances at which the error is expected to peak.
PEAK_SHARE = 0.2


@dataclass(frozen=True)
class Comparison:
    """The spectral norms of the full response and of the reduced one's error, at each frequency."""

    frequencies: np.ndarray
    full: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, system: System, small: ReducedSystem) -> Comparison:
        count = int(np.clip(GRID_STATES // system.order, *GRID_LIMITS))
        peaks = np.union1d(error_peaks(*small._resolved, len(small.kept_values), int(PEAK_SHARE * count)), [0.0])
        peaks = clear_of(small.unstable_poles, peaks, small._resolved[0])
        frequencies = np.union1d(grid_for(small, count - len(peaks)), peaks)
        begin_stage(f"measuring the error at {len(frequencies)} frequencies")
        full, reduced = system.response(frequencies), small.response(frequencies)
        return cls(frequencies, gains(full), gains(full - reduced))

    def exceeds(self, bound: float) -> bool:
        """Whether the error does, by more than the rounding in the difference of two responses."""
        return bool(np.any(self.error > bound + 4 * EPSILON * self.full))


def gains(response: np.ndarray) -> np.ndarray:
    return np.linalg.norm(response, 2, axis=(1, 2))


def grid_for(small: ReducedSystem, count: int) -> np.ndarray:
    real = not any(map(np.iscomplexobj, (small.A, small.B, small.C, small.D)))
    resolved, states = small._resolved[0], len(small.kept_values)
    poles = np.linalg.eigvals(resolved.A[: states or None, : states or None])
    return np.unique(clear_of(small.unstable_poles, frequency_grid(poles, count, small.discrete, real), resolved))
