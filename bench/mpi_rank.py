"""One rank of `bench.mpi`: `python -m bench.mpi_rank MODE FOLDER ARGUMENT …` runs the command and reports on it.

The mode "idle" only loads the libraries, and "count" also counts what the rank sends.
"""

from __future__ import annotations

import json
import pickle
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from qlbig import cli
from qlbig.distributed.launch import start_petsc
from qlbig.runtime.memory import peak_resident


def main(mode: str, folder: str, *arguments: str) -> int:
    import h5py  # noqa: F401  (the command loads it to write the result)

    start_petsc()
    from petsc4py import PETSc

    counts: Counter[str] = Counter()
    if mode == "count":
        PETSc.Log.begin()
        _count_exchanges(counts)
    status = 0 if mode == "idle" else cli.main(arguments)
    if mode == "count":
        solves = PETSc.Log.Event("KSPSolve").getPerfInfo()
        counts.update(messages=solves["numMessages"], bytes=solves["messageLength"])
    report = Path(folder) / f"rank-{PETSc.COMM_WORLD.rank}.json"
    report.write_text(json.dumps({"peak": peak_resident(), **counts}))
    return status


def _count_exchanges(counts: Counter[str]) -> None:
    from qlbig.distributed.system import System
    from qlbig.distributed.team import Team

    def watch(owner: type, method: str, figures: Any) -> None:
        original = getattr(owner, method)

        def watched(self: Any, *arguments: Any) -> Any:
            outcome = original(self, *arguments)
            counts.update(figures(self, *arguments))
            return outcome

        setattr(owner, method, watched)

    for method in ("sum", "gather"):
        watch(Team, method, lambda _, value: {"exchanges": 1, "exchange_bytes": len(pickle.dumps(value))})
    watch(System, "_iterate", lambda system, *_: {"solves": 1, "iterations": system._solver.getIterationNumber()})
    watch(System, "solve", lambda system, *_: {"levels": system._solver.getPC().getMGLevels() - counts["levels"]})


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
