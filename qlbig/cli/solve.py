"""`qlbig solve`."""

from __future__ import annotations

import traceback
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import qlbig
from qlbig.cli import report
from qlbig.cli.flags import (
    AsJson,
    Output,
    ProblemFile,
    merged_options,
    naming_flags,
    with_flag_names,
    with_solver_flags,
)
from qlbig.distributed.job import Job
from qlbig.errors import InputError, QlbigError
from qlbig.io import exports
from qlbig.io.atomic import require_writable
from qlbig.io.matrices import describe
from qlbig.io.problem import read_document, validate
from qlbig.io.problem.document import Table
from qlbig.io.results import is_result
from qlbig.result import Result
from qlbig.runtime.signals import stoppable
from qlbig.status import Status

# These promise a format that a result is not written in.
FOREIGN_SUFFIXES = (".npy", ".mtx", ".mm", ".csv", ".tsv", ".txt", ".dat", ".json", ".xlsx", ".pkl", ".petsc", ".gz")


@with_solver_flags
def solve(
    problem: ProblemFile,
    output: Output = None,
    as_json: AsJson = False,
    every: Annotated[
        bool, typer.Option("--all", help="Find every solution; result.h5 becomes result-1.h5, result-2.h5, ...")
    ] = False,
    *,
    flags: Table,
) -> int:
    """Solve the equation in a problem file.

    A flag wins over the file's [solver] table. The exit status is 0 if solved; 1 if not converged, singular or without
    a solution; 2 for bad input; 75 if stopped with a checkpoint.
    """
    job = Job(lambda error: _last_words(error, as_json))
    job.start(flags.get("backend"))
    with job.together():
        job.require_one_command([problem, output, every, flags])
        description = validate(read_problem(problem), problem)
        options = merged_options(description.options, flags)
    options = job.settled(options)
    job.lead(lambda: require_outputs(output, options, description.files))
    job.lead(lambda: doubt_suffix(output))
    if every:
        job.lead(lambda: require_outputs(_numbered(output, 1), options, description.files))
    with stoppable(lambda: job.build(description), options) as equation:
        with naming_flags():
            results = qlbig.solve_all(equation, **options) if every else [qlbig.solve(equation, **options)]
        if not every:
            return finish(results[0], output, options, as_json)
        for number in range(1, len(results)):
            job.lead(partial(require_outputs, _numbered(output, number + 1), options, description.files))
        return _finish_all(results, output, options, as_json)


def _finish_all(results: list[Result], output: str | None, options: Table, as_json: bool) -> int:
    if not results:
        report.failure(Status.NO_ROOT_FOUND.value, "no solution was found; try another --bracket", as_json)
        return report.NOT_SOLVED
    records = []
    for number, result in enumerate(results, start=1):
        written = _save(result, _numbered(output, number))
        records.append(report.record(result) | {"output": written})
        if not as_json:
            if number > 1:
                report.say("")
            report.show({"solution": f"{number} of {len(results)}"} | _summary(result, written))
    if as_json:
        report.show_json(records[0] | {"solutions": records})
    return max(exit_status(result, options) for result in results)


def read_problem(problem: Path) -> Table:
    """The problem file's document. A matrix file in its place is told where it belongs."""
    try:
        return read_document(problem)
    except InputError as error:
        try:
            kind = None if problem.suffix.lower() == ".toml" or is_result(problem) else describe(problem).format
        except InputError:
            kind = None
        if kind is None:
            raise
        raise InputError(
            f"{problem} is not a valid TOML problem file but a matrix file ({kind}). If it holds a system's A, B and "
            "C, 'qlbig reduce' takes it as it is; to solve an equation, name it in a problem file"
        ) from error


def doubt_suffix(output: str | None) -> None:
    if output is not None and Path(output).suffix.lower() in FOREIGN_SUFFIXES:
        report.note(
            f"warning: {output} will be an HDF5 result file, whatever its name says; "
            f"'qlbig export' writes X as {' or '.join(exports.SUFFIXES)}"
        )


def require_outputs(output: str | None, options: Table, inputs: Sequence[Path] = ()) -> None:
    """Refuse a result or a checkpoint that could not be written, or that would destroy another file of this run."""
    checkpoints = [options["checkpoint"]] if options.get("checkpoint") else []
    for checkpoint in checkpoints:
        require_writable(checkpoint, inputs)
    if output is not None:
        require_writable(output, [*inputs, *checkpoints])


def finish(result: Result, output: str | None, options: Table, as_json: bool, extras: Table | None = None) -> int:
    """Save and print a result, with any extra lines or JSON fields, and return the exit status."""
    written, unsaved = None, False
    try:
        written = _save(result, output)
    except InputError as error:  # the disk has filled up, say; σ is still worth printing
        report.note(f"error: {error}")
        unsaved = True
    if as_json:
        report.show_json(report.record(result) | (extras or {}) | {"output": written})
    else:
        report.show(_summary(result, written) | (extras or {}))
    return report.BAD_INPUT if unsaved else exit_status(result, options)


def exit_status(result: Result, options: Table) -> int:
    if result.status is Status.INTERRUPTED and options.get("checkpoint"):
        return report.STOPPED_WITH_CHECKPOINT
    return report.SOLVED if result.converged else report.NOT_SOLVED


def _last_words(error: BaseException, as_json: bool) -> int:
    """Report an error that cannot reach the other ranks, and return the exit status."""
    if not isinstance(error, QlbigError | MemoryError):
        traceback.print_exception(error)
    kinds = {InputError: "input_error", MemoryError: "memory_limit"}
    status = next((name for kind, name in kinds.items() if isinstance(error, kind)), "error")
    report.failure(status, str(error) or type(error).__name__, as_json)
    return report.BAD_INPUT if isinstance(error, InputError) else report.NOT_SOLVED


def _numbered(output: str | None, number: int) -> str | None:
    return None if output is None else str(Path(output).with_stem(f"{Path(output).stem}-{number}"))


def _save(result: Result, output: str | None) -> str | None:
    """The path written. An interrupted run writes none, or a later step of a job would take it for finished."""
    if output is None or result.status is Status.INTERRUPTED:
        return None
    if not exports.fits(result, output):
        output += ".h5"
        report.note(f"warning: X is too large for a .mat file; writing {output}, which MATLAB's h5read opens")
    result.save(output)
    return output


def _summary(result: Result, written: str | None) -> dict[str, str]:
    note = {"note": with_flag_names(result.message)} if result.message else {}
    return result.summary() | note | ({"saved": written} if written else {})
