"""What the pictures share. matplotlib is imported only when something is drawn."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from qlbig.errors import InputError
from qlbig.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, RED, GREY = "#1f5fa8", "#c0392b", "0.4"
PANEL_INCHES = (4.6, 3.4)


def library(module: str) -> ModuleType:
    """A module of matplotlib."""
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise InputError(f'pictures need matplotlib: pip install "qlbig[plot]" ({error})') from error


def axes(ax: Axes | None, xlabel: str, ylabel: str, title: str) -> Axes:
    if ax is None:
        ax = library("pyplot").subplots(figsize=PANEL_INCHES, layout="constrained")[1]
    elif not isinstance(ax, library("axes").Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(title, fontsize="medium")
    ax.grid(color="0.9")
    ax.set_axisbelow(True)
    return ax


def count_along_x(ax: Axes, count: int) -> None:
    ax.xaxis.set_major_locator(library("ticker").MaxNLocator(nbins="auto", integer=True, min_n_ticks=1))
    margin = max(0.5, 0.04 * count)
    ax.set_xlim(1 - margin, max(count, 1) + margin)


def say(ax: Axes, text: str) -> None:
    """Words in place of an empty picture."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", parse_math=False)
    ax.set(xticks=[], yticks=[])


def legend(ax: Axes) -> None:
    ax.legend(fontsize="small", framealpha=0.9)


def require_result(result: object) -> None:
    if not isinstance(result, Result):
        raise InputError(
            f"result must be a qlbig.Result, not {type(result).__name__}; qlbig.load reads one from a file"
        )
