"""A system from the files in which models are published."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from qlbig.control.dynamics import Entries
from qlbig.control.system import System
from qlbig.errors import InputError
from qlbig.io.matrices import describe, read_matrix
from qlbig.runtime.arrays import shape_text

# "iss.A", "sys.a", "Problem.aux.E", "rail_B.mtx.gz": the model's name, the matrix's letter, and endings. SuiteSparse
# keeps all but A under "aux". M is sought only to warn that it is left out, and Ts is MATLAB's sampling time.
PART = re.compile(
    r"(?:(?P<model>.*?)(?:\.aux)?[./_-])?(?P<letter>[ABCDEM]|Ts)"
    r"(?:\.(?:mtx|mm|mat|npy|npz|txt|csv|dat|rb|rua|rsa|h5))?(?:\.(?:gz|bz2|xz))?",
    re.IGNORECASE,
)

Readers = dict[str, Callable[[], Entries]]


def read_system(path: str | os.PathLike[str], name: str | None = None, *, discrete: bool | None = None) -> System:
    """Read A, B, C and, if they are there, D and E. Their names may be in either case.

    Without C, the outputs are Bᴴ x, as is usual for circuits. That, and any matrix that is left out, gets a warning.

    Args:
        path: A MATLAB, `.npz` or HDF5 file; or, for a model with a file for each matrix (`name.A`, `name_A.mtx.gz`,
            …), their common name, one of them, or their folder.
        name: The struct or the common name, where there are several models.
        discrete: By default, whether the model has a sampling time `Ts` other than 0.
    """
    readers = _model(path, name)

    def read(letter: str, fits: Callable[[tuple[int, ...]], bool] = lambda shape: True) -> Entries | None:
        """The upper-case one first. MATLAB writes [] for a matrix that is absent."""
        found = (readers[key]() for key in sorted(readers) if key.upper() == letter)
        misfit = None
        for matrix in (matrix for matrix in found if all(matrix.shape)):
            if fits(matrix.shape):
                return matrix
            misfit = matrix.shape
        if misfit:
            warnings.warn(f"{path}: {letter} is left out: at {shape_text(misfit)} it is no feedthrough", stacklevel=3)
        return None

    A, B, C, E, sampling = map(read, ["A", "B", "C", "E", "TS"])
    if A is None or B is None:
        raise InputError(f"{path}: a model needs A and B, but {'A' if A is None else 'B'} is missing or empty")
    size = A.shape[0]
    B = _upright(B, size)
    if C is None:
        warnings.warn(f"{path} has no C, so the outputs are taken to be Bᴴ x", stacklevel=2)
    C = (B.conj() if C is None else _upright(C.T, size)).T
    # In a mechanical model, an n × n or n/2 × n/2 matrix D is the damping. Any other misfit is an error of System's.
    ports = C.shape[0], B.shape[1]
    D = read("D", lambda shape: shape == ports or len(shape) == 1 or shape[0] != shape[1] or shape[0] <= max(ports))
    if E is None and any(key.upper() == "M" for key in readers):
        warnings.warn(f"{path} has an M but no E; if that is the mass matrix, name it E", stacklevel=2)
    if discrete is None:
        discrete = sampling is not None and bool(abs(sampling).max())
    try:
        return System(A, B, C, D, E, discrete)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def model_files(path: str | os.PathLike[str]) -> list[Path]:
    """The path, and the files that it may stand for."""
    return [Path(path), *_siblings(Path(path))[0]]


def _model(path: str | os.PathLike[str], name: str | None) -> Readers:
    """The readers of one model's matrices, by their letters."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not {type(path).__name__}")
    files, common = _siblings(Path(path))
    variables = describe(path).variables if os.path.isfile(path) or not (files or os.path.isdir(path)) else ()
    if len(variables) > 1 or (variables and not files):
        sources = {variable.name: partial(read_matrix, path, variable.name) for variable in variables}
    else:
        sources, name = {file.name: partial(read_matrix, file) for file in files}, name or common
    models: dict[str, Readers] = {}
    for source, reader in sources.items():
        part = PART.fullmatch(source)
        if part and models.setdefault(part["model"] or "", {}).setdefault(part["letter"], reader) is not reader:
            raise InputError(f"{path}: {source!r} is one of two files for {part['letter']}; move the other away")
    models = {model: readers for model, readers in models.items() if readers.keys() & {"A", "a"}}
    if not models:
        held = ", ".join(repr(source) for source in list(sources)[:20] if source) or "no named matrix"
        raise InputError(f"{path} has no matrix A of a model E x' = A x + B u, y = C x + D u; found {held}")
    name = next(iter(models)) if name is None and len(models) == 1 else name or ""
    if name not in models:
        raise InputError(f"{path}: choose the model by its name, one of {', '.join(map(repr, models))}")
    return models[name]


def _siblings(path: Path) -> tuple[list[Path], str | None]:
    """The files with one matrix each that the path stands for, and their common name unless the path is a folder."""
    part = PART.fullmatch(path.name) if os.path.isfile(path) else None
    folder, common = (path, None) if os.path.isdir(path) else (path.parent, part["model"] or "" if part else path.name)
    try:
        parts = {file: PART.fullmatch(file.name) for file in sorted(folder.iterdir())}
    except (OSError, ValueError):
        return [], common
    return [file for file, part in parts.items() if part and common in (None, part["model"] or "")], common


def _upright(matrix: Entries, size: int) -> Entries:
    """With one row for each state, if either way round has that."""
    matrix = np.reshape(matrix, (-1, 1)) if matrix.ndim == 1 else matrix
    return matrix.T if matrix.shape[0] != size == matrix.shape[1] else matrix
