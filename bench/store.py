"""The stored figures of `python -m bench`, to which a run in pieces adds its rows."""

from __future__ import annotations

import json
import sys
from pathlib import Path

from bench.cases import FULL
from bench.report import Record


def read(path: Path) -> Record:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        sys.exit(f"cannot read the stored figures in {path}: {error}")


def resumed(path: Path, settings: Record) -> Record:
    """The stored document, or a new one. Rows from other settings or another machine must not share a table."""
    if not path.exists():
        return settings | {"cases": []}
    document = read(path)
    if changed := [name for name, value in settings.items() if document.get(name) != value]:
        sys.exit(f"the rows in {path} differ in {' and '.join(changed)}; delete that file, or give another --output")
    return document


def add(record: Record, document: Record, path: Path) -> None:
    """It replaces a row of the same name. Named cases keep their usual order, however the pieces came."""
    places = {case.name: place for place, case in enumerate(FULL)}
    by_name = {each["name"]: each for each in [*document["cases"], record]}
    document["cases"] = sorted(by_name.values(), key=lambda each: places.get(each["name"], len(places)))
    path.parent.mkdir(parents=True, exist_ok=True)
    # An interruption must not cost the rows that are already stored.
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps(document), encoding="utf-8")
    unfinished.replace(path)
