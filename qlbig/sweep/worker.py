"""The process that solves a task's cases in turn.

It reads the task as one line of standard input, prints each case's name when that has ended, and stops when the input
closes: so it also stops if its parent is killed.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from qlbig.api import SilentSolver, announced
from qlbig.equation import Equation
from qlbig.errors import (
    ConvergenceWarning,
    InputError,
    MultipleSolutionsWarning,
    NoSolutionError,
    SingularEquationError,
)
from qlbig.io.checkpoints.journal import companion
from qlbig.io.lock import locked
from qlbig.io.matrices import Reading
from qlbig.io.matrices.variables import Stored
from qlbig.io.problem import MatrixReader, build, validate
from qlbig.io.problem.document import Table
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime import threads
from qlbig.runtime.memory import Budget
from qlbig.runtime.signals import REQUEUE_SIGNALS, Listener, Stopped, listening
from qlbig.solver.planning import takes_implicit
from qlbig.sweep.grid import Case, case_name
from qlbig.sweep.task import Task

FAILURES = {
    InputError: "input_error",
    SingularEquationError: "singular",
    NoSolutionError: "no_solution",
    MemoryError: "memory_limit",
}


class GroupSolver:
    """For cases that agree in `grid.OPERATOR_OPTIONS`; any other option may change from one to the next."""

    def __init__(self) -> None:
        self._solver = SilentSolver(Options())

    def solve_with(self, equation: Equation, options: Table) -> Result:
        checked = Options.from_keywords(options)
        if checked.maxiter != self._solver.options.maxiter:  # steps from another case would void the comparison
            self._solver.forget_bases()
        return announced(self._solver.results(equation, options=checked), every=False)[0]


class GroupReader(MatrixReader):
    """Reads each file once while consecutive cases use it."""

    def __init__(self) -> None:
        super().__init__()
        self._files: dict[tuple[Path, str | None, Reading], Stored] = {}

    def read(self, file: Path, name: str | None) -> Stored:
        request = file, name, self.reading
        if request not in self._files:
            self._files[request] = super().read(file, name)
        return self._files[request]

    def keep_only(self, files: tuple[Path, ...]) -> None:
        self._files = {key: matrix for key, matrix in self._files.items() if key[0] in files}
        # A full C is another matrix for each scale, so only what the whole group shares is kept.
        data = ("equation.C", "equation.D", "equation.names")
        self._matrices = {source: kept for source, kept in self._matrices.items() if not source.key.startswith(data)}


def solved_cases(task: Task, listener: Listener) -> Iterator[Case]:
    """Solve the cases and yield each as it ends, well or not. A signal raises `Stopped`."""
    group, solver, reader = None, GroupSolver(), GroupReader()
    for case in task.cases:
        if case.group != group:
            group, solver, reader = case.group, GroupSolver(), GroupReader()
        try:
            _solve(task, case, solver, reader, listener)
        except Exception as error:
            status = next((name for kind, name in FAILURES.items() if isinstance(error, kind)), "error")
            if status == "error":
                traceback.print_exc()
            task.folder.keep_failure(case, status, repr(error) if status == "error" else str(error))
        yield case


def _solve(task: Task, case: Case, solver: GroupSolver, reader: GroupReader, listener: Listener) -> None:
    folder = task.folder
    with ExitStack() as stack:
        with listener.stopping(at_once=True):
            stack.enter_context(locked(companion(folder.file(case, "h5"), "lock"), wait=True))
            if folder.is_finished(case):  # by an earlier life of this job, or by a second sweep into this folder
                return
            description = validate(case.document, task.problem)
            reader.keep_only(description.files)
            equation = build(description, reader)
            if case_name(case.document, description) != case.name:
                raise InputError("a matrix file has changed since the sweep began; run the sweep again")
        options = description.options | {"checkpoint": folder.file(case, "checkpoint"), "progress": False}
        settings = Options.from_keywords(options)
        if takes_implicit(equation, settings, Budget.now(settings.max_memory)):
            with listener.stopping(at_once=True):  # it has no checkpoint, so a stopped case starts afresh
                result = solver.solve_with(equation, options | {"checkpoint": None})
        else:
            result = solver.solve_with(equation, options)
        try:
            folder.keep_result(case, result, threads.allowed_threads())
        except InputError as error:  # a full disk is no fault of the case
            folder.keep_failure(case, "error", str(error))


def _stop_when_input_closes() -> None:
    while os.read(0, 1):
        pass
    signal.raise_signal(signal.SIGTERM)


def main() -> None:
    for category in (ConvergenceWarning, MultipleSolutionsWarning):  # the table says both
        warnings.simplefilter("ignore", category)
    warnings.showwarning = lambda message, *_, **__: print(f"qlbig: warning: {message}", file=sys.stderr)
    with listening(REQUEUE_SIGNALS) as listener, suppress(Stopped, BrokenPipeError):
        task = Task.from_json(sys.stdin.buffer.readline())
        threading.Thread(target=_stop_when_input_closes, daemon=True).start()
        for case in solved_cases(task, listener):
            os.write(1, f"\n{case.name}\n".encode())


if __name__ == "__main__":
    main()
