"""What a checkpoint's records mean: bases, the cores of M and N in them, and σ."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from qlbig.errors import InputError
from qlbig.io.atomic import FilePath
from qlbig.io.checkpoints import records
from qlbig.io.checkpoints.fingerprint import from_pairs, pairs
from qlbig.io.checkpoints.records import Part
from qlbig.io.limits import naming
from qlbig.lowrank import LowRank
from qlbig.matrices.small import combination
from qlbig.result import Result
from qlbig.runtime.ranks import Ranks
from qlbig.runtime.rows import Rows
from qlbig.runtime.version import __version__
from qlbig.spaces.snapshot import Snapshot
from qlbig.status import Status

BASES = ("V", "W")


def record_of(
    snapshot: Snapshot, known: Sequence[int], problem: object, sigma: np.ndarray, residual: float, steps: int
) -> tuple[dict[str, object], list[Part]]:
    """The record to follow those that hold the first `known` columns of each basis."""
    index = {
        "qlbig_version": __version__,
        "problem": problem,
        "sigma": pairs(sigma),
        "residual": residual,
        "steps": steps,
        "hints": snapshot.hints,
    }
    bases = zip(BASES, snapshot.bases, known, snapshot.layout, strict=False)
    parts = [Part(name, basis[:, size:], rows) for name, basis, size, rows in bases]
    return index, parts + [Part("N" if number else "M", core) for number, core in enumerate(snapshot.cores)]


class Contents:
    """An open checkpoint. Its figures are those of the last record.

    Attributes:
        sizes: The number of columns of each stored basis.
        cores: Those of M, N₁, N₂, …, once `blocks` has been read through.
    """

    def __init__(self, stream: BinaryIO, ranks: Ranks) -> None:
        self._stream, self._ranks = stream, ranks
        self._records = ranks.leader_does(lambda: records.read_records(stream))
        last = self._records[-1]
        self.length = last.arrays[-1].end
        self.problem, self.hints = last.index["problem"], last.index.get("hints")
        self.sigma = from_pairs(last.index["sigma"])
        self.residual, self.steps = float(last.index["residual"]), int(last.index["steps"])
        arrays = [array for record in self._records for array in record.arrays]
        widths = [[array.shape[1] for array in arrays if array.name == name] for name in BASES]
        self.sizes = tuple(sum(each) for each in widths if each)
        self.cores: list[np.ndarray] = []
        if not widths[0] or any(
            array.shape[0] != self.problem["shape"][BASES.index(array.name)] for array in arrays if array.name in BASES
        ):
            raise records.damaged("its bases do not fit its problem")

    def blocks(self, layout: Sequence[Rows]) -> Iterator[tuple[int, np.ndarray]]:
        """Each basis's number with its next columns. Only the end of the iteration vouches for them."""
        for record in self._records:
            self.cores = []
            for array in record.arrays:
                side = BASES.index(array.name) if array.name in BASES else None
                rows = Rows(array.shape[0]) if side is None else layout[side]
                columns = records.read_columns(self._stream, array, rows, self._ranks)
                if side is None:
                    self.cores.append(np.hstack([np.zeros((rows.size, 0)), *columns]))
                else:
                    yield from ((side, block) for block in columns)


@contextmanager
def opened(path: Path, ranks: Ranks) -> Iterator[Contents]:
    with ranks.all_do(lambda: path.open("rb")) as stream:
        try:
            yield Contents(stream, ranks)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, OverflowError) as error:
            raise records.damaged(f"its records make no sense ({error!r})") from error


def load(path: FilePath) -> Result:
    """The X that a checkpoint holds, without the equation."""
    with naming(path), opened(Path(path), Ranks(Rows(0))) as contents:
        layout = [Rows(size) for size in contents.problem["shape"]]
        found = [[np.zeros((rows.size, 0))] for rows in layout[: len(contents.sizes)]]
        for side, block in contents.blocks(layout):
            found[side].append(block)
        bases = [np.hstack(found.pop(0)) for _ in contents.sizes]
        left = bases[0]
        right = bases[1] if len(bases) == 2 else LowRank(left).right
        M, *N = (LowRank(left, right, core) for core in contents.cores)
        X, problem = combination((M, *N), contents.sigma), contents.problem
        return replace(
            unfinished(X, M, N, contents.sigma, problem["several_terms"], contents.residual),
            message=f"a checkpoint after {contents.steps} steps; its residual is an estimate, and X is not compressed",
            f=", ".join(problem["f"]),
            method="checkpoint",
        )


def unfinished(X: LowRank, M: LowRank, N: list[LowRank], sigma: np.ndarray, several: bool, residual: float) -> Result:
    """The result of a run that has not ended, from one N and one entry of σ a term."""
    return Result(
        X=X,
        M=M,
        N=N if several else N[0] if N else 0 * M,
        sigma=sigma if several else sigma[0].item() if N else 0.0,
        sigma_error=np.inf if N else 0.0,
        residual=residual,
        error=np.inf,
        status=Status.INTERRUPTED,
        rate=np.nan,
        sigma_method="latest estimate",
    )
