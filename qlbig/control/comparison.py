"""A reduced system beside the full one: their responses on a grid of frequencies, and the picture of both."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qlbig.control.system import ReducedSystem, System
from qlbig.plot.canvas import BLUE, GREY, PANEL_INCHES, RED, axes, count_along_x, legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each frequency takes a factorisation, so their number is this over the number of states, within these limits.
GRID_STATES, GRID_LIMITS = 300_000, (16, 400)
# The grid reaches this factor beyond the reduced system's poles.
GRID_MARGIN = 10.0
# The picture shows this many times as many Hankel values as are kept.
SHOWN_VALUES = 3


@dataclass(frozen=True)
class Comparison:
    """The spectral norms of both responses and of their difference, at each frequency."""

    frequencies: np.ndarray
    full: np.ndarray
    reduced: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, system: System, small: ReducedSystem) -> Comparison:
        frequencies = _grid(small, int(np.clip(GRID_STATES // system.order, *GRID_LIMITS)))
        full, reduced = system.response(frequencies), small.response(frequencies)
        return cls(frequencies, *(np.linalg.norm(part, 2, axis=(1, 2)) for part in (full, reduced, full - reduced)))


def draw(figure: Figure, values: np.ndarray, small: ReducedSystem, comparison: Comparison) -> None:
    figure.set_size_inches(2 * PANEL_INCHES[0], PANEL_INCHES[1])
    figure.set_layout_engine("constrained")
    left, right = figure.subplots(1, 2)
    ax, values = axes(left, "State", "Hankel value", "Hankel singular values"), values[: SHOWN_VALUES * small.order + 5]
    states = np.arange(1, len(values) + 1)
    ax.semilogy(states[: small.order], values[: small.order], "o", color=BLUE, markersize=4, label="kept")
    ax.semilogy(states[small.order :], values[small.order :], "x", color=GREY, markersize=4, label="left out")
    count_along_x(ax, len(values))
    legend(ax)
    ax = axes(right, f"ω in radians a {'step' if small.discrete else 'unit of time'}", "Gain", "Frequency response")
    ax.loglog(comparison.frequencies, comparison.full, color=BLUE, label="full")
    ax.loglog(comparison.frequencies, comparison.reduced, "--", color=RED, label=f"order {small.order}")
    ax.loglog(comparison.frequencies, comparison.error, color=GREY, linewidth=0.8, label="error")
    ax.axhline(small.error_bound, linestyle=":", color="black", linewidth=1, label="bound")
    legend(ax)


def _grid(small: ReducedSystem, count: int) -> np.ndarray:
    """Even in the logarithm, with the sharpest resonances added, which would fall between the points."""
    poles = np.linalg.eigvals(small.A).astype(complex)
    poles = np.log(np.where(poles == 0, 1e-300, poles)) if small.discrete else poles
    highest = np.pi if small.discrete else GRID_MARGIN * np.abs(poles).max()
    lowest = min(np.abs(poles).min(), highest) / GRID_MARGIN
    ringing = poles[poles.imag > -poles.real]
    peaks = ringing.imag[np.argsort(-ringing.real / ringing.imag)][: count // 4]
    return np.union1d(np.geomspace(lowest, highest, count - len(peaks)), peaks)
