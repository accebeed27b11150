"""What checkpoints cost, what a resumed run saves, and what a sweep shares: `python -m bench.batch [--quick]`."""

from __future__ import annotations

import argparse
import json
import signal
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import qlbig
from bench import report
from bench.report import Record
from qlbig.checkpoint.saving import Checkpoint
from qlbig.runtime.signals import Listener
from qlbig.sweep.folder import Folder
from qlbig.sweep.grid import cases_of, read_axes
from qlbig.sweep.task import tasks_for
from qlbig.sweep.worker import solved_cases

FIGURES = ("checkpoint_share", "resumed_share", "sweep_ratio")
STOP_AT = 0.7
SCALES = 50


@contextmanager
def time_in_checkpoints() -> Iterator[list[float]]:
    """The seconds of each call in which the solver waits for its checkpoint."""
    seconds: list[float] = []

    def timed(name: str) -> Any:
        original = getattr(Checkpoint, name)

        def call(*arguments: Any) -> None:
            started = time.perf_counter()
            original(*arguments)
            seconds.append(time.perf_counter() - started)

        return mock.patch.object(Checkpoint, name, call)

    with timed("__init__"), timed("stepped"), timed("close"):
        yield seconds


def overhead(points: int, every: float, scratch: Path) -> Record:
    """Two whole runs differ by more than this from noise alone, so the waiting is timed within one."""
    equation, path = qlbig.gallery.heat(points), scratch / "overhead"
    with time_in_checkpoints() as waits:
        started = time.perf_counter()
        qlbig.solve(equation, checkpoint=path, checkpoint_every=every)
        seconds = time.perf_counter() - started
    size = path.stat().st_size
    path.unlink()
    figures = {"seconds": seconds, "waiting_seconds": sum(waits), "bytes": size}
    return {"points": points, "every": every, "checkpoint_share": sum(waits) / seconds} | figures


def resumed(points: int, scratch: Path) -> Record:
    """The signal comes by the clock, in the middle of whichever step."""
    equation, path = qlbig.gallery.heat(points), scratch / "resumed"
    whole = qlbig.solve(equation, linear_solver="amg")
    signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGTERM))
    signal.setitimer(signal.ITIMER_REAL, STOP_AT * whole.seconds)
    with warnings.catch_warnings(action="ignore", category=qlbig.ConvergenceWarning):
        stopped = qlbig.solve(equation, linear_solver="amg", checkpoint=path)
    signal.setitimer(signal.ITIMER_REAL, 0)
    started = time.perf_counter()
    rest = qlbig.solve(equation, linear_solver="amg", checkpoint=path)
    seconds = time.perf_counter() - started
    path.unlink(missing_ok=True)
    if stopped.converged or not rest.converged or abs(rest.sigma - whole.sigma) > rest.sigma_error:
        sys.exit(f"the run was not stopped, or resumed to another σ:\n{stopped}\n{rest}\n{whole}")
    dimensions = {"stopped_at": rest.history[0].dimension, "dimension": whole.history[-1].dimension}
    return {"points": points, "resumed_share": seconds / whole.seconds, "whole_seconds": whole.seconds} | dimensions


def sweep(points: int, scratch: Path) -> Record:
    """The sweep's own worker, in this process, with the writing of results left out."""
    document, problem = {"equation": {"gallery": {"name": "heat", "points": points}}}, scratch / "problem.toml"
    one = qlbig.solve(qlbig.gallery.heat(points))
    converged: list[bool] = []
    with mock.patch.object(Folder, "keep_result", lambda _, case, result, threads: converged.append(result.converged)):
        started = time.perf_counter()
        axes = read_axes(document, [f"C.scale={{from=0.1,to=10,count={SCALES},log=true}}"])
        (task,) = tasks_for(problem, Folder(Path(tempfile.mkdtemp(dir=scratch))), cases_of(document, problem, axes, {}))
        list(solved_cases(task, Listener()))
        seconds = time.perf_counter() - started
    if converged != [True] * SCALES:
        sys.exit(f"only {sum(converged)} of {SCALES} cases converged")
    return {"points": points, "sweep_ratio": seconds / one.seconds, "one_seconds": one.seconds, "seconds": seconds}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.batch", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small problems, once each")
    parser.add_argument("--only", choices=FIGURES, help="one measurement, which is printed and not saved")
    parser.add_argument("--scratch", type=Path, metavar="FOLDER", help="on the disk to measure")
    options = parser.parse_args()
    points, repeats = (150, 1) if options.quick else (500, 3)
    document: Record = {"machine": report.machine()}
    with tempfile.TemporaryDirectory(dir=options.scratch) as name:
        scratch = Path(name)
        jobs = {
            "checkpoint_share": (1, lambda: overhead(*((300, 0.1) if options.quick else (2000, 20)), scratch)),
            "resumed_share": (repeats, lambda: resumed(points, scratch)),
            "sweep_ratio": (repeats, lambda: sweep(points, scratch)),
        }
        for figure in [options.only] if options.only else FIGURES:
            count, job = jobs[figure]
            document[figure] = runs = [job() for _ in range(count)]
            median = statistics.median(run[figure] for run in runs)
            print(f"{figure}: {median:.3f}", *(f"  {json.dumps(run)}" for run in runs), sep="\n", flush=True)
    if not options.only:
        path = Path(__file__).parent / "results" / ("batch-quick.json" if options.quick else "batch.json")
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(document, indent=1))
        print(f"Wrote {path}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
