"""σ against f(M + σ N): the solutions are where the two meet."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.plot import plane
from qlbig.plot.canvas import BLUE, GREY, RED, axes, legend
from qlbig.plot.subject import NEARLY_REAL, Curve, Subject, is_real
from qlbig.result import Result
from qlbig.runtime import threads
from qlbig.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Points along the real axis, and along each side of the complex plane: for a cheap f, and for a costly one.
LINE_POINTS, PLANE_POINTS = (241, 15), (31, 6)
# Where no root is known, the view is sought among these multiples of the curve's scale.
SCAN = np.concatenate([[0], np.outer(np.logspace(-3, 4, 29), [1, -1]).ravel()])
# More roots than this would bury the curve under their labels.
LABELLED_ROOTS = 5
# The characters that fit above a panel.
TITLE_WIDTH = 44


def roots(
    source: Result | Equation,
    ax: Axes | None = None,
    *,
    equation: Equation | None = None,
    interval: tuple[float, float] | None = None,
    **options: object,
) -> Axes:
    """Draw f(M + σ N) and the diagonal, and mark the roots where they meet.

    A ring marks the result's own root. For two terms the picture is the plane of σ, with the two curves σᵢ = fᵢ.

    Where f is complex for real σ, the picture is the complex plane instead, with the two lines on which the real and
    the imaginary part of f(M + σ N) − σ vanish.

    Args:
        source: A result; or an equation, which is solved first and need not have a solution.
        ax: Where to draw.
        equation: The result's equation. It is needed for a nonlinear f that has a matrix or a Python function in it,
            since a result keeps only f's text.
        interval: The range of σ, of its real part, or of both its entries. By default it takes in every known root.
        **options: Those of `qlbig.solve`, for an equation as the source.

    Raises:
        InputError: There is no term or more than two, or `equation` is missing or is not the result's.
    """
    interval = checked_interval(interval)
    subject = Subject.of(source, equation, options)
    return draw(subject, subject.curves(), ax, interval)


def checked_interval(interval: tuple[float, float] | None) -> tuple[float, float] | None:
    if interval is None:
        return None
    try:
        low, high = map(float, interval)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 < high - low < np.inf:
        raise InputError(f"interval must be two finite numbers, the lower first, not {interval!r}")
    return low, high


@threads.pool()  # BLAS's own threads only slow down so many small products
def draw(subject: Subject, curves: list[Curve], ax: Axes | None, interval: tuple[float, float] | None) -> Axes:
    title = textwrap.shorten(f"f = {subject.text}", TITLE_WIDTH, placeholder=" …")
    if len(curves) > 1:
        return plane.draw(subject, curves, ax, interval, title)
    result, curve = subject.result, curves[0]
    found = subject.solved and result.converged
    known = np.array([subject.sigma, *result.other_sigmas] if found else [], complex)
    low, high = interval or _view(curve, known)
    probes = np.array([curve.at(point) for point in np.linspace(low, high, 3)])
    if is_real(probes[np.isfinite(probes)], high - low).all():
        ax = axes(ax, "σ", "f(M + σ N)", "")
        verdict, height = _draw_line(ax, subject, curve, known, (low, high)), subject.sigma.real
    else:
        ax = axes(ax, "Re σ", "Im σ", "")
        verdict, height = _draw_plane(ax, curve, known, (low, high)), subject.sigma.imag
    if not subject.solved:
        verdict = "no solution"
    elif low <= subject.sigma.real <= high:
        marker, size, label = ("o", 14, "σ returned") if found else ("x", 9, "σ returned, not converged")
        ax.plot(subject.sigma.real, height, marker, color="black", fillstyle="none", markersize=size, label=label)
    # matplotlib's own wrapping would read dollar signs in f as markup.
    separator = " " if len(title + verdict) < TITLE_WIDTH else "\n"
    ax.set_title(f"{title}:{separator}{verdict}", fontsize="medium", parse_math=False)
    ax.locator_params(nbins=6)
    legend(ax)
    return ax


def _view(curve: Curve, known: np.ndarray) -> tuple[float, float]:
    """Round the known roots, or else round the place where the curve comes nearest to the diagonal."""
    if len(known):
        low, high = known.real.min(), known.real.max()
        spread = max(high - low, 3 * np.abs(known.imag).max())
        margin = 0.4 * spread if spread > NEARLY_REAL * abs(low) else 1.25 * abs(low) or curve.scale
        return low - margin, high + margin
    points = curve.scale * SCAN[:: 3 if curve.costly else 1]
    gaps = np.nan_to_num([abs(curve.at(point) - point) for point in points], nan=np.inf, posinf=np.inf)
    # Of nearly equal gaps, as between parallel lines, the first is the one nearest to 0.
    best = np.argmax(gaps <= 1.05 * gaps.min())
    margin = 2 * max(abs(points[best]), gaps[best] if np.isfinite(gaps[best]) else 0) or curve.scale
    return points[best] - margin, points[best] + margin


def _draw_line(ax: Axes, subject: Subject, curve: Curve, known: np.ndarray, view: tuple[float, float]) -> str:
    low, high = view
    real = known[is_real(known)].real
    real = real[(low <= real) & (real <= high)]
    points = np.union1d(np.linspace(low, high, LINE_POINTS[curve.costly]), real)
    values = np.array([curve.at(point) for point in points])
    values = np.where(is_real(values, high - low), values.real, np.nan)
    everywhere = subject.solved and subject.result.status is Status.NON_UNIQUE
    others, poles = ([], []) if everywhere else _crossings(curve, points, values, real)
    ax.plot(
        np.insert(points, poles, np.nan), np.insert(values, poles, np.nan), color=BLUE, linewidth=2, label="f(M + σ N)"
    )
    ax.plot(view, view, color="black", linestyle="--", linewidth=1, label="σ")
    marked = np.sort([*real, *others])
    _mark(ax, marked, marked, marked)
    # A pole or an exponential must not squeeze the diagonal flat.
    near = values[np.abs(values - (low + high) / 2) <= 1.5 * (high - low)]
    if len(near):
        bottom, top = min(low, near.min()), max(high, near.max())
        ax.set_ylim(bottom - 0.03 * (top - bottom), top + 0.03 * (top - bottom))
    ax.set_xlim(view)
    if not is_real(known).all():
        unreal = [f"{root:.3g}" for root in known[~is_real(known)]]
        listed = ", ".join(unreal[:2] + ["…"] * (len(unreal) > 2))
        ax.plot([], [], " ", label=f"complex: {listed}")
    if everywhere:
        return "every σ is a root"
    return f"{_counted(len(marked), 'root' if is_real(known).all() else 'real root')} in view"


def _crossings(
    curve: Curve, points: np.ndarray, values: np.ndarray, known: np.ndarray
) -> tuple[list[float], list[int]]:
    """The roots between the points that are not yet known, and the index after each pole or jump."""
    from scipy.optimize import brentq  # here, because it is slow to load and every command imports this module

    gaps, found, poles = values - points, [], []
    for index in np.flatnonzero(np.isfinite(gaps[:-1] + gaps[1:]) & ((gaps[:-1] > 0) != (gaps[1:] > 0))):
        left, right = points[index : index + 2]
        if np.any(np.abs(known - (left + right) / 2) <= 0.6 * (right - left)):
            continue
        precision = (1e-2 if curve.costly else 1e-9) * (right - left)
        try:
            root = brentq(lambda point: curve.at(point).real - point, left, right, xtol=precision)
            is_root = abs(curve.at(root) - root) <= 0.05 * np.abs(gaps[index : index + 2]).max()
        except ValueError:  # f is undefined in between
            is_root = False
        if is_root:
            found.append(root)
        else:
            poles.append(int(index) + 1)
    return found, poles


def _draw_plane(ax: Axes, curve: Curve, known: np.ndarray, view: tuple[float, float]) -> str:
    low, high = view
    known = known[(low <= known.real) & (known.real <= high)]
    bottom, top = (known.imag.min(), known.imag.max()) if len(known) else (0.0, 0.0)
    reach = max((high - low) / 2, 0.9 * (top - bottom))
    x = np.linspace(low, high, PLANE_POINTS[curve.costly])
    y = (bottom + top) / 2 + np.linspace(-reach, reach, len(x))
    gaps = np.array([[curve.at(point) - point for point in x + 1j * height] for height in y])
    for name, part, colour, dashes in (("Re", gaps.real, BLUE, "-"), ("Im", gaps.imag, GREY, "--")):
        if (part < 0).any() and (part > 0).any():
            ax.contour(x, y, np.ma.masked_invalid(part), levels=[0], colors=colour, linestyles=dashes)
        ax.plot([], [], color=colour, linestyle=dashes, label=f"{name} f(M + σ N) = {name} σ")
    _mark(ax, known.real, known.imag, known)
    ax.set(xlim=view, ylim=(y[0], y[-1]))
    return _counted(len(known), "known root")


def _mark(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray) -> None:
    if len(values):
        ax.plot(x, y, "o", color=RED, markeredgecolor="black", markersize=7, label="root", zorder=3)
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8}
    for index in range(len(values) if len(values) <= LABELLED_ROOTS else 0):
        # Neighbours are labelled on opposite sides, so that close roots stay legible.
        offset, side = ((-9, 9), "right") if index % 2 else ((9, -15), "left")
        text = f"{values[index]:.{3 if np.iscomplexobj(values) else 4}g}"
        ax.annotate(text, (x[index], y[index]), offset, textcoords="offset points", ha=side, size="small", bbox=box)


def _counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'s' * (count > 1)}"
