"""All the pictures of one solve on one figure."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.plot import crossings, panels
from qlbig.plot.canvas import PANEL_INCHES, axes, library, say
from qlbig.plot.subject import MOST_TERMS, NoCurve, Subject
from qlbig.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def overview(
    source: Result | Equation,
    figure: Figure | None = None,
    *,
    equation: Equation | None = None,
    interval: tuple[float, float] | None = None,
    **options: object,
) -> Figure:
    """Draw every picture that applies, and return the figure.

    A Sylvester equation has no pictures of σ, three or more terms have no curve, and an equation without a solution
    has only the curve. Where the curve needs `equation` and lacks it, its panel and a warning say so.

    Args:
        source: A result, or an equation to solve first.
        figure: An empty figure, which is resized to fit; a new pyplot figure by default.
        equation: As in `roots`.
        interval: As in `roots`.
        **options: As in `roots`.
    """
    if figure is not None and not isinstance(figure, library("figure").Figure):
        raise InputError(f"figure must be a matplotlib Figure, not {type(figure).__name__}")
    interval = crossings.checked_interval(interval)
    subject = Subject.of(source, equation, options)
    plain = [panels.residual, *([panels.sigma] if subject.terms else []), panels.singular_values]
    pictures: list[Callable[[Axes], object]] = [partial(picture, subject.result) for picture in plain if subject.solved]
    if 1 <= subject.terms <= MOST_TERMS:
        try:
            pictures.append(partial(crossings.draw, subject, subject.curves(), interval=interval))
        except NoCurve as reason:
            message = f"{reason}; give equation=, or --problem on the command line"
            warnings.warn(message, stacklevel=2)
            pictures.append(partial(_apologise, message))
    rows, columns = (2, 2) if len(pictures) == 4 else (1, len(pictures))
    figure = library("pyplot").figure() if figure is None else figure
    figure.set_size_inches(PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
    figure.set_layout_engine("constrained")
    for picture, ax in zip(pictures, figure.subplots(rows, columns, squeeze=False).flat, strict=True):
        picture(ax)
    return figure


def _apologise(message: str, ax: Axes) -> None:
    say(axes(ax, "σ", "f(M + σ N)", "Not drawn"), textwrap.fill(message, 42))
