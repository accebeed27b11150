"""qlbig beside pyMOR, each in a fresh process: `python -m bench [--quick] [PROBLEM.toml …]`."""

from __future__ import annotations

import argparse
import math
import pickle
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from bench import against, report, store
from bench.cases import DEFAULT, FULL, QUICK, Case, shared_folder
from bench.process import measure, unpack
from bench.report import Record

# Short runs are repeated in turns, as a machine's speed drifts, and each solver's median is reported.
REPEATS, REPEAT_BELOW_SECONDS = 9, 1.0
# pyMOR factorises once a step. No run that has ended took less than this many times as long as one factorisation.
LEAST_FACTORISATIONS = 12


def main() -> int:
    options = _arguments()
    if options.against:
        return _compare(options)
    path = options.output / ("scaling-quick.json" if options.quick else "scaling.json")
    if options.redraw:
        document, succeeded = store.read(path), True
        print(report.table(document["cases"]), end="")
    else:
        settings = {"machine": report.machine(), "rtol": options.rtol, "linear_solver": options.linear_solver}
        document = store.resumed(path, settings) if options.only else settings | {"cases": []}
        succeeded = _measure(document, path, options)
    if summary := report.summary(document["cases"]):
        print(f"\n{summary}")
    path.with_suffix(".md").write_text(report.table(document["cases"]), encoding="utf-8")
    report.plot(document["cases"], path.with_suffix(".png"))
    print(f"\nThe figures, the table and the picture are in {path}, .md and .png")
    return 0 if succeeded else 1


def _measure(document: Record, path: Path, options: argparse.Namespace) -> bool:
    """Each row is stored as soon as it is measured. Says whether all runs succeeded."""
    cases, succeeded = _cases(options), True
    print(report.HEADER)
    with tempfile.TemporaryDirectory() as scratch:
        for case in cases:
            record = _run_case(case, Path(scratch), options, document["cases"])
            store.add(record, document, path)
            print(report.row(record), flush=True)
            for name in report.SOLVERS:
                run = record.get(name, {})
                if "failure" in run:
                    print(f"{case.name}, {name}: {run['failure']}", file=sys.stderr)
                    succeeded = False
                elif "skipped" in run:
                    print(f"{case.name}, {name}: skipped, as {run['skipped']}", file=sys.stderr)
    return succeeded


def _compare(options: argparse.Namespace) -> int:
    print(against.HEADER)
    outcomes = []
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        unpack(options.against, scratch)
        if not (scratch / "qlbig").is_dir():
            sys.exit(f"this checkout's git history has no commit {options.against}")
        for case in _cases(options):
            run = partial(_run_job, case, scratch, options.rtol)
            run("make")
            first = _judged(_warm(partial(run, "qlbig", linear_solver=options.linear_solver)), options.rtol)
            own = partial(run, "timed", linear_solver=options.linear_solver)
            rounds = 1 if options.quick else against.ROUNDS
            row, succeeded = against.compared(case, first, own, partial(run, "release"), rounds)
            outcomes.append(succeeded)
            print(row, flush=True)
        if not options.only:
            print(against.import_row(scratch))
    return 0 if all(outcomes) else 1


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("problems", nargs="*", type=Path, help="your own problem files, one for each size")
    parser.add_argument("--quick", action="store_true", help="small cases, once each, to check the answers")
    parser.add_argument(
        "--only", action="append", default=[], metavar="CASE", help="a case to add to the stored rows; may be repeated"
    )
    parser.add_argument("--redraw", action="store_true", help="only make the table and picture from the stored rows")
    parser.add_argument(
        "--patience", type=float, default=report.TEN_MINUTES, metavar="SECONDS", help="the most that pyMOR may take"
    )
    parser.add_argument("--against", metavar="COMMIT", help="compare with this commit, and with nothing else")
    parser.add_argument("--no-peers", action="store_true", help="run qlbig alone")
    parser.add_argument("--linear-solver", default="auto", help="for this checkout's qlbig")
    parser.add_argument("--rtol", type=float, default=1e-8)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results", metavar="FOLDER")
    options = parser.parse_args()
    if not options.patience > 0:
        parser.error("--patience must be positive")
    return options


