"""Telling a singular equation from one that is merely hard. Nothing is claimed that an eigenvector does not show."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlbig.equation import Equation
from qlbig.errors import SingularEquationError
from qlbig.linsolve.eigenvectors import COINCIDENT, eigenvector_guesses, is_eigenpair, rayleigh_quotient
from qlbig.lowrank import LowRank
from qlbig.matrices.balancing import scaled_rows
from qlbig.matrices.pencil import Pencil, has_adjoint
from qlbig.options import Options
from qlbig.runtime.arrays import is_sparse
from qlbig.runtime.types import Block, Matrix
from qlbig.spaces.base import Space

# Data whose part along the shared mode is below this share of its terms has none; the eigenvectors are no better.
UNEXCITED = 1e-12


@dataclass(frozen=True)
class SharedEigenvalue:
    """An eigenvalue of (A, E) that (−B, F) has too.

    Attributes:
        excited: Whether C or D is known to have a part along its mode, so that M or N does not exist.
    """

    value: complex
    cause: str
    excited: bool

    @property
    def error(self) -> SingularEquationError:
        advice = "so X is not determined; shift A or B, or take that eigenvector out of the model"
        return SingularEquationError(f"the equation is singular: {self.cause}, {advice}")

    @property
    def message(self) -> str:
        return f"the solution is not unique: {self.cause}, and the data has no part along its mode"


def shared_eigenvalue(space: Space, guess: complex, equation: Equation, options: Options) -> SharedEigenvalue | None:
    """The one near `guess`, if there is one and it can be shown."""
    left, right = space.pencils

    def guesses(pencil: Pencil, value: complex) -> list[Block]:
        return eigenvector_guesses(pencil, value, space.eigenvalue_scale, options, space.spare)

    def eigenvector(pencil: Pencil, value: complex, among: list[Block]) -> Block | None:
        return next((vector for vector in among if is_eigenpair(pencil, value, vector)), None)

    def left_eigenvector(pencil: Pencil, value: complex) -> Block | None:
        """y with yᵀ (A − value E) = 0, in the caller's units."""
        if not all(matrix is None or has_adjoint(matrix) for matrix in (pencil.matrix, pencil.mass)):
            return None
        turned = Pencil(pencil.matrix.T, None if pencil.mass is None else pencil.mass.T, pencil.names)
        vector = eigenvector(turned, value, guesses(turned, value))
        return None if vector is None else scaled_rows(vector, pencil.row_scales)

    # Either side may know the value better: rounding splits a defective eigenvalue widely.
    points = [guess]
    for point in points:
        lefts, rights = guesses(left, point), guesses(right, -point)
        if not lefts or not rights:
            return None
        quotients = rayleigh_quotient(left, lefts[0]), -rayleigh_quotient(right, rights[0])
        for value in (*quotients, point):
            if eigenvector(left, value, lefts) is not None and eigenvector(right, -value, rights) is not None:
                y, z = left_eigenvector(left, value), left_eigenvector(right, -value)
                data = equation.D, *(C for _, C in equation.terms)
                excited = y is not None and z is not None and any(_excites(matrix, y, z) for matrix in data)
                return SharedEigenvalue(value, _cause(value, space.eigenvalue_scale, equation), excited)
        points += dict.fromkeys(quotients) if len(points) == 1 else []
    return None


def _excites(matrix: Matrix, y: Block, z: Block) -> bool:
    if isinstance(matrix, LowRank):
        rows, columns = matrix.layout
        part = rows.dot(y, matrix.left) @ matrix.core @ columns.dot(matrix.right, z)
        terms = rows.dot(abs(y), abs(matrix.left)) @ abs(matrix.core) @ columns.dot(abs(matrix.right), abs(z))
    elif is_sparse(matrix) or isinstance(matrix, np.ndarray):
        part, terms = y.T @ (matrix @ z), abs(y).T @ (abs(matrix) @ abs(z))
    else:
        return False
    return bool(abs(part) > UNEXCITED * terms)


def _cause(value: complex, scale: float, equation: Equation) -> str:
    real, imaginary = (0.0 if abs(part) <= COINCIDENT * scale else part for part in (value.real, value.imag))
    text = f"{complex(real, imaginary):.8g}" if imaginary else f"{real:.8g}"
    pair = "A and −B" if equation.mass is None else "the pencils (A, E) and (−B, F)"
    return f"{pair} share the eigenvalue {text} to within rounding"
