"""LAPACK's LU factorisation, for a pencil that was given as arrays."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.linalg

from qlbig.linsolve.base import Costs, Direct, Factors, SingularShift
from qlbig.matrices.operands import to_dense


class DenseLU(Direct):
    name = "lapack"

    def costs(self) -> Costs:
        size = self.pencil.rows.total
        return Costs(setup=0.02 * size**3, column=0.5 * size**2, kept=self.pencil.dtype.itemsize * size**2)

    def factorise(self, shift: complex) -> Factors:
        matrix, mass = self.pencil.parts
        shifted = np.array(to_dense(matrix), np.result_type(self.pencil.dtype, shift), order="F")
        if mass is None:
            shifted[np.diag_indices_from(shifted)] += shift
        else:
            shifted += shift * to_dense(mass)
        (getrf,) = scipy.linalg.get_lapack_funcs(["getrf"], [shifted])
        factors, pivots, zero_pivot = getrf(shifted, overwrite_a=True)
        if zero_pivot:
            raise SingularShift("a pivot is zero")
        solve = partial(scipy.linalg.lu_solve, (factors, pivots), check_finite=False)
        return Factors(solve, partial(solve, trans=1))
