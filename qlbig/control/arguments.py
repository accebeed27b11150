"""The arguments of a system and of its reduction, checked."""

from __future__ import annotations

import math
from numbers import Integral, Real

import numpy as np
from scipy.sparse.linalg import LinearOperator

from qlbig.control.dynamics import Entries
from qlbig.errors import InputError
from qlbig.lowrank import LowRank, PlusLowRank
from qlbig.matrices.operands import as_matrix, require_shape, rows_of
from qlbig.runtime.arrays import as_array, shape_text
from qlbig.runtime.types import MatrixLike


def square(value: MatrixLike, name: str, may_have_update: bool = False) -> Entries:
    matrix = as_matrix(np.atleast_2d(value) if np.isscalar(value) else value, name)
    entries = matrix.base if isinstance(matrix, PlusLowRank) and may_have_update else matrix
    if isinstance(entries, LinearOperator | LowRank) or rows_of(entries).split:
        raise InputError(f"{name} must be an array or a SciPy sparse matrix, not {type(value).__name__}")
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{name} must be square and not empty, but is {shape_text(matrix.shape)}")
    return matrix


def ports(value: MatrixLike, name: str, axis: int, size: int, beside: str) -> np.ndarray:
    """Inputs (`axis` 0) or outputs (`axis` 1), which have `size` entries along that axis, like the matrix `beside`."""
    matrix = _dense(value, name, (1, -1) if axis else (-1, 1))
    if matrix.shape[axis] != size:
        cure = f"it needs {size} {('rows', 'columns')[axis]}, one for each unknown"
        if matrix.shape[1 - axis] == size:
            cure = "is it transposed?"
        elif matrix.shape[axis] > size:
            cure += f"; if fixed unknowns were taken out of {beside}, take them out of {name} too"
        else:
            cure += f"; fill in the {size - matrix.shape[axis]} that it lacks, or take the same ones out of {beside}"
        raise InputError(f"{name} is {shape_text(matrix.shape)}, but {beside} is {size} × {size}: {cure}")
    return matrix


def direct_term(D: MatrixLike | None, shape: tuple[int, int], states: int) -> np.ndarray:
    """The feedthrough, for this many outputs and inputs."""
    given = getattr(D, "shape", ())
    if given in ((states, states), (states,)) and math.prod(given) not in (1, math.prod(shape)):
        raise InputError(
            f"D is {shape_text(given)}, but must be {shape_text(shape)} (outputs × inputs); "
            "a mass matrix is given by name, as in System(A, B, C, E=E)"
        )
    matrix = _dense(0 if D is None else D, "D", (-1, shape[1] if shape[0] == 1 else 1))
    if matrix.size == 1 and not matrix.any():
        matrix = _dense(np.zeros(shape), "D", shape)
    require_shape(matrix, shape, "D", "(outputs × inputs)")
    return matrix


def sampling_time(discrete: bool, dt: float | None) -> float | None:
    """`None` in continuous time."""
    if not isinstance(discrete, bool | np.bool_):
        hint = "; a sampling time is given as dt=" if isinstance(discrete, Real) else ""
        raise InputError(f"discrete must be true or false, not {discrete!r}{hint}")
    if dt is None:
        return 1.0 if discrete else None
    if not (isinstance(dt, Real) and 0 <= dt < math.inf):
        raise InputError(f"dt must be the time between two steps, or 0 or None in continuous time, not {dt!r}")
    if discrete and not dt:
        raise InputError("discrete is true, but dt = 0 means continuous time")
    return float(dt) or None


def check_goal(order: int | None, tol: float | None) -> None:
    if (order is None) == (tol is None):
        raise InputError("give either order, the number of states to keep, or tol, a bound on the error")
    if order is not None and not (isinstance(order, Integral) and not isinstance(order, bool) and order >= 1):
        hint = f"; for a bound on the error, write tol={order:g}" if isinstance(order, float) and order % 1 else ""
        raise InputError(f"order must be a whole number of at least 1, not {order!r}{hint}")
    if tol is not None and not (isinstance(tol, Real) and 0 < tol < math.inf):
        raise InputError(f"tol must be a positive number, not {tol!r}")


def _dense(value: MatrixLike, name: str, vector_shape: tuple[int, int]) -> np.ndarray:
    array = as_array(value, name)
    if not array.size:
        raise InputError(f"{name} is empty ({shape_text(array.shape)})")
    return as_matrix(array.reshape(vector_shape if array.size > 1 else (1, 1)) if array.ndim < 2 else array, name)
