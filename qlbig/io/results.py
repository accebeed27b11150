"""The result file: HDF5, as docs/result-format.md lays it out."""

from __future__ import annotations

import dataclasses
import math
import zlib
from collections.abc import Iterable
from functools import cache, partial
from typing import Any, NamedTuple

import h5py
import numpy as np

from qlbig.errors import InputError
from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.io import exports, recipes
from qlbig.io.atomic import FilePath, replacing
from qlbig.io.hdf5 import is_hdf5, member, members, open_hdf5, read_attribute, read_dataset
from qlbig.io.recipes import FACTORS
from qlbig.io.text import open_file
from qlbig.result import Result
from qlbig.runtime.arrays import plain_sigma
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Sigma
from qlbig.runtime.version import __version__
from qlbig.status import Status, Step

FORMAT = "qlbig result"
# Version 2 adds implicit matrices, and 3 a gain. A result is written in the oldest version that holds it.
VERSION = 3
# HDF5 1.8's layout is the oldest with checksums on its metadata, and every MATLAB and Octave in use reads it.
LIBRARY_VERSIONS = ("v108", "v108")
# Factors are held by columns and stored by rows; pieces of this size are turned within the cache, never copied whole.
PIECE_BYTES = 2**20

# Every other field of a result is an attribute of the root group.
_STORED_APART = ("X", "M", "N", "status", "history", "gain")
_FIGURES = [field for field in dataclasses.fields(Result) if field.name not in _STORED_APART]


class Factor(NamedTuple):
    """This process's rows of one dataset. `same_as` names an earlier one that has the same memory."""

    name: str
    array: np.ndarray
    rows: Rows
    same_as: str | None


def factors_of(result: Result) -> list[Factor]:
    N = {f"N/{i}": term for i, term in enumerate(result.N)} if isinstance(result.N, list) else {"N": result.N}
    matrices = {"X": result.X, "M": result.M, **N}
    if isinstance(result.X, ImplicitMatrix):
        datasets = [(name, array, Rows(len(array))) for name, array in recipes.arrays_of(matrices).items()]
    else:
        datasets = [
            (f"{group}/{part}", getattr(matrix, part), rows)
            for group, matrix in matrices.items()
            for part, rows in zip(FACTORS, (matrix.layout[0], Rows(len(matrix.core)), matrix.layout[1]), strict=True)
        ]
    if result.gain is not None:
        datasets.append(("gain", result.gain, Rows(len(result.gain))))
    factors, names = [], dict[object, str]()
    for name, array, rows in datasets:
        identity = tuple(result.X.layout[0].gather((array.ctypes.data, array.shape, array.strides, array.dtype)))
        factors.append(Factor(name, array, rows, names.get(identity)))
        names.setdefault(identity, name)
    return factors


