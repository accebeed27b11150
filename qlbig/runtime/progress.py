"""Progress on standard error: a bar on a terminal, plain lines in a log."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import partial

import numpy as np

from qlbig.status import Step

Show = Callable[[float, str, float], None]
"""Takes the seconds so far, a line of text, and the share that is done."""
Report = Callable[[float, float], None]
"""Takes the work just done and the work that is expected to be left, in the same units."""

# Work that is done within this many seconds shows nothing, and a log gets a line only this often.
QUIET_SECONDS = 3.0


class _Stages:
    """Work that takes several solves and checks, shown with one clock."""

    def __init__(self, show: Show) -> None:
        self._show, self._started, self._name = show, time.perf_counter(), ""

    def begin(self, name: str) -> None:
        if name != self._name:
            self._name = name
            self._show(time.perf_counter() - self._started, name, 0.0)

    def step(self, rtol: float, step: Step) -> None:
        if step.phase == "projection":
            text = f"{self._name}  {_figures(step)}"
            self._show(time.perf_counter() - self._started, text, _fraction(step.residual, rtol))


_stages: ContextVar[_Stages | None] = ContextVar("stages", default=None)


@contextmanager
def progress_in_stages(shown: bool) -> Iterator[None]:
    """Within this, solves show their steps under the name of the last `begin_stage`. An outer one stays in charge."""
    if not shown or _stages.get():
        yield
        return
    with _display() as show:
        token = _stages.set(_Stages(show))
        try:
            yield
        finally:
            _stages.reset(token)


def begin_stage(name: str) -> None:
    """Say what comes next, if progress is being shown in stages."""
    if stages := _stages.get():
        stages.begin(name)


@contextmanager
def progress_display(rtol: float, has_sigma: bool) -> Iterator[Callable[[Step], None]]:
    """Yield a function that shows one step of a solve that aims at `rtol`."""
    if stages := _stages.get():
        yield partial(stages.step, rtol)
        return
    with _display() as show:
        yield lambda step: show(step.seconds, _describe(step, has_sigma), _fraction(step.residual, rtol))


@contextmanager
def time_left(name: str, shown: bool) -> Iterator[Report]:
    """Yield a function to report work to. Once that has taken a while, its share and the time left are shown."""
    started, done, due = time.perf_counter(), 0.0, QUIET_SECONDS
    show: Show | None = None
    first: tuple[float, float] | None = None

    def report(work: float, left: float) -> None:
        nonlocal done, due, show, first
        done += work
        seconds = time.perf_counter() - started
        first = first or (seconds, done)  # the pace is taken from here on, as the start holds factorisations
        if not shown or seconds < due or left <= 0 or done == first[1]:
            return
        show = show or stack.enter_context(_display())
        share, pace = done / (done + left), (seconds - first[0]) / (done - first[1])
        show(seconds, f"{name}: {share:.0%} done, about {_duration(pace * left)} left", share)
        # Hours of work must not flood a log.
        due = seconds + (max(QUIET_SECONDS, seconds / 20) if show is _print_line else 0.25)

    with ExitStack() as stack:
        yield report


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@contextmanager
def _display() -> Iterator[Show]:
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
        # Just short of full, since rich stops the clock of a full bar while the solver still compresses X.
        yield lambda seconds, text, share: bar.update(task, description=text, total=1.001, completed=share)


def _fraction(residual: float, rtol: float) -> float:
    """The share of the digits gained, which grows about evenly with the steps."""
    if residual <= rtol:
        return 1.0
    return math.log(residual) / math.log(rtol) if residual < 1 else 0.0


def _figures(step: Step) -> str:
    return f"dimension {step.dimension:>3}  residual {step.residual:.2e}"


def _describe(step: Step, has_sigma: bool) -> str:
    parts = [_figures(step)]
    if has_sigma and np.size(step.sigma) == 1 and np.isfinite(step.sigma).all():
        parts.append(f"sigma {np.asarray(step.sigma).item():.8g}")
    return "  ".join(parts if step.phase == "projection" else [*parts, f"({step.phase} step)"])


def _print_line(seconds: float, text: str, share: float) -> None:
    if sys.stderr is not None:
        with suppress(OSError):  # a closed pipe or a full log is no reason to lose the solve
            print(f"{seconds:8.2f} s  {text}", file=sys.stderr, flush=True)
