"""This checkout beside another commit, in alternating runs: `python -m bench --against COMMIT`."""

from __future__ import annotations

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from bench.cases import Case
from bench.report import Record, literal

ROUNDS = 3
HEADER = """\
| Problem | Solver | Seconds | Then | Times as fast | Peak, GB | Then | Residual |
|---|---|--:|--:|--:|--:|--:|--:|"""
CASES = [
    Case("heat", (1000,)),
    Case("heat", (100, 3)),
    Case("mesh_heat", (36, 3), {"contrast": 1e4}),
    Case("mesh_heat", (60, 3)),
    Case("elasticity", (30,)),
    Case("mesh_heat", (400,)),
    Case("network", (1_000_000,)),
    Case("mesh_flow", (250,)),
    Case("convection", (250,)),
    Case("heat", (20,)),
    Case("heat", (100,)),
    Case("rail", (5177,)),
]


def compared(
    case: Case, first: Record, own: Callable[[], Record], other: Callable[[], Record], rounds: int
) -> tuple[str, bool]:
    """A row with the medians, and whether all runs succeeded. The runs take turns, as a machine's speed drifts.

    `first` is this checkout's first run, whose answer was checked. The later ones give the same bits.
    """
    pairs = [(first, other()), *((own(), other()) for _ in range(rounds - 1))]
    for run in (run for pair in pairs for run in pair):
        if note := run.get("failure") or run.get("skipped"):
            print(f"{case.name}: {note}", file=sys.stderr)
            return f"| {literal(case.name)} | FAILED |", False
    (seconds, peak), (its_seconds, its_peak) = (
        [statistics.median(run[figure] for run in runs) for figure in ("seconds", "peak")]
        for runs in zip(*pairs, strict=True)
    )
    cells = [
        literal(case.name),
        first["solver"],
        f"{seconds:.3g}",
        f"{its_seconds:.3g}",
        f"{its_seconds / seconds:.2f}",
    ]
    cells += [f"{peak / 1e9:.2f}", f"{its_peak / 1e9:.2f}", f"{first['checked_residual']:.0e}"]
    return f"| {' | '.join(cells)} |", True


def import_row(other: Path) -> str:
    """`other` holds the commit's package. A first import of each, which writes its bytecode, is not counted."""

    def seconds(folder: Path) -> float:
        started = time.perf_counter()
        subprocess.run([sys.executable, "-c", "import qlbig"], cwd=folder, check=True)
        return time.perf_counter() - started

    pairs = [(seconds(Path(__file__).parents[1]), seconds(other)) for _ in range(3 * ROUNDS + 1)]
    own, its = map(statistics.median, zip(*pairs[1:], strict=True))
    return f"| `import qlbig` | | {own:.3g} | {its:.3g} | {its / own:.2f} | | | |"
