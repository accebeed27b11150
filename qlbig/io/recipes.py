"""An implicit result as named arrays: the equation's matrices, ADI's shifts, and the weights that make X, M and N."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import scipy.sparse as sp

from qlbig.equation import Equation, pencils_of
from qlbig.errors import InputError
from qlbig.functionals.formula import plain
from qlbig.implicit.adi import Adi
from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.implicit.sides import sides_of
from qlbig.implicit.source import Source
from qlbig.lowrank import LowRank, PlusLowRank
from qlbig.matrices.operands import as_matrix, require_shape
from qlbig.runtime.arrays import is_sparse
from qlbig.runtime.memory import Budget
from qlbig.runtime.types import Matrix

SPARSE_PARTS = ("data", "indices", "indptr", "shape")
FACTORS = ("left", "core", "right")


def pencil_matrices(X: ImplicitMatrix) -> dict[str, Matrix]:
    """A and B, and E and F unless they are identities. A term of low rank stands apart, as in `A_update`."""
    sides = X.adi.left, X.adi.right
    if X.source.borrowed or any(side.pencil.borrowed for side in sides):
        raise InputError(
            "this result cannot be written, because X depends on a LinearOperator, which is code and not data; "
            "give the equation's matrices as sparse ones, or save X.tosparse()"
        )
    named = zip("AEBF", (*sides[0].pencil.parts, *sides[1].pencil.parts), strict=True)
    matrices: dict[str, Matrix] = {}
    for name, matrix in named:
        if isinstance(matrix, PlusLowRank):
            matrices |= {name: sp.csr_array(matrix.base), f"{name}_update": matrix.update}
        elif matrix is not None:
            matrices[name] = sp.csr_array(matrix)
    return matrices


def parts_of(matrix: Matrix) -> dict[str, np.ndarray]:
    """The arrays that hold a matrix, by their usual names."""
    if is_sparse(matrix):
        matrix = sp.csr_array(matrix)
    names = SPARSE_PARTS if is_sparse(matrix) else FACTORS if isinstance(matrix, LowRank) else ()
    return {name: np.asarray(getattr(matrix, name)) for name in names} or {"entries": np.asarray(matrix)}


def arrays_of(matrices: Mapping[str, ImplicitMatrix]) -> dict[str, np.ndarray]:
    """The datasets for X, M and N, which share their steps."""
    X = matrices["X"]
    if not all(isinstance(matrix, ImplicitMatrix) and matrix.adi == X.adi for matrix in matrices.values()):
        raise InputError("this result cannot be written, because its X, M and N do not come from one solve")
    data = list({id(part): part for matrix in matrices.values() for _, part in matrix.source.terms}.values())
    named = pencil_matrices(X) | {f"data/{index}": matrix for index, matrix in enumerate(data)}
    arrays = {f"adi/{name}/{part}": array for name in named for part, array in parts_of(named[name]).items()}
    arrays["adi/shifts"] = np.reshape(X.adi.steps, (-1, 2))
    for name, matrix in matrices.items():
        weights = [sum((weight for weight, part in matrix.source.terms if part is each), 0.0) for each in data]
        arrays[f"{name}/weights"] = np.array(weights)
    return arrays


def factored(array: Callable[[str], np.ndarray], name: str) -> LowRank:
    left, core, right = (array(f"{name}/{part}") for part in FACTORS)
    return LowRank(left, right, core)


def matrix_reader(
    array: Callable[[str], np.ndarray], names_in: Callable[[str], list[str]]
) -> Callable[[str], ImplicitMatrix]:
    """What makes X, M or N from its name, given the file's arrays and groups. Nothing is factorised yet."""

    def stored(name: str) -> Matrix:
        if "indptr" in names_in(name):
            *arrays, shape = (array(f"{name}/{part}") for part in SPARSE_PARTS)
            return as_matrix(sp.csr_array(tuple(arrays), tuple(shape.tolist())), name)
        if "core" in names_in(name):
            return as_matrix(factored(array, name), name)
        return as_matrix(array(f"{name}/entries"), name)

    A, B, E, F = (stored(f"adi/{name}") if name in "AB" or name in names_in("adi") else None for name in "ABEF")
    A, B = (
        factored(array, f"adi/{name}_update") + matrix if f"{name}_update" in names_in("adi") else matrix
        for name, matrix in (("A", A), ("B", B))
    )
    data = [stored(f"adi/data/{index}") for index in range(len(names_in("adi/data")))]
    equation = Equation(A, B, None, data[0] if data else None, mass=(E, F))
    for each in data:
        require_shape(each, equation.shape, "the stored C", "like X")
    steps = tuple((plain(p), plain(q)) for p, q in array("adi/shifts").tolist())
    adi = Adi(*sides_of(*pencils_of(equation), "auto", Budget.now(None).room), steps)

    def matrix(name: str) -> ImplicitMatrix:
        terms = zip(map(plain, array(f"{name}/weights").tolist()), data, strict=True)
        return ImplicitMatrix(adi, Source(equation.shape, tuple(term for term in terms if term[0])))

    return matrix
