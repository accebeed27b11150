"""One process of `bench.mpi`: `python -m bench.mpi_rank MODE FOLDER ARGUMENT …` runs the command and reports on it.

The mode "idle" only loads the libraries, and "count" also counts what the rank sends in the shifted solves.
"""

import json
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from qlbig import cli
from qlbig.distributed.launch import launched, start_petsc
from qlbig.runtime.memory import peak_resident


def main(mode: str, folder: str, *arguments: str) -> int:
    counts: Counter[str] = Counter()
    if mode != "solve":
        import h5py  # noqa: F401  (the command loads it to write the result)

        start_petsc()
        _count(counts)
    status = 0 if mode == "idle" else cli.main(arguments)
    (Path(folder) / f"rank-{launched()[1]}.json").write_text(json.dumps({"peak": peak_resident(), **counts}))
    return status


def _count(counts: Counter[str]) -> None:
    from qlbig.distributed.halo import Halo
    from qlbig.linsolve.iteration import LaneSystems

    fill, advance = Halo.fill, LaneSystems._advance

    def counted_fill(halo: Halo, block: np.ndarray) -> None:
        counts.update(messages=len(halo._targets), bytes=sum(len(rows) for _, rows in halo._targets) * block[0].nbytes)
        fill(halo, block)

    def counted_advance(systems: LaneSystems, *arguments: np.ndarray) -> np.ndarray:
        counts.update(iterations=1)
        return advance(systems, *arguments)

    Halo.fill, LaneSystems._advance = counted_fill, counted_advance


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
