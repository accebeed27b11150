"""Matrices from files, whose format is recognised by content."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from qlbig.io.limits import naming
from qlbig.io.matrices.recognise import open_contents
from qlbig.io.matrices.variables import Contents, Source, Stored, Variable
from qlbig.io.text import open_file

__all__ = ["Description", "Variable", "describe", "read_matrix"]


@dataclass(frozen=True)
class Description:
    """The name of a file's format, and the variables in the file."""

    format: str
    variables: tuple[Variable, ...]


def read_matrix(path: str | os.PathLike[str], name: str | None = None) -> Stored:
    """Read a matrix from a Matrix Market, Harwell-Boeing, MATLAB, NumPy, HDF5, PETSc or text file.

    Args:
        path: The file, which may be compressed. Its content decides the format, not its ending.
        name: The variable, in a file that has several. A field of a struct is `"model.A"`.

    Returns:
        A `scipy.sparse.csr_array` if the file stores a sparse matrix, otherwise a 2-D array (1-D for a stored
        vector), of float64 or complex128.

    Raises:
        InputError: The file is missing, damaged, ambiguous or too large, or `name` does not single out a matrix.
    """
    with _opened(path) as contents:
        return contents.read(name)


def describe(path: str | os.PathLike[str]) -> Description:
    """The format of a matrix file and its variables. Of a binary format, only the headers are checked."""
    with _opened(path) as contents:
        return Description(contents.format, tuple(contents.variables))


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Contents]:
    # NaN and infinity pass in silence: the equation refuses them, with their position.
    with open_file(path) as stream, naming(path), np.errstate(all="ignore"), open_contents(Source.of(stream)) as found:
        yield found
