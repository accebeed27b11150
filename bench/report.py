"""The benchmark's table, plots and record of the machine."""

from __future__ import annotations

import os
import platform
from collections import Counter
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

Record = dict[str, Any]

SOLVERS = {"qlbig": "qlbig", "pymor": "pyMOR", "scipy": "SciPy, dense"}
HEADER = """\
| Problem | n | Solver | Rank of X | Seconds | In solves | Peak, GB | Residual | pyMOR, seconds | Times as fast |
|---|--:|---|--:|--:|--:|--:|--:|--:|--:|"""
TEN_MINUTES = 600.0
# How it is known that pyMOR is over its limit, where the clock has not shown it.
MARKS = {"clock": "", "factorisation": "†", "smaller size": "‡"}
NOTES = {
    "factorisation": "estimated from the time of one factorisation.",
    "smaller size": "a smaller size of this problem was over the limit.",
}
# The picture has the families with the most sizes. More series than these are hard to tell apart.
FAMILY_COLOURS = ("#0072b2", "#d55e00")
STYLES = {"qlbig": {"marker": "o"}, "pymor": {"marker": "s", "linestyle": "--", "fillstyle": "none"}}


def machine() -> Record:
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    installed = {distribution.name.lower(): distribution.version for distribution in metadata.distributions()}
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
        "memory": psutil.virtual_memory().total,
        "system": platform.platform(),
        "python": platform.python_version(),
        "versions": {
            name: installed.get(name) for name in ("qlbig", "numpy", "scipy", "pyamg", "rslab", "numba", "pymor")
        },
    }


def table(records: list[Record]) -> str:
    """In Markdown."""
    return "\n".join([HEADER, *map(row, records), ""])


def row(record: Record) -> str:
    own, name = record["qlbig"], literal(record["name"])
    if "failure" in own:
        return f"| {name} | FAILED |{' |' * 8}"
    cells = [name, f"{own['n']:,}", own["solver"], f"{own['rank']:,}", _figure(own["seconds"])]
    cells += [f"{own['linear_seconds'] / own['seconds']:.0%}", f"{own['peak'] / 1e9:.2f}"]
    cells += [f"{own['checked_residual']:.0e}", *_pymor_cells(record.get("pymor", {}), own["seconds"])]
    return "| " + " | ".join(cells) + " |"


def _pymor_cells(run: Record, own_seconds: float) -> tuple[str, str]:
    """An estimate gives no ratio."""
    if "seconds" in run:
        return _figure(run["seconds"]), _figure(run["seconds"] / own_seconds)
    if "over" in run:
        limit = "ten minutes" if run["over"] == TEN_MINUTES else f"{run['over']:g}"
        ratio = f"over {_figure(run['over'] / own_seconds)}" if run["decided_by"] == "clock" else ""
        return f"over {limit}{MARKS[run['decided_by']]}", ratio
    return "failed" if "failure" in run else "not run", ""


def summary(records: list[Record]) -> str:
    """What the table's marks mean, SciPy's times, and the worst ratio."""
    reasons = {record.get("pymor", {}).get("decided_by") for record in records}
    lines = [f"{MARKS[reason]} Not run to the limit: {note}" for reason, note in NOTES.items() if reason in reasons]
    ratios = {}
    for record in records:
        name = literal(record["name"])
        if seconds := record.get("scipy", {}).get("seconds"):
            lines.append(f"One dense Sylvester solve by SciPy takes {_figure(seconds)} s for {name}.")
        if seconds := record.get("pymor", {}).get("seconds"):
            ratios[name] = seconds / record["qlbig"]["seconds"]
    if ratios:
        worst = min(ratios, key=ratios.__getitem__)
        lines.append(f"At worst qlbig is {_figure(ratios[worst])} times as fast as pyMOR, on {worst}.")
    return "\n".join(lines)


def literal(text: str) -> str:
    """As code in a cell of a table."""
    return "`" + text.replace("|", "\\|").replace("`", "'") + "`"


def _figure(value: float) -> str:
    return f"{value:.2g}" if value < 9.95 else f"{value:.0f}"


def plot(records: list[Record], path: Path) -> None:
    """Time and memory against n, and the largest run's memory over time."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    solved = [record for record in records if "failure" not in record["qlbig"]]
    solved.sort(key=lambda record: record["qlbig"]["n"])
    if not solved:
        return
    figure = Figure(figsize=(11, 4), layout="constrained")
    time_axes, memory_axes, trace_axes = figure.subplots(1, 3)
    families = Counter(record["family"] for record in solved).most_common()
    drawn = []
    for (family, _), colour in zip(families, FAMILY_COLOURS, strict=False):
        members = [record for record in solved if record["family"] == family]
        drawn += members
        for solver, style in STYLES.items():
            if timed := [record for record in members if "seconds" in record.get(solver, {})]:
                sizes, label = [record["qlbig"]["n"] for record in timed], f"{SOLVERS[solver]}: {family}"
                seconds = [record[solver]["seconds"] for record in timed]
                time_axes.loglog(sizes, seconds, color=colour, label=label, **style)
                memory_axes.loglog(sizes, [record[solver]["peak"] / 1e9 for record in timed], color=colour, **style)
    time_axes.set(title="Time to solve", xlabel="n", ylabel="seconds")
    memory_axes.set(title="Peak memory", xlabel="n", ylabel="GB")
    memory_axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axes in (time_axes, memory_axes):
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside lower center", ncols=4, frameon=False, handlelength=3)
    largest = max(drawn, key=lambda record: record["qlbig"]["n"])
    trace = largest["qlbig"]["trace"]
    trace_axes.plot([seconds for seconds, _ in trace], [size / 1e9 for _, size in trace], color="black")
    trace_axes.set(xlabel="seconds", ylabel="GB", ylim=0)
    trace_axes.set_title(f"qlbig's memory during {largest['name']}", parse_math=False)
    figure.savefig(path, dpi=110)