def piece_height(array: np.ndarray) -> int:
    return max(1, PIECE_BYTES // max(1, array.itemsize * math.prod(array.shape[1:])))


def write(result: Result, path: FilePath) -> None:
    """The leader writes, and is sent the other processes' rows a piece at a time."""
    factors = factors_of(result)
    if not result.X.layout[0].leads:
        for _, array, rows, same_as in factors:
            if same_as is None and rows.split:
                list(rows.pieces(array, piece_height(array)))
        return
    # Through a Python file, because HDF5's own driver cannot close a file after a failed write.
    with replacing(path) as draft, draft.open("r+b") as stream, h5py.File(stream, "w", libver=LIBRARY_VERSIONS) as file:
        header = {"format": FORMAT, "format_version": _version_for(result), "qlbig_version": __version__}
        outcome = {"status": result.status.value, "converged": np.int8(result.converged)}
        for name, value in (header | outcome | {field.name: getattr(result, field.name) for field in _FIGURES}).items():
            file.attrs[name] = _text(value) if isinstance(value, str) else np.asarray(value)
        for name, array, rows, same_as in factors:
            if same_as:
                file[name] = file[same_as]  # a hard link, which any reader sees as a dataset
            else:
                dataset = file.create_dataset(name, (rows.total, *array.shape[1:]), array.dtype)
                _write_array(dataset, rows.pieces(array, piece_height(array)))
        for field in dataclasses.fields(Step):
            column = _column([getattr(step, field.name) for step in result.history])
            _write_array(file.create_dataset(f"history/{field.name}", column.shape, column.dtype), [column])


def read(path: FilePath) -> Result:
    if not is_result(path):
        if exports.is_export(path):
            raise InputError(
                f"{path}: is not a qlbig result file. An export lacks M, N and the history, so it does not load as a "
                "result; its X is LowRank(*(read_matrix(path, name) for name in ('left', 'right', 'core')))"
            )
        raise InputError(f"{path}: is not a qlbig result file, which 'qlbig solve -o' or Result.save writes")
    with open_hdf5(path) as file:
        _require_known_version(version := read_attribute(file, "format_version"))
        shared = cache(_read_array)  # what was shared on saving is shared again

        def array(name: str) -> np.ndarray:
            return shared(member(file, name))

        def names_in(group: str) -> list[str]:
            return members(member(file, group))

        matrix = recipes.matrix_reader(array, names_in) if version == 2 else partial(recipes.factored, array)
        N = [matrix(f"N/{index}") for index in range(len(names_in("N")))] if "0" in names_in("N") else matrix("N")
        X, M, status = matrix("X"), matrix("M"), Status(read_attribute(file, "status"))
        gain = array("gain") if version == 3 else None
        return Result(X=X, M=M, N=N, gain=gain, status=status, history=_read_history(file), **_read_figures(file))


def is_result(path: FilePath) -> bool:
    """Whether the file says that it is a result, of whichever version."""
    with open_file(path) as stream:
        if not is_hdf5(stream):
            return False
    with open_hdf5(path) as file:
        label = read_attribute(file, "format")
        return isinstance(label, str) and label == FORMAT


def _version_for(result: Result) -> int:
    if result.gain is not None:
        return 3
    return 2 if isinstance(result.X, ImplicitMatrix) else 1


def _text(text: str) -> np.ndarray:
    """Of fixed length, because strings of varying length live in a heap that no checksum covers."""
    encoded = text.encode(errors="backslashreplace")
    return np.array(encoded, h5py.string_dtype("utf-8", max(1, len(encoded))))


def _column(values: list[Sigma] | list[str]) -> np.ndarray:
    """One field of every step. With several terms, a σ that is not yet known is a whole row of NaN."""
    if values and isinstance(values[0], str):
        return np.array([value.encode() for value in values])
    return np.array(np.broadcast_arrays(*values))


def _write_array(dataset: h5py.Dataset, pieces: Iterable[np.ndarray]) -> None:
    checksum = start = 0
    for piece in pieces:
        dataset[start : start + len(piece)] = piece
        checksum, start = zlib.crc32(piece.data, checksum), start + len(piece)
    dataset.attrs["crc32"] = np.uint32(checksum)


def _require_known_version(version: object) -> None:
    if not isinstance(version, int) or version < 1:
        raise InputError("is damaged: it has no valid format_version")
    if version > VERSION:
        raise InputError(
            f"has format version {version}, but qlbig {__version__} reads versions up to {VERSION}; upgrade qlbig"
        )


def _read_array(dataset: h5py.Dataset) -> np.ndarray:
    array = read_dataset(dataset)
    if zlib.crc32(array.data) != read_attribute(dataset, "crc32"):
        raise InputError(f"is damaged: {dataset.name} does not match its checksum; copy the file or solve again")
    return array


def _read_history(file: h5py.File) -> list[Step]:
    def entry(value: np.ndarray | bytes) -> Any:
        return value.decode() if isinstance(value, bytes) else value if value.ndim else value.item()

    present = members(member(file, "history"))
    names = [field.name for field in dataclasses.fields(Step) if field.name in present]
    columns = [_read_array(member(file, f"history/{name}")) for name in names]
    return [Step(**dict(zip(names, map(entry, row), strict=True))) for row in zip(*columns, strict=True)]


def _read_figures(file: h5py.File) -> dict[str, Any]:
    figures = {}
    for field in _FIGURES:
        value = read_attribute(file, field.name)
        if value is None and field.default is not dataclasses.MISSING:
            continue  # a field younger than the file
        if isinstance(field.default, str):
            valid = isinstance(value, str)
        else:
            dimensions = {"sigma": (0, 1), "other_sigmas": (1, 2)}.get(field.name, (0,))
            valid = np.asarray(value).dtype.kind in "biufc" and np.ndim(value) in dimensions
        if not valid:
            raise InputError(f"is damaged: its attribute {field.name!r} is missing or of the wrong type")
        figures[field.name] = tuple(map(plain_sigma, value)) if isinstance(field.default, tuple) else value
    return figures