def _cases(options: argparse.Namespace) -> list[Case]:
    own = [Case(path, peers=("pymor", "scipy")) for path in options.problems]
    if own or options.quick:
        cases = known = own or QUICK
    else:
        cases, known = against.CASES if options.against else DEFAULT, FULL
    if wanted := {name.replace(" ", "") for name in options.only}:
        if unknown := wanted - {case.name.replace(" ", "") for case in known}:
            names = ", ".join(case.name for case in known)
            sys.exit(f"no case is named {', '.join(sorted(unknown))}; there are {names}")
        cases = [case for case in known if case.name.replace(" ", "") in wanted]
    if shared_folder() is None and any(case.needs_shared for case in cases):
        print("QLBIG_SHARED does not name the folder with the public models, so the rail is skipped.")
        cases = [case for case in cases if not case.needs_shared]
    return cases


def _run_job(case: Case, scratch: Path, rtol: float, name: str, **settings: Any) -> Record:
    """`settings` are fields of `worker.Job`."""
    job = {"case": case, "scratch": scratch, "rtol": rtol, **settings}
    (scratch / "job").write_bytes(pickle.dumps(job))
    started, measured = time.time(), measure(["bench.worker", name, scratch / "job"])
    if measured.output is None:
        stopped = measured.status == -signal.SIGALRM
        return {"over": settings["limit"], "decided_by": "clock"} if stopped else {"failure": measured.errors}
    until = measured.output.pop("ended", started) - started  # the check comes after that
    return measured.output | {"trace": [point for point in measured.trace if point[0] <= until]}


def _warm(job: Callable[[], Record]) -> Record:
    """A run that had to compile kernels is repeated."""
    run = job()
    return job() if run.get("compiled") else run


def _run_case(case: Case, scratch: Path, options: argparse.Namespace, earlier: list[Record]) -> Record:
    run = partial(_run_job, case, scratch, options.rtol)
    jobs = {"qlbig": partial(run, "qlbig", linear_solver=options.linear_solver), "scipy": partial(run, "scipy")}
    own = run("make")
    if "failure" not in own:
        own = _judged(_warm(jobs["qlbig"]), options.rtol)
    record = {"name": case.name, "family": case.family, "qlbig": own}
    if "failure" in own:
        return record
    peers = () if options.no_peers else case.peers
    if "pymor" in peers:
        # A user's files may have nothing to do with each other.
        if not isinstance(case.function, Path) and _smaller_size_was_over(record, earlier, options.patience):
            record["pymor"] = {"over": options.patience, "decided_by": "smaller size"}
        else:
            record["pymor"] = _run_pymor(run, case.orderings, options.patience)
            jobs["pymor"] = partial(run, "pymor", ordering=record["pymor"].get("ordering"), limit=options.patience)
    if "scipy" in peers:
        record["scipy"] = jobs["scipy"]()
    return record if options.quick else _with_medians(record, jobs)


def _smaller_size_was_over(record: Record, earlier: list[Record], patience: float) -> bool:
    return any(
        other["family"] == record["family"]
        and other.get("pymor", {}).get("over", 0) >= patience
        and other["qlbig"]["n"] < record["qlbig"]["n"]
        for other in earlier
    )


def _run_pymor(run: Callable[..., Record], orderings: tuple[str, ...], patience: float) -> Record:
    """With the ordering that factorises fastest, unless even that is too slow for a whole run to end in time."""
    fastest, seconds = None, patience / LEAST_FACTORISATIONS
    for ordering in orderings:
        trial = run("factorise", ordering=ordering, limit=seconds)
        if "failure" in trial or "skipped" in trial:
            return trial
        if "seconds" in trial:
            fastest, seconds = ordering, trial["seconds"]
    if fastest is None:
        return {"over": patience, "decided_by": "factorisation"}
    return run("pymor", ordering=fastest, limit=patience) | {"factorisation_seconds": seconds}


def _judged(run: Record, rtol: float) -> Record:
    if "failure" in run:
        return run
    if not run["converged"]:
        return run | {"failure": run["message"]}
    if not run["checked_residual"] <= rtol:
        return run | {"failure": f"marked converged, but the residual is {run['checked_residual']:.2e}"}
    return run


def _with_medians(record: Record, jobs: dict[str, Callable[[], Record]]) -> Record:
    """The record has each solver's first run."""
    short = [name for name in jobs if record.get(name, {}).get("seconds", math.inf) < REPEAT_BELOW_SECONDS]
    runs = {name: [record[name]] for name in short}
    for _ in range(REPEATS - 1):
        for name in short:
            runs[name].append(jobs[name]())
    return record | {name: record[name] | _median(runs[name]) for name in short}


def _median(runs: list[Record]) -> Record:
    """A run that has not ended, if there is one."""
    unfinished = [run for run in runs if "seconds" not in run]
    return unfinished[0] if unfinished else sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


if __name__ == "__main__":
    sys.exit(main())
