"""For two terms, the curves σ₀ = f₀ and σ₁ = f₁ in the plane of σ: the solutions are where the two meet."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from qlbig.plot.canvas import BLUE, GREY, RED, axes, legend, say
from qlbig.plot.subject import Curve, Subject, is_real

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Points along each side: for a cheap f, and for a costly one.
SIDE_POINTS = (31, 7)
# A line is tried at so many places. Along a pole the gap changes sign too, but stays above this share of its jump.
TRIALS, POLE_SHARE = 5, 0.1


def draw(
    subject: Subject, curves: list[Curve], ax: Axes | None, interval: tuple[float, float] | None, title: str
) -> Axes:
    result, sigma = subject.result, subject.sigmas
    found = subject.solved and result.converged
    known = np.array([sigma, *result.other_sigmas] if found else [sigma], complex)
    known = known[is_real(known).all(axis=1)].real
    ax = axes(ax, "σ[0]", "σ[1]", "")
    if not is_real(sigma).all():
        say(ax, textwrap.fill("σ is complex, so its two entries do not fit into a plane", 36))
        return ax
    views = [interval or _view(column, scale) for column, scale in zip(known.T, curves[0].scale, strict=True)]
    x, y = (np.linspace(*view, SIDE_POINTS[any(curve.costly for curve in curves)]) for view in views)
    for index, (curve, colour, dashes) in enumerate(zip(curves, (BLUE, GREY), ("-", "--"), strict=True)):
        line = _zeros(_gap(curve, index), x, y)
        ax.plot(*line.T, color=colour, linestyle=dashes, linewidth=2, label=f"σ[{index}] = f[{index}]")
    if found:
        ax.plot(*known.T, "o", color=RED, markeredgecolor="black", markersize=7, label="root", zorder=3)
    if subject.solved:
        marker, size, label = ("o", 14, "σ returned") if found else ("x", 9, "σ returned, not converged")
        ax.plot(*sigma.real, marker, color="black", fillstyle="none", markersize=size, label=label)
    ax.set(xlim=views[0], ylim=views[1])
    ax.set_title(title if subject.solved else f"{title}:\nno solution", fontsize="medium", parse_math=False)
    ax.locator_params(nbins=6)
    legend(ax)
    return ax


def _view(known: np.ndarray, scale: float) -> tuple[float, float]:
    low, high = known.min(), known.max()
    margin = max(0.4 * (high - low), 1.25 * min(abs(low), abs(high))) or 2 * scale
    return low - margin, high + margin


def _gap(curve: Curve, index: int) -> Callable[[np.ndarray], float]:
    def gap(point: np.ndarray) -> float:
        value = curve.at(point)
        return value.real - point[index] if is_real(np.array(value)) else np.nan

    return gap


def _zeros(gap: Callable[[np.ndarray], float], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The points of the lines along which the gap vanishes, with NaN between one line and the next."""
    from contourpy import contour_generator  # here, because it comes with matplotlib, which is optional

    gaps = np.array([[gap(np.array([first, second])) for first in x] for second in y])

    def share_left(point: np.ndarray) -> float:
        column, row = (
            np.clip(np.searchsorted(grid, at), 1, len(grid) - 1) for grid, at in zip((x, y), point, strict=True)
        )
        cell = gaps[row - 1 : row + 1, column - 1 : column + 1]
        return abs(gap(point)) / (np.ptp(cell) or np.inf)

    pieces = [np.zeros((0, 2))]
    for line in map(np.array, contour_generator(x, y, np.ma.masked_invalid(gaps)).lines(0.0)):
        shares = [share_left(point) for point in line[:: len(line) // TRIALS + 1]]
        if not np.median(np.nan_to_num(shares)) > POLE_SHARE:
            pieces += [line, np.full((1, 2), np.nan)]
    return np.vstack(pieces)
