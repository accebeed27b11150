"""A sweep's table, as CSV that a spreadsheet opens without running anything."""

from __future__ import annotations

import csv
import json
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from qlbig.io.atomic import replacing
from qlbig.io.problem.document import Table
from qlbig.sweep.grid import Case

FIGURES = (
    *("status", "converged", "sigma", "sigma_imag", "sigma_error", "residual", "other_sigmas"),
    *("rank", "steps", "seconds", "result", "message", "error"),
)
# A spreadsheet takes a cell that starts with one of these for a formula; the apostrophe is the escape itself.
FORMULA_STARTS = ("=", "+", "-", "@", "'")


def write_table(path: Path, cases: Sequence[Case], records: Sequence[Table]) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(cell, ["case", *cases[0].settings, *FIGURES]))
        for number, (case, record) in enumerate(zip(cases, records, strict=True), start=1):
            figures = {"converged": False} | record | _roots(record)
            writer.writerow(map(cell, [number, *case.settings.values(), *(figures.get(name, "") for name in FIGURES)]))


def cell(value: object) -> float | str:
    """A number as it is, and anything else as text."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    # Some spreadsheets skip leading space, or read a full-width sign as the plain one.
    start = unicodedata.normalize("NFKC", text[:1])
    risky = start.startswith(FORMULA_STARTS) or start.isspace() or not start.isprintable()
    return "'" + text if risky else text


def _roots(record: Table) -> Table:
    """One σ gives numbers; several terms give lists."""
    if "sigma" not in record:
        return {}
    real, imaginary = ([pair[part] for pair in record["sigma"]] for part in (0, 1))
    others: list = [complex(*pair) if pair[1] else pair[0] for pair in record.get("other_sigmas", [])]
    if len(real) > 1:  # the record has the entries of one root after those of another
        others = [others[first : first + len(real)] for first in range(0, len(others), len(real))]
    return {
        "sigma": real[0] if len(real) == 1 else real,
        "sigma_imag": imaginary[0] if len(real) == 1 else imaginary,
        "other_sigmas": str(others) if others else "",
    }
