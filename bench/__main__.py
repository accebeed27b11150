"""qlbig beside its release and its peers, each in a fresh process: `python -m bench [--quick] [PROBLEM.toml …]`."""

from __future__ import annotations

import argparse
import json
import pickle
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench import against, report
from bench.cases import FULL, QUICK, RELEASE, Case, shared_folder
from bench.process import measure, unpack
from bench.report import Record

# A short run is repeated, for qlbig and its references alike, and the median is reported.
REPEATS, REPEAT_BELOW_SECONDS = 3, 1.0
# A reference is stopped once it has run this many times as long as the target needs, but never before these seconds.
MARGIN, LEAST_SECONDS = 1.2, 6.0


def main() -> int:
    options = _arguments()
    if options.against:
        return _compare(options)
    options.output.mkdir(parents=True, exist_ok=True)
    stem = options.output / ("scaling-quick" if options.quick else "scaling")
    records: list[Record] = []
    cases = _cases(options)
    print(report.HEADER)
    with tempfile.TemporaryDirectory() as scratch:
        unpack(RELEASE, Path(scratch))
        for case in cases:
            records.append(_run_case(case, Path(scratch), options))
            print(report.row(records[-1], records), flush=True)
            document = {"machine": report.machine(), "rtol": options.rtol, "cases": records}
            stem.with_suffix(".json").write_text(json.dumps(document))
            stem.with_suffix(".md").write_text(report.table(records), encoding="utf-8")
    report.plot(records, stem.with_suffix(".png"))
    print(f"\nWrote {stem}.json, .md and .png")
    runs = [(record["name"], name, run) for record in records for name, run in record.items() if name in report.SOLVERS]
    for case_name, name, run in runs:
        if note := run.get("failure") or run.get("skipped"):
            print(f"{case_name}, {name}: {'skipped, as ' * ('skipped' in run)}{note}", file=sys.stderr)
    return 1 if any("failure" in run for _, _, run in runs) else 0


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
            first = _judged(_warm(partial(run, "qlbig", 0.0, options.linear_solver)), case, options.rtol)
            own, rounds = partial(run, "timed", 0.0, options.linear_solver), 1 if options.quick else against.ROUNDS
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
    parser.add_argument("--only", action="append", default=[], metavar="CASE", help="a case to run; may be repeated")
    parser.add_argument("--whole", action="store_true", help="run every case and reference, each to its end")
    parser.add_argument("--against", metavar="COMMIT", help="compare with this commit, and with nothing else")
    parser.add_argument("--no-peers", action="store_true", help="run qlbig alone")
    parser.add_argument("--linear-solver", default="auto", help="for qlbig, but not for the release")
    parser.add_argument("--rtol", type=float, default=1e-8)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results", metavar="FOLDER")
    return parser.parse_args()


def _cases(options: argparse.Namespace) -> list[Case]:
    own = [Case(path, others=("pymor", "scipy")) for path in options.problems]
    cases = own or (QUICK if options.quick else against.CASES if options.against else FULL)
    wanted = {name.replace(" ", "") for name in options.only}
    if unknown := wanted - {case.name.replace(" ", "") for case in cases}:
        sys.exit(f"no case is named {', '.join(sorted(unknown))}; there are {', '.join(case.name for case in cases)}")
    cases = [
        case for case in cases if (case.name.replace(" ", "") in wanted if wanted else options.whole or not case.slow)
    ]
    if shared_folder() is None and any(case.needs_shared for case in cases):
        print("QLBIG_SHARED does not name the folder with the public models, so the rail is skipped.")
        cases = [case for case in cases if not case.needs_shared]
    return cases


def _run_job(
    case: Case, scratch: Path, rtol: float, name: str, limit: float = 0.0, linear_solver: str = "auto"
) -> Record:
    job = {"case": case, "scratch": scratch, "rtol": rtol, "limit": limit, "linear_solver": linear_solver}
    (scratch / "job").write_bytes(pickle.dumps(job))
    started, measured = time.time(), measure(["bench.worker", name, scratch / "job"])
    if measured.output is None:
        stopped = measured.status == -signal.SIGALRM
        return {"seconds": limit, "stopped": True} if stopped else {"failure": measured.errors}
    until = measured.output.pop("ended", started) - started  # the check comes after that
    return measured.output | {"trace": [point for point in measured.trace if point[0] <= until]}


def _warm(job: Callable[[], Record]) -> Record:
    """A run that had to compile kernels is repeated."""
    run = job()
    return job() if run.get("compiled") else run


def _run_case(case: Case, scratch: Path, options: argparse.Namespace) -> Record:
    run = partial(_run_job, case, scratch, options.rtol)
    repeats = 1 if options.quick else REPEATS
    own = run("make")
    if "failure" not in own:
        solve = partial(_warm, partial(run, "qlbig", 0.0, options.linear_solver))
        own = _judged(_median_run(solve, repeats), case, options.rtol)
    record = {key: getattr(case, key) for key in ("name", "family", "targets", "memory", "growth")} | {"qlbig": own}
    if "failure" not in own and not options.no_peers:
        whole = options.whole or not case.targets
        for name in [*case.targets, *(case.others if whole else ())]:
            limit = 0.0 if whole else max(MARGIN * case.targets[name] * own["seconds"], LEAST_SECONDS)
            record[name] = _median_run(partial(run, name, limit), repeats)
    return record


def _judged(run: Record, case: Case, rtol: float) -> Record:
    if "failure" in run or (case.may_stop and not run["converged"]):
        return run
    if not run["converged"]:
        return run | {"failure": run["message"]}
    if not run["checked_residual"] <= rtol:
        return run | {"failure": f"marked converged, but the residual is {run['checked_residual']:.2e}"}
    return run


def _median_run(job: Callable[[], Record], repeats: int) -> Record:
    runs = [job()]
    while len(runs) < repeats and "failure" not in runs[-1] and runs[0].get("seconds", 1e9) < REPEAT_BELOW_SECONDS:
        runs.append(job())
    if "failure" in runs[-1] or len(runs) == 1:
        return runs[-1]
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


if __name__ == "__main__":
    sys.exit(main())
