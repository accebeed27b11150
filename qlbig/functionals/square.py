"""Checks shared by the functionals that take a function of the matrix X."""

from qlbig.errors import InputError
from qlbig.functionals.base import Functional
from qlbig.matrices.operands import as_matrix, require_shape
from qlbig.runtime.arrays import shape_text
from qlbig.runtime.types import Matrix, MatrixLike


def optional_matrix(value: MatrixLike | None, name: str) -> Matrix | None:
    return None if value is None else as_matrix(value, name)


def require_square(f: Functional, shape: tuple[int, int], **matrices: Matrix | None) -> None:
    """X must be square, and each of f's matrices that is given must have its shape."""
    if shape[0] != shape[1]:
        raise InputError(f"f = {f} needs a square X, but A and B make it {shape_text(shape)}")
    for name, matrix in matrices.items():
        if matrix is not None:
            require_shape(matrix, shape, f"f's {name}", "like X")
