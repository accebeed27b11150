"""The benchmark's table, plots and record of the machine."""

from __future__ import annotations

import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

Record = dict[str, Any]

SOLVERS = {"qlbig": "qlbig", "release": "the release", "pymor": "pyMOR", "scipy": "SciPy, dense"}
HEADER = """\
| Problem | n | Solver | Rank of X | Seconds | In solves | Peak, GB | Residual | Times as fast as | Targets |
|---|--:|---|--:|--:|--:|--:|--:|---|---|"""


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
    """In Markdown, as docs/benchmarks.md shows it."""
    return "\n".join([HEADER, *(row(record, records) for record in records), ""])


def row(record: Record, records: list[Record]) -> str:
    own, name = record["qlbig"], literal(record["name"])
    if "seconds" not in own:
        return f"| {name} |{' |' * 8} FAILED |"
    cells = [f"{own['n']:,}", own["solver"], str(own["rank"]), _figure(own["seconds"])]
    cells += [
        f"{own['linear_seconds'] / own['seconds']:.0%}",
        f"{own['peak'] / 1e9:.2f}",
        f"{own['checked_residual']:.0e}",
    ]
    ratios = [
        f"{title}: {'more than ' * ('stopped' in run)}{_figure(run['seconds'] / own['seconds'])}"
        + " (not converged)" * (run.get("converged") is False)
        for solver, title in SOLVERS.items()
        if solver != "qlbig" and "seconds" in (run := record.get(solver, {}))
    ]
    return "| " + " | ".join([name, *cells, "; ".join(ratios), "; ".join(_verdicts(record, records))]) + " |"


def literal(text: str) -> str:
    """As code in a cell of a table."""
    return "`" + text.replace("|", "\\|").replace("`", "'") + "`"


def _verdicts(record: Record, records: list[Record]) -> list[str]:
    own, targets = record["qlbig"], {}
    for solver, ratio in record["targets"].items():
        if "seconds" in record.get(solver, {}):
            targets[f"{ratio:g}× {SOLVERS[solver]}"] = record[solver]["seconds"] >= ratio * own["seconds"]
    if record["memory"]:
        targets[f"{record['memory'] / 1e9:g} GB"] = own["peak"] <= record["memory"]
    for other in records:
        if record["growth"] and other["name"] == record["growth"][0] and "seconds" in other["qlbig"]:
            growth, most = own["seconds"] / other["qlbig"]["seconds"], record["growth"][1]
            targets[f"{_figure(growth)} times `{other['name']}`, {most:g} at most"] = growth <= most
    state = ["FAILED"] if "failure" in own else [] if own["converged"] else ["stops, with the cause"]
    return [*state, *(f"{target}: {'met' if met else 'MISSED'}" for target, met in targets.items())]


def _figure(value: float) -> str:
    return f"{value:.2g}" if value < 10 else f"{value:.0f}"


def plot(records: list[Record], path: Path) -> None:
    """Time and memory against n, and the largest run's memory over time."""
    from matplotlib.figure import Figure

    records = sorted(
        (record for record in records if "failure" not in record["qlbig"]), key=lambda record: record["qlbig"]["n"]
    )
    if not records:
        return
    figure = Figure(figsize=(14, 4.4), layout="constrained")
    time_axes, memory_axes, trace_axes = figure.subplots(1, 3)
    for index, family in enumerate(dict.fromkeys(record["family"] for record in records)):
        members = [record for record in records if record["family"] == family]
        for (solver, label), line in zip(SOLVERS.items(), ("-", "-.", "--", ":"), strict=True):
            runs = [(record["qlbig"]["n"], record[solver]) for record in members if "peak" in record.get(solver, {})]
            if runs:
                sizes = [size for size, _ in runs]
                marker = "os^Dv"[(index + index // 10) % 5]  # the colours repeat after ten
                style = {"color": f"C{index}", "marker": marker, "linestyle": line}
                style["fillstyle"] = {"qlbig": "full", "release": "top", "pymor": "none", "scipy": "left"}[solver]
                time_axes.loglog(sizes, [run["seconds"] for _, run in runs], label=f"{label}: {family}", **style)
                memory_axes.loglog(sizes, [run["peak"] / 1e9 for _, run in runs], **style)
    time_axes.set(xlabel="n", ylabel="seconds to solve")
    memory_axes.set(xlabel="n", ylabel="peak memory of the process, GB")
    figure.legend(loc="outside left center", fontsize="small", frameon=False)
    trace = records[-1]["qlbig"]["trace"]
    trace_axes.plot([seconds for seconds, _ in trace], [size / 1e9 for _, size in trace], color="black")
    trace_axes.set(xlabel="seconds", ylabel="resident memory, GB", ylim=0)
    trace_axes.set_title(records[-1]["name"], parse_math=False)
    figure.savefig(path, dpi=110)
