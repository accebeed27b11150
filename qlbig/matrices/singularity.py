"""Telling a singular equation, or a singular mass matrix, from one that is merely hard."""

from __future__ import annotations

from qlbig.errors import SingularEquationError
from qlbig.runtime.arrays import EPSILON

# Eigenvalues this close, relative to the largest, cannot be told apart in double precision.
COINCIDENT = 32 * EPSILON


def shared_eigenvalue(value: complex, uncertainty: float, with_mass: bool) -> SingularEquationError:
    """The error for an eigenvalue of A that −B has too, as far as `uncertainty` lets one tell."""
    real, imaginary = (0.0 if abs(part) <= uncertainty else part for part in (value.real, value.imag))
    text = f"{complex(real, imaginary):.8g}" if imaginary else f"{real:.8g}"
    pair = "the pencils (A, E) and (−B, F)" if with_mass else "A and −B"
    return SingularEquationError(
        f"the equation is singular: {pair} share the eigenvalue {text} (to within {uncertainty:.1e}), "
        "so X is not determined; shift A or B, or take that eigenvector out of the model"
    )
