"""The discrete-time Lyapunov equation, as the continuous one of the Cayley transform's pencil."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from qlbig.api import SilentSolver, announced
from qlbig.equation import Equation
from qlbig.errors import InputError, SingularEquationError, SingularMassError
from qlbig.lowrank import PlusLowRank
from qlbig.matrices.operands import adjoint, as_matrix, rows_of
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime.types import Matrix, MatrixLike


def solve_discrete_lyapunov(A: MatrixLike, D: MatrixLike, mass: MatrixLike | None = None, **options: object) -> Result:
    """Solve A X Aᴴ − X + D = 0, or A X Aᴴ − E X Eᴴ + D = 0 with `mass=E`. The sign is SciPy's.

    This is `solve_lyapunov` for (A − E) / 2, the mass A + E and −D, with the same residual. `poles` and a
    `linear_solver` function refer to that pencil.

    Raises:
        SingularEquationError: Two eigenvalues have λ conj(μ) = 1, as one on the unit circle has with itself.
    """
    A = as_matrix(A, "A")
    given = Equation(A, A, None, D, mass=mass)
    if isinstance(given.mass, tuple):
        raise InputError("mass must be one matrix E, not a pair")
    if options.get("descriptor"):
        raise InputError("descriptor=True is for continuous time: the Cayley transform has no infinite eigenvalues")
    solver = SilentSolver(Options.from_keywords(options))

    def results(A: Matrix) -> list[Result]:
        matrix, weight = cayley(A, given.E)
        return solver.results(Equation(matrix, adjoint(matrix), None, -given.D, mass=weight))

    try:
        try:
            found = results(given.A)
        except SingularMassError:
            # Eigenvalues that crowd near −1 make A + E singular to rounding. With −A the equation is the same.
            found = results(-given.A)
    except (SingularEquationError, SingularMassError) as error:
        cause = "two eigenvalues have λ conj(μ) = 1, or one lies on the unit circle"
        raise SingularEquationError(f"the discrete equation is singular to within rounding: {cause}") from error
    return announced(found, every=False)[0]


def cayley(A: Matrix, E: Matrix | None) -> tuple[Matrix, Matrix]:
    """(A − E) / 2 and A + E, which has the unit disc of (A, E) mapped to the left half-plane."""
    if rows_of(A).split:
        raise InputError("discrete time takes no PETSc matrices; give SciPy's, with backend='petsc' to split them")
    first: Any
    pair = [A, sp.eye_array(A.shape[0], format="csr") if E is None else E]
    if isinstance(A, PlusLowRank) and not isinstance(pair[1], LinearOperator):
        first, second = A, sp.csr_array(pair[1])
    elif any(isinstance(matrix, LinearOperator) for matrix in pair):
        first, second = map(aslinearoperator, pair)
    else:
        first, second = pair if all(isinstance(matrix, np.ndarray) for matrix in pair) else map(sp.csr_array, pair)
    return 0.5 * (first - second), first + second
