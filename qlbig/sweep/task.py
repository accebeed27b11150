"""Which cases one process solves, and in which order."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from qlbig.sweep.folder import Folder
from qlbig.sweep.grid import Case


@dataclass(frozen=True)
class Task:
    """`problem` is the problem file, which relative paths start from. It is not read again."""

    problem: Path
    folder: Folder
    cases: list[Case]

    def to_json(self) -> str:
        cases = [dataclasses.asdict(case) for case in self.cases]
        return json.dumps({"problem": str(self.problem), "folder": str(self.folder.path), "cases": cases}, default=str)

    @classmethod
    def from_json(cls, text: str | bytes) -> Task:
        entries = json.loads(text)
        cases = [Case(**case) for case in entries["cases"]]
        return cls(Path(entries["problem"]), Folder(Path(entries["folder"])), cases)


def tasks_for(problem: Path, folder: Folder, cases: Sequence[Case], least: int = 1) -> list[Task]:
    """One task for each group of unfinished cases that share factorisations, cut up until there are `least`."""
    groups: dict[str, dict[str, list[Case]]] = {}
    for case in {case.name: case for case in cases}.values():
        if not case.complaint and not folder.is_finished(case):
            groups.setdefault(case.group, {}).setdefault(case.ranges, []).append(case)
    ordered = [[case for sharing in group.values() for case in sharing] for group in groups.values()]
    pieces = [1] * len(ordered)
    while sum(pieces) < min(least, sum(map(len, ordered))):
        pieces[max(range(len(ordered)), key=lambda index: len(ordered[index]) / pieces[index])] += 1
    return [
        Task(problem.absolute(), Folder(folder.path.absolute()), group[start:stop])
        for group, count in zip(ordered, pieces, strict=True)
        for start, stop in pairwise(len(group) * part // count for part in range(count + 1))
    ]
