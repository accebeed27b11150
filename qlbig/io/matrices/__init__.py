"""Matrices from files, whose format is recognised by content."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from qlbig.errors import InputError
from qlbig.io.limits import naming
from qlbig.io.matrices.reading import AmbiguousFileWarning, Reading
from qlbig.io.matrices.recognise import open_contents
from qlbig.io.matrices.variables import Contents, Source, Stored, Variable
from qlbig.io.text import open_file

__all__ = [
    "AmbiguousFileWarning",
    "Description",
    "Reading",
    "Variable",
    "describe",
    "read_as",
    "read_matrix",
    "stated_shape",
]


@dataclass(frozen=True)
class Description:
    """The name of a file's format, and the variables in the file."""

    format: str
    variables: tuple[Variable, ...]


def read_matrix(
    path: str | os.PathLike[str], name: str | None = None, *, layout: str | None = None, symmetry: str | None = None
) -> Stored:
    """Read a matrix from a Matrix Market, Harwell-Boeing, MATLAB, NumPy, HDF5, PETSc or text file.

    Args:
        path: The file, which may be compressed. Its content decides the format, not its ending.
        name: The variable, in a file that has several. A field of a struct is `"model.A"`.
        layout: What a text table holds: "dense", "size-line", "triplets", "triplets-from-0" or "abaqus".
        symmetry: "symmetric", "skew-symmetric" or "hermitian" completes a stored triangle; "general" leaves it.

    Returns:
        A `scipy.sparse.csr_array` if the file stores a sparse matrix, otherwise a 2-D array (1-D for a stored
        vector), of float64 or complex128.

    Raises:
        InputError: The file is missing, damaged, ambiguous or too large, or `name` does not single out a matrix.
    """
    return read_as(path, name, Reading(layout, symmetry))


def read_as(path: str | os.PathLike[str], name: str | None, reading: Reading) -> Stored:
    """`read_matrix` for a caller who may also know the size."""
    with _opened(path, reading) as contents:
        return reading.completed(contents.read(name))


def stated_shape(path: str | os.PathLike[str], name: str | None, reading: Reading) -> tuple[int, ...]:
    """A variable's rows and columns; an `InputError` if the file leaves them open."""
    with _opened(path, replace(reading, strict=True)) as contents:
        variable = contents.choose(name)
        if variable.kind == "sparse" and contents.format.startswith("text table"):
            raise InputError("lists triplets, which may end before the matrix does")
        return (*variable.shape, 1, 1)[:2]


def describe(path: str | os.PathLike[str]) -> Description:
    """The format of a matrix file and its variables. Of a binary format, only the headers are checked."""
    with _opened(path, Reading()) as contents:
        return Description(contents.format, tuple(contents.variables))


@contextmanager
def _opened(path: str | os.PathLike[str], reading: Reading) -> Iterator[Contents]:
    # NaN and infinity pass in silence: the equation refuses them, with their position.
    with (
        open_file(path) as stream,
        naming(path),
        np.errstate(all="ignore"),
        open_contents(Source.of(stream), replace(reading, path=str(path))) as contents,
    ):
        yield contents
