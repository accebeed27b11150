"""Low-rank ADI beside pyMOR and an earlier commit, and what "auto" chooses: `python -m bench.adi`.

Every time is that of a fresh process, and under a second the median of three.
"""

from __future__ import annotations

import argparse
import json
import pickle
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from bench.cases import FULL, Case, rail_file, shared_folder
from bench.process import measure, unpack

EARLIER = "ba4fe11"
RTOL = 1e-8
TARGETS = [
    Case("many_inputs", (200,), targets={"pymor": 2}),
    Case("many_inputs", (200,), {"inputs": 100}, {"pymor": 1.7}),
    Case("vibration", (80,), targets={"release": 1.4}),
    *(Case(name, (20,), targets={"pymor": 1}) for name in ("convection", "mesh_flow")),
    Case("many_inputs", (30,), targets={"pymor": 1}),
]
RAIL_OPTIONS = [{}, {"rtol": 1e-10}, {"max_memory": "4GB", "maxiter": 200}, {"linear_solver": "rslab"}]
# "auto" may take this many times as long as the faster method.
CHOICE_SLACK = 1.25
# The method that "auto" has not chosen is stopped once it has taken this many times as long.
PATIENCE = 1.1


def run(job: str, case: Case, scratch: Path, **settings: Any) -> dict[str, Any]:
    """One of `bench.worker`'s jobs. Its seconds are infinite if it was stopped, or has not solved the equation."""
    (scratch / "job").write_bytes(pickle.dumps({"case": case, "scratch": scratch, "rtol": RTOL, **settings}))
    runs = [measure(["bench.worker", job, scratch / "job"]).output]
    if runs[0] and runs[0].get("seconds", 1) < 1:
        runs += [measure(["bench.worker", job, scratch / "job"]).output for _ in range(2)]
    solved = all(each and each.get("converged", True) and each.get("checked_residual", 0) <= RTOL for each in runs)
    return (runs[0] or {}) | {
        "seconds": statistics.median(each["seconds"] for each in runs) if solved else float("inf")
    }


def speeds(cases: list[Case], scratch: Path) -> bool:
    _header("Problem", "Method", "Seconds", "Beside", "Its seconds", "Speed-up", "Target")
    holds = True
    for case in cases:
        ((reference, target),) = case.targets.items()
        run("make", case, scratch)
        own, other = run("qlbig", case, scratch), run(reference, case, scratch)
        speed_up = other["seconds"] / own["seconds"]
        holds &= speed_up >= target
        beside = EARLIER if reference == "release" else "pyMOR"
        _row(case.name, own.get("method"), own["seconds"], beside, other["seconds"], speed_up, target)
    return holds


def reductions(scratch: Path) -> bool:
    def seconds(options: dict[str, Any], tree: Path | str = "") -> float:
        return min(measure(["bench.adi", "--reduce", json.dumps(options), "--tree", tree]).output for _ in range(2))

    _header("Reducing rail_20209 with", "Seconds", f"Speed beside {EARLIER} without options")
    earlier, holds = seconds({}, scratch), True
    for options in RAIL_OPTIONS:
        own = seconds(options)
        holds &= own <= earlier
        _row(", ".join(f"{name}={value}" for name, value in options.items()) or "no options", own, earlier / own)
    return holds


def choices(cases: list[Case], scratch: Path) -> bool:
    _header("Problem", '"auto" chooses', "Seconds", "The other method's", "Ratio")
    holds = True
    for case in cases:
        run("make", case, scratch)
        own = run("qlbig", case, scratch)
        limit = min(PATIENCE * own["seconds"] + 0.1, 3600)
        other = run("qlbig", case, scratch, method="rational" if own.get("method") == "adi" else "adi", limit=limit)
        ratio = max(1.0, own["seconds"] / other["seconds"])
        holds &= ratio <= CHOICE_SLACK
        _row(
            case.name,
            own.get("method"),
            own["seconds"],
            "more" if other["seconds"] > limit else other["seconds"],
            ratio,
        )
    return holds


def reduce_rail(options: dict[str, Any], tree: str) -> float:
    """With the package in `tree`, if one is named."""
    if tree:
        sys.path.insert(0, tree)
    from qlbig.control import read_system

    system = read_system(rail_file(20209))
    started = time.perf_counter()
    system.reduce(20, **options)
    return time.perf_counter() - started


def _header(*cells: str) -> None:
    print()
    _row(*cells)
    print("|---" * len(cells) + "|")


def _row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--part", nargs="+", choices=["speeds", "rail", "choices"], default=["speeds", "rail", "choices"]
    )
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="only these problems")
    parser.add_argument("--reduce", type=json.loads, help=argparse.SUPPRESS)
    parser.add_argument("--tree", default="", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not shared_folder():
        parser.error("QLBIG_SHARED must name the folder with the field problems and the public models")
    if arguments.reduce is not None:
        print(reduce_rail(arguments.reduce, arguments.tree))
        return 0

    def chosen(cases: list[Case]) -> list[Case]:
        by_name = {case.name: case for case in cases}
        return [case for name, case in by_name.items() if name in arguments.only or not (arguments.only or case.slow)]

    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        unpack(EARLIER, scratch)
        parts = {
            "speeds": lambda: speeds(chosen(TARGETS), scratch),
            "rail": lambda: reductions(scratch),
            "choices": lambda: choices(chosen([*FULL, *TARGETS]), scratch),
        }
        held = [parts[name]() for name in arguments.part]
    return 0 if all(held) else 1


if __name__ == "__main__":
    sys.exit(main())
