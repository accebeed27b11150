"""A solve's progress on standard error: a bar on a terminal, plain lines in a log."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from qlbig.status import Step


@contextmanager
def progress_display(rtol: float) -> Iterator[Callable[[Step], None]]:
    """Yield a function that shows one step of a solve that aims at `rtol`."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield _print_line
        return
    from rich.console import Console  # a batch job need not load rich
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if console.is_dumb_terminal:
        yield _print_line
        return
    columns = BarColumn(bar_width=20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4) as bar:
        task = bar.add_task("setting up", total=None)

        def show(step: Step) -> None:
            # Just short of full, since rich stops the clock of a full bar while the solver still compresses X.
            bar.update(task, description=_describe(step), total=1.001, completed=_fraction(step.residual, rtol))

        yield show


def _fraction(residual: float, rtol: float) -> float:
    """The share of the digits gained, which grows about evenly with the steps."""
    if residual <= rtol:
        return 1.0
    return math.log(residual) / math.log(rtol) if residual < 1 else 0.0


def _describe(step: Step) -> str:
    parts = [f"dimension {step.dimension:>3}", f"residual {step.residual:.2e}"]
    if np.size(step.sigma) == 1 and np.isfinite(step.sigma).all():
        parts.append(f"sigma {np.asarray(step.sigma).item():.8g}")
    return "  ".join(parts if step.phase == "projection" else [*parts, f"({step.phase} step)"])


def _print_line(step: Step) -> None:
    if sys.stderr is not None:
        with suppress(OSError):  # a closed pipe or a full log is no reason to lose the solve
            print(f"{step.seconds:8.2f} s  {_describe(step)}", file=sys.stderr, flush=True)
