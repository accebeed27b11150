"""X and the figures of a result for other programs: NumPy's `.npz` and MATLAB's `.mat`."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qlbig.errors import InputError
from qlbig.implicit.matrix import MOST_ENTRIES, ImplicitMatrix
from qlbig.io.atomic import FilePath, replacing
from qlbig.io.recipes import parts_of, pencil_matrices
from qlbig.lowrank import LowRank
from qlbig.result import Result
from qlbig.runtime.sampled import SampledArray

SUFFIXES = (".npz", ".mat")
# MATLAB reads no variable of 2 GiB or more, its header included, from a version 5 file.
MAX_MAT_BYTES = 2**31 - 1024
# An implicit X is exported entry by entry too, if this many a row are enough.
ROW_ENTRIES = 500


def is_export(path: FilePath) -> bool:
    """Whether the path's suffix asks for an export."""
    return Path(path).suffix.lower() in SUFFIXES


def fits(result: Result, path: FilePath) -> bool:
    """Whether the format that the path asks for can hold X's factors, or the matrices that define it."""
    X = result.X
    if isinstance(X, LowRank):
        sizes = [rows * side.shape[1] * side.itemsize for rows, side in zip(X.shape, (X.left, X.right), strict=True)]
    else:
        sizes = [sum(part.nbytes for part in parts_of(matrix).values()) for matrix in _recipe(X).values()]
    return Path(path).suffix.lower() != ".mat" or max(sizes) <= MAX_MAT_BYTES


def export(result: Result, path: FilePath) -> None:
    """Write X, as docs/result-format.md lays it out, and what is known of its accuracy."""
    if not fits(result, path):
        raise InputError(f"cannot write {path}: a factor of X exceeds the 2 GiB of a .mat variable; write a .h5 file")
    X = result.X
    if isinstance(X, LowRank):
        left, right = (rows.on_leader(side) for side, rows in zip((X.left, X.right), X.layout, strict=True))
        variables = {"left": left, "core": X.core, "right": right}
    else:
        variables = _recipe(X)
        with suppress(InputError):  # the entries decay too slowly
            variables["X"] = X.tosparse(result.rtol, max_entries=min(ROW_ENTRIES * max(X.shape), MOST_ENTRIES))
    if X.layout[0].leads:
        write_variables(variables | _figures(result), path)


def export_diagonal(result: Result, diagonal: SampledArray, path: FilePath) -> None:
    """Write X's diagonal in the place of X, with the half-widths of its 95% intervals."""
    write_variables({"diagonal": np.asarray(diagonal), "diagonal_error": diagonal.error} | _figures(result), path)


def write_variables(variables: Mapping[str, ArrayLike], path: FilePath) -> None:
    """Write named arrays, atomically, in the format that the path's suffix asks for."""
    if not is_export(path):
        raise InputError(f"cannot write {path}: the name must end in {' or '.join(SUFFIXES)}")
    with replacing(path) as draft, draft.open("wb") as file:
        if Path(path).suffix.lower() == ".npz":
            # After a failed write, `savez` of NumPy 2.0 leaves its archive open, which complains later.
            with zipfile.ZipFile(file, "w") as archive:
                for name, value in _without_sparse(variables).items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, np.asarray(value))
        else:
            from scipy.io import savemat  # slow to load, and seldom needed

            savemat(file, variables, oned_as="column")


def _figures(result: Result) -> dict:
    figures = {name: getattr(result, name) for name in ("sigma", "sigma_error", "residual", "error", "converged")}
    if result.gain is not None:
        figures["gain"] = result.gain
    return figures | {"status": result.status.value}


def _recipe(X: ImplicitMatrix) -> dict:
    """X solves A X F + E X B = S + left core rightᵀ by ADI with the `shifts`."""
    variables = pencil_matrices(X) | {"shifts": np.reshape(X.adi.steps, (-1, 2)), "S": sp.csr_array(X.shape)}
    for name in [name for name, matrix in variables.items() if isinstance(matrix, LowRank)]:
        variables |= {f"{name}_{part}": array for part, array in parts_of(variables.pop(name)).items()}
    for weight, matrix in X.source.parts:
        if isinstance(matrix, LowRank):
            variables |= parts_of(matrix * weight)
        else:
            variables["S"] = variables["S"] + weight * sp.csr_array(matrix)
    return variables


def _without_sparse(variables: Mapping[str, ArrayLike]) -> dict:
    """NumPy's format has no sparse matrices, so each becomes its CSR arrays."""
    arrays = {name: value for name, value in variables.items() if not sp.issparse(value)}
    for name in variables.keys() - arrays.keys():
        arrays |= {f"{name}_{part}": array for part, array in parts_of(sp.csr_array(variables[name])).items()}
    return dict(sorted(arrays.items()))
