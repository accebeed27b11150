"""Low-rank ADI beside pyMOR and an earlier commit, and what "auto" chooses: `python -m bench.adi`.

Every time is that of a fresh process. What is compared runs in turns, as a machine's speed drifts.
"""

from __future__ import annotations

import argparse
import json
import math
import pickle
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from bench.cases import FULL, Case, rail_file, shared_folder
from bench.process import measure, unpack

EARLIER = "ba4fe11"
RTOL = 1e-8
ROUNDS = 3
# Each with the worker's job that it is compared with, and how many times as fast as that it should be.
TARGETS = [
    (Case("many_inputs", (200,)), "pymor", 2.0),
    (Case("many_inputs", (200,), {"inputs": 100}), "pymor", 1.7),
    (Case("vibration", (80,)), "release", 1.4),
    (Case("convection", (20,)), "pymor", 1.0),
    (Case("mesh_flow", (20,)), "pymor", 1.0),
    (Case("many_inputs", (30,)), "pymor", 1.0),
]
RAIL_OPTIONS = [{}, {"rtol": 1e-10}, {"max_memory": "4GB", "maxiter": 200}, {"linear_solver": "rslab"}]
# "auto" may take this many times as long as the faster method.
CHOICE_SLACK = 1.25
# The method that "auto" has not chosen is stopped once it has taken this many times as long.
PATIENCE = 1.1


def run(job: str, case: Case, scratch: Path, **settings: Any) -> dict[str, Any]:
    """One of `bench.worker`'s jobs. Its seconds are infinite if it was stopped, or has not solved the equation."""
    (scratch / "job").write_bytes(pickle.dumps({"case": case, "scratch": scratch, "rtol": RTOL, **settings}))
    output = measure(["bench.worker", job, scratch / "job"]).output or {"converged": False}
    is_solved = output.get("converged", True) and output.get("checked_residual", 0) <= RTOL
    return output if is_solved else output | {"seconds": math.inf}


def in_turns(jobs: list[Callable[[], float]], rounds: int = ROUNDS) -> list[float]:
    """The median of each job's seconds."""
    return [statistics.median(runs) for runs in zip(*([job() for job in jobs] for _ in range(rounds)), strict=True)]


def timer(job: str, case: Case, scratch: Path, **settings: Any) -> Callable[[], float]:
    return lambda: run(job, case, scratch, **settings)["seconds"]


def speeds(targets: list[tuple[Case, str, float]], scratch: Path) -> bool:
    _header("Problem", "Method", "Seconds", "Beside", "Its seconds", "Speed-up", "Target")
    holds = True
    for case, reference, target in targets:
        run("make", case, scratch)
        checked = run("qlbig", case, scratch)
        rounds = ROUNDS * (3 if checked["seconds"] < 1 else 1)
        own, other = in_turns([timer(job, case, scratch) for job in ("timed", reference)], rounds)
        own = own if math.isfinite(checked["seconds"]) else math.inf
        holds &= other / own >= target
        beside = EARLIER if reference == "release" else "pyMOR"
        _row(case.name, checked.get("method"), own, beside, other, other / own, target)
    return holds


def reductions(scratch: Path) -> bool:
    def seconds(options: dict[str, Any], tree: Path | str = "") -> float:
        return measure(["bench.adi", "--reduce", json.dumps(options), "--tree", tree]).output

    _header("Reducing rail_20209 with", "Seconds", f"Speed beside {EARLIER} without options")
    earlier, *own = in_turns([partial(seconds, {}, scratch), *(partial(seconds, each) for each in RAIL_OPTIONS)])
    for options, taken in zip(RAIL_OPTIONS, own, strict=True):
        _row(", ".join(f"{name}={value}" for name, value in options.items()) or "no options", taken, earlier / taken)
    return max(own) <= earlier


def choices(cases: list[Case], scratch: Path) -> bool:
    _header("Problem", '"auto" chooses', "Seconds", "The other method's", "Ratio")
    holds = True
    for case in cases:
        run("make", case, scratch)
        first = run("timed", case, scratch)
        own, limit = first["seconds"], min(PATIENCE * first["seconds"] + 0.1, 3600)
        method = "rational" if first.get("method") == "adi" else "adi"
        other = timer("timed", case, scratch, method=method, limit=limit)()
        if math.isfinite(other):  # a close race takes more than one run
            own, other = in_turns([timer("timed", case, scratch), timer("timed", case, scratch, method=method)])
        ratio = max(1.0, own / other)
        holds &= ratio <= CHOICE_SLACK
        _row(case.name, first.get("method"), own, other if math.isfinite(other) else "more", ratio)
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
        parser.error("QLBIG_SHARED must name the folder with the public models")
    if arguments.reduce is not None:
        print(reduce_rail(arguments.reduce, arguments.tree))
        return 0

    def is_chosen(case: Case) -> bool:
        return case.name in arguments.only if arguments.only else not case.slow

    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        unpack(EARLIER, scratch)
        parts = {
            "speeds": lambda: speeds([target for target in TARGETS if is_chosen(target[0])], scratch),
            "rail": lambda: reductions(scratch),
            "choices": lambda: choices(list(filter(is_chosen, FULL)), scratch),
        }
        held = [parts[name]() for name in arguments.part]
    return 0 if all(held) else 1


if __name__ == "__main__":
    sys.exit(main())
