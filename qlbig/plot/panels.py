"""The pictures that need only a result: its history, and X's singular values."""

from __future__ import annotations

import math
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from qlbig.lowrank import LowRank
from qlbig.plot.canvas import BLUE, GREY, RED, axes, count_along_x, legend, require_result, say
from qlbig.result import Result
from qlbig.runtime.rows import norm

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PHASES: dict[str, dict[str, Any]] = {
    "projection": {"label": "projection", "color": BLUE, "marker": "o", "markersize": 3},
    "sigma": {"label": "iteration for σ", "color": GREY, "marker": "s", "markersize": 3, "linestyle": "--"},
    "final": {"label": "X returned", "color": RED, "marker": "*", "markersize": 11, "linestyle": "none"},
}
# More lines than there are markers could not be told apart in print, so a legend would not help.
MARKERS = "os^vDx"
# Hermitian data give a σ of complex type, with an imaginary part below this share of it.
IMAGINARY_ROUNDING = 1e-12
# On a linear axis, steps that are this many times smaller than the largest would lie flat on zero.
WIDE = 100.0
# The singular values that are sought of an implicit X, and the products with X and Xᴴ that each takes.
LEADING, POWERS = 12, 4


def residual(result: Result, ax: Axes | None = None) -> Axes:
    """The relative residual by step, on a logarithmic scale, with a line at `rtol`; the title gives the status."""
    require_result(result)
    ax = axes(ax, "step", "relative residual", f"Residual: {result.status.value.replace('_', ' ')}")
    values = np.array([step.residual for step in result.history], float)
    shown = np.isfinite(values) & (values > 0)
    if not shown.any():
        say(ax, f"the residual is {result.residual:.3g}")
        return ax
    levels = values[shown]
    if result.rtol > 0:  # NaN if loaded from a file that lacks it
        ax.axhline(result.rtol, color="black", linestyle=":", linewidth=1, label="rtol")
        levels = np.append(levels, result.rtol)
    _by_phase(ax, result, np.where(shown, values, np.nan))
    if math.isfinite(result.error) and (box := ax.get_legend()):
        box.set_title(f"X's error: {result.error:.0e}")
        box.get_title().set_fontsize("small")
    ax.set_yscale("log")
    _show_a_decade(ax, levels)
    return ax


def sigma(result: Result, ax: Axes | None = None) -> Axes:
    """σ by step: a line for each term, and two where σ is complex. The axis is logarithmic if σ spans decades."""
    require_result(result)
    ax = axes(ax, "step", "σ", "σ = f(X)")
    values = np.array([np.atleast_1d(step.sigma) for step in result.history])
    if not result.f or not np.isfinite(values).any():
        say(ax, "no σ was found" if result.f else "a Sylvester equation has no σ")
        return ax
    parts = {"Re ": np.real, "Im ": np.imag} if _is_complex(values) else {"": np.real}
    lines = {
        f"{prefix}σ{f'[{term}]' if np.ndim(result.sigma) else ''}": np.where(np.isfinite(column), part(column), np.nan)
        for term, column in enumerate(values.T)
        for prefix, part in parts.items()
    }
    ax.ticklabel_format(axis="y", useOffset=False)
    _scale_for(ax, np.array(list(lines.values())))
    if len(lines) == 1:
        _by_phase(ax, result, *lines.values())
        return ax
    steps = np.arange(1, len(values) + 1)
    for (label, line), marker, dashes in zip(lines.items(), cycle(MARKERS), cycle(["-", "--", ":"])):
        ax.plot(steps, line, marker=marker, markersize=4, linestyle=dashes, label=label)
    count_along_x(ax, len(steps))
    if len(lines) <= len(MARKERS):
        legend(ax)
    return ax


def singular_values(result: Result, ax: Axes | None = None) -> Axes:
    """X's singular values on a logarithmic scale, from its factors. Of an implicit X the leading ones, from below."""
    require_result(result)
    X = result.X
    storage = f"rank {X.rank}" if isinstance(X, LowRank) else "implicit"
    label = "singular value" if isinstance(X, LowRank) else "leading singular value, at least"
    ax = axes(ax, "index", label, f"X: {X.shape[0]:,} × {X.shape[1]:,}, {storage}")
    if isinstance(X, LowRank):
        core = X.layout[0].triangle_of(X.left) @ X.core @ X.layout[1].triangle_of(X.right).T
    else:
        basis = np.random.default_rng(0).standard_normal((X.shape[1], min(LEADING, *X.shape)))
        for power in range(POWERS if X.source.transposable else 1):
            basis, core = np.linalg.qr((X.H if power % 2 else X) @ (basis if power else np.linalg.qr(basis)[0]))
    if not np.isfinite(core).all() or not core.any():
        say(ax, "X is not finite" if core.any() else "X = 0")
        return ax
    values = np.linalg.svd(core, compute_uv=False)
    values = values[values > 0]
    ax.semilogy(np.arange(1, len(values) + 1), values, "o", color=BLUE, markersize=3)
    _show_a_decade(ax, values)
    count_along_x(ax, len(values))
    return ax


def _show_a_decade(ax: Axes, values: np.ndarray) -> None:
    """Within one decade a logarithmic axis would have no round number to label."""
    low, high = np.log10([values.min(), values.max()])
    if high - low < 1:
        ax.set_ylim(10 ** np.floor(low - 0.1), 10 ** np.ceil(high + 0.1))


def _scale_for(ax: Axes, values: np.ndarray) -> None:
    """Logarithmic where the steps need it; on both sides of a linear stretch if some are zero or negative."""
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    if not len(sizes) or sizes.max() <= WIDE * sizes.min():
        return
    if (values > 0).all():
        ax.set_yscale("log")
        return
    threshold = 10 ** np.floor(np.log10(sizes.min()))
    ax.set_yscale("symlog", linthresh=threshold, linscale=max(1, np.log10(sizes.max() / threshold) / 8))
    ax.yaxis.get_major_locator().set_params(numticks=8)  # type: ignore[call-arg, unused-ignore]


def _is_complex(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return norm(finite.imag) > IMAGINARY_ROUNDING * norm(finite)


def _by_phase(ax: Axes, result: Result, values: np.ndarray) -> None:
    steps, phases = np.arange(1, len(values) + 1), np.array([step.phase for step in result.history])
    for phase, style in PHASES.items():
        chosen = phases == phase
        if np.isfinite(values[chosen]).any():
            (line,) = ax.plot(steps[chosen], values[chosen], **style)
            if phase == "projection":
                line.set_label({"dense": "dense solve", "implicit": "ADI"}.get(result.method, phase))
    count_along_x(ax, len(steps))
    legend(ax)
