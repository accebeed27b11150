"""X and the figures of a result for other programs: NumPy's `.npz` and MATLAB's `.mat`."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from qlbig.errors import InputError
from qlbig.io.atomic import FilePath, replacing
from qlbig.result import Result

SUFFIXES = (".npz", ".mat")
# MATLAB reads no variable of 2 GiB or more, its header included, from a version 5 file.
MAX_MAT_BYTES = 2**31 - 1024


def is_export(path: FilePath) -> bool:
    """Whether the path's suffix asks for an export."""
    return Path(path).suffix.lower() in SUFFIXES


def fits(result: Result, path: FilePath) -> bool:
    """Whether the format that the path asks for can hold X's factors."""
    X = result.X
    sizes = [length * side.shape[1] * side.itemsize for length, side in zip(X.shape, (X.left, X.right), strict=True)]
    return Path(path).suffix.lower() != ".mat" or max(sizes) <= MAX_MAT_BYTES


def export(result: Result, path: FilePath) -> None:
    """Write `left`, `core` and `right`, with X = left @ core @ right.T, and what is known of X's accuracy."""
    if not fits(result, path):
        raise InputError(f"cannot write {path}: a factor of X exceeds the 2 GiB of a .mat variable; write a .h5 file")
    X = result.X
    left, right = (rows.on_leader(side) for side, rows in zip((X.left, X.right), X.layout, strict=True))
    if not X.layout[0].leads:
        return
    figures = {name: getattr(result, name) for name in ("sigma", "sigma_error", "residual", "converged")}
    write_variables({"left": left, "core": X.core, "right": right, **figures, "status": result.status.value}, path)


def write_variables(variables: Mapping[str, ArrayLike], path: FilePath) -> None:
    """Write named arrays, atomically, in the format that the path's suffix asks for."""
    if not is_export(path):
        raise InputError(f"cannot write {path}: the name must end in {' or '.join(SUFFIXES)}")
    with replacing(path) as draft, draft.open("wb") as file:
        if Path(path).suffix.lower() == ".npz":
            np.savez(file, **variables)  # type: ignore[arg-type]  # a key might be allow_pickle
        else:
            from scipy.io import savemat  # slow to load, and seldom needed

            savemat(file, variables, oned_as="column")
