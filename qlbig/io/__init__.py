"""Files: matrices, problems and results."""

from __future__ import annotations

import os

from qlbig.io import exports
from qlbig.io.checkpoints import contents, records
from qlbig.io.matrices import read_matrix
from qlbig.io.problem import Problem, load_problem
from qlbig.result import Result

__all__ = ["Problem", "load", "load_problem", "read_matrix", "save"]


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a result atomically: whole, as HDF5, or X and its figures if the path ends in `.npz` or `.mat`."""
    from qlbig.io import results  # h5py is loaded only by runs that need it

    with result.X.layout[0].together():
        is_export = isinstance(path, str | os.PathLike) and exports.is_export(path)
        (exports.export if is_export else results.write)(result, path)


def load(path: str | os.PathLike[str]) -> Result:
    """Read an HDF5 result file, or a checkpoint as the result of the run so far.

    Raises:
        InputError: The file is missing, damaged, of a newer format, an export, or no result at all.
    """
    from qlbig.io import results  # h5py is loaded only by runs that need it

    return contents.load(path) if records.is_checkpoint(path) else results.read(path)
