"""`qlbig sweep`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from qlbig.cli import report
from qlbig.cli.flags import AsJson, ProblemFile, with_solver_flags
from qlbig.cli.solve import read_problem
from qlbig.errors import InputError
from qlbig.io.atomic import require_writable
from qlbig.io.limits import naming
from qlbig.io.problem import validate
from qlbig.io.problem.document import Table
from qlbig.runtime import threads
from qlbig.runtime.signals import Listener, Stopped, listening
from qlbig.sweep.folder import UNFINISHED, Folder
from qlbig.sweep.grid import Case, cases_of, read_axes
from qlbig.sweep.local import run_tasks
from qlbig.sweep.slurm import Allocation, Queue
from qlbig.sweep.table import write_table
from qlbig.sweep.task import Task, tasks_for

DEFAULT_MINUTES = 60


def _count(text: str) -> typer.models.OptionInfo:
    return typer.Option(min=1, metavar="COUNT", help=text, show_default=False)


@with_solver_flags
def sweep(
    problem: ProblemFile,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="For the results and table.csv (default: PROBLEM-sweep)."
        ),
    ] = None,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,...", help="An axis of the grid, such as C.scale=1,2,4.")
    ] = None,
    jobs: Annotated[int | None, _count("Processes or Slurm jobs at a time.")] = None,
    slurm: Annotated[bool, typer.Option("--slurm", help="Run as a Slurm array job.")] = False,
    minutes: Annotated[int | None, _count(f"Each Slurm job's time limit (default {DEFAULT_MINUTES}).")] = None,
    cpus: Annotated[int | None, _count("Each Slurm job's cores (default 1).")] = None,
    sbatch: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="An option for sbatch, such as mem=16G.")
    ] = None,
    no_wait: Annotated[bool, typer.Option("--no-wait", help="Submit to Slurm and return.")] = False,
    as_json: AsJson = False,
    *,
    flags: Table,
) -> int:
    """Solve a problem over a grid of values.

    The grid is the file's [sweep] table and each --vary. The same command again solves only what is not finished. The
    exit status is 0 if all cases are solved; 1 if any is not; 2 for bad input; 75 if stopped, or still on Slurm.
    """
    if not slurm and (minutes or cpus or sbatch or no_wait):
        raise InputError("--minutes, --cpus, --sbatch and --no-wait go with --slurm")
    if "checkpoint" in flags:
        raise InputError("a sweep takes no --checkpoint: it keeps one for each case in its output folder")
    folder = Folder(output or Path(f"{problem.stem}-sweep"))
    document = read_problem(problem)
    with naming(problem):
        cases = cases_of(document, problem, read_axes(document, vary or []), flags)
    queue = Queue(folder, Allocation(minutes or DEFAULT_MINUTES, cpus or 1, sbatch or [])) if slurm else None
    _make_folder(folder, problem, cases)
    skipped = sum(map(folder.is_finished, cases))
    run = _Run(problem, folder, cases, jobs, flags.get("progress", True))
    with listening() as listener:
        try:
            with suppress(Stopped):
                run.on_slurm(queue, listener, not no_wait) if queue else run.here(listener)
        finally:
            records = [folder.record(case) for case in cases]
            write_table(folder.table, cases, records)
    statuses = Counter(record["status"] for record in records)
    solved = sum(bool(record.get("converged")) for record in records)
    if as_json:
        counts = {"cases": len(cases), "solved": solved, "skipped": skipped, "statuses": dict(statuses)}
        report.show_json(counts | {"converged": solved == len(cases), "table": str(folder.table)})
    else:
        outcome = ", ".join(f"{count} {status.replace('_', ' ')}" for status, count in statuses.items())
        earlier = f" ({skipped} from an earlier run)" if skipped else ""
        report.show({"cases": f"{len(cases)}: {outcome}{earlier}", "table": str(folder.table)})
    if statuses[UNFINISHED] and (listener.received or no_wait):
        running = f"the jobs go on ('{queue.cancel_command}' ends them); " if queue else ""
        report.note(f"{running}the same command completes the sweep")
        return report.STOPPED_WITH_CHECKPOINT
    if statuses[UNFINISHED] and queue:
        report.note(f"jobs ended before their cases did; see the logs in {queue.logs}")
    return report.SOLVED if solved == len(cases) else report.NOT_SOLVED


class _Run:
    def __init__(self, problem: Path, folder: Folder, cases: list[Case], jobs: int | None, progress: bool) -> None:
        self._problem, self._folder, self._cases = problem, folder, cases
        self._jobs, self._progress = jobs, progress
        self._awaited: dict[str, list[Case]] = {}  # equal cases have one name, and are solved once
        self._ended = 0

    def here(self, listener: Listener) -> None:
        cores = threads.allowed_threads()
        run_tasks(self._tasks(), self._jobs or cores, cores, listener, self._tell)

    def on_slurm(self, queue: Queue, listener: Listener, wait: bool) -> None:
        if queue.is_busy():
            report.note("jobs of this sweep are still in the queue")
            if not wait:
                return
            queue.wait(listener, self._tell_ended)
        if tasks := self._tasks():
            job = queue.submit(tasks, self._jobs)
            report.note(f"submitted {len(self._cases) - self._ended} cases as Slurm job {job}")
            if wait:
                queue.wait(listener, self._tell_ended)
                self._tell_ended()

    def _tasks(self) -> list[Task]:
        tasks = tasks_for(self._problem, self._folder, self._cases, self._jobs or 1)
        self._awaited = {case.name: [] for task in tasks for case in task.cases}
        for case in self._cases:
            if case.name in self._awaited:
                self._awaited[case.name].append(case)
                self._folder.forget_failure(case)
        invalid = [case for case in self._cases if case.complaint]
        self._ended = len(self._cases) - len(invalid) - sum(map(len, self._awaited.values()))
        if self._ended and self._progress:
            report.note(f"{self._ended}/{len(self._cases)}  from an earlier run")
        for case in invalid:
            self._count(case)
        return tasks

    def _tell_ended(self) -> None:
        for case, *_ in list(self._awaited.values()):
            if self._folder.record(case)["status"] != UNFINISHED:
                self._tell(case)

    def _tell(self, case: Case) -> None:
        for equal in self._awaited.pop(case.name):
            self._count(equal)

    def _count(self, case: Case) -> None:
        self._ended += 1
        if self._progress:
            record = self._folder.record(case)
            parts = [case.settings_text, record["status"].replace("_", " "), record.get("message")]
            report.note(f"{self._ended}/{len(self._cases)}  {': '.join(filter(None, parts))}")


def _make_folder(folder: Folder, problem: Path, cases: Sequence[Case]) -> None:
    try:
        folder.path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder.path}: {error.strerror}") from None
    inputs = {file for case in cases if not case.complaint for file in validate(case.document, problem).files}
    require_writable(folder.table, inputs)
