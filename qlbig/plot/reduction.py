"""The picture of a balanced truncation: the Hankel values, and the responses of both models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from qlbig.control.comparison import Comparison, gains, grid_for
from qlbig.control.system import ReducedSystem, System
from qlbig.errors import InputError
from qlbig.plot.canvas import BLUE, GREY, PANEL_INCHES, RED, axes, count_along_x, legend, library

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The picture shows this many times as many Hankel values as are kept.
SHOWN_VALUES = 3
# The reduced model's response is cheap, so it is drawn at this many frequencies, however few the full one has.
FINE_GRID = 1000
# On a grid of fewer points than this, a line would suggest more than is known.
COARSE_GRID = 100


def hankel(system: System, small: ReducedSystem, figure: Figure | None = None) -> Figure:
    """Draw the Hankel values, the responses of a system and of its reduced model, and the error; return the figure.

    Args:
        system: The full system. Each of its frequencies takes a factorisation, so a large one gets few.
        small: The result of `system.reduce`.
        figure: An empty figure, which is resized to fit; a new pyplot figure by default.
    """
    if not isinstance(system, System) or not isinstance(small, ReducedSystem):
        raise InputError("hankel takes a System and the result of its reduce, as in hankel(system, system.reduce(10))")
    if small.D.shape != system.D.shape:
        raise InputError(f"{small} was not reduced from {system}")
    if figure is not None and not isinstance(figure, library("figure").Figure):
        raise InputError(f"figure must be a matplotlib Figure, not {type(figure).__name__}")
    figure = library("pyplot").figure() if figure is None else figure
    draw(figure, small, Comparison.of(system, small))
    return figure


def draw(figure: Figure, small: ReducedSystem, comparison: Comparison) -> None:
    figure.set_size_inches(2 * PANEL_INCHES[0], PANEL_INCHES[1])
    figure.set_layout_engine("constrained")
    left, right = figure.subplots(1, 2)
    _draw_values(left, small)
    _draw_responses(right, small, comparison)


def _draw_values(ax: Axes, small: ReducedSystem) -> None:
    axes(ax, "State", "Hankel value", "Hankel singular values")
    kept = len(small.kept_values)
    dropped = small.dropped_values[: (SHOWN_VALUES - 1) * kept + 5]
    states = np.arange(1, kept + len(dropped) + 1)
    ax.semilogy(states[:kept], small.kept_values, "o", color=BLUE, markersize=4, label="kept")
    ax.semilogy(states[kept:], dropped, "x", color=GREY, markersize=4, label="left out")
    count_along_x(ax, len(states))
    legend(ax)


def _draw_responses(ax: Axes, small: ReducedSystem, comparison: Comparison) -> None:
    axes(ax, f"ω in radians a {'step' if small.discrete else 'unit of time'}", "Gain", "Frequency response")
    style = "o" if len(comparison.frequencies) < COARSE_GRID else "-"
    fine = grid_for(small, FINE_GRID)

    def curve(frequencies: np.ndarray, values: np.ndarray, line: str, label: str, **looks: Any) -> None:
        """A complex system has negative frequencies too, which are drawn fainter at |ω|."""
        ax.loglog(frequencies[frequencies > 0], values[frequencies > 0], line, label=label, **looks)
        if np.any(negative := frequencies < 0):
            ax.loglog(-frequencies[negative], values[negative], line, label=f"{label}, at −ω", alpha=0.4, **looks)

    curve(comparison.frequencies, comparison.full, style, "full", color=BLUE, markersize=4)
    curve(fine, gains(small.response(fine)), "--", f"order {small.order}", color=RED)
    curve(comparison.frequencies, comparison.error, style, "error", color=GREY, linewidth=0.8, markersize=2)
    ax.axhline(small.error_bound, linestyle=":", color="black", linewidth=1, label="bound")
    legend(ax)
