"""Sparse factorisation by Intel's PARDISO, through the optional pypardiso."""

from __future__ import annotations

import weakref
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.linsolve.base import Backend, Costs, SingularShift, Solve, shifted
from qlbig.linsolve.superlu import SuperLU
from qlbig.matrices.pencil import Pencil

# PARDISO's codes for the kind of matrix.
SYMMETRIC, GENERAL = -2, 11


class Pardiso(Backend):
    name = "pardiso"
    concurrent = False  # it has threads of its own

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil)
        try:
            from pypardiso import pardiso_wrapper
        except ImportError as error:
            raise InputError(f"linear_solver='pardiso' needs `pip install qlbig[pardiso]`, on x86: {error}") from None
        self._wrapper = pardiso_wrapper

    def costs(self) -> Costs:
        """Like SuperLU's, except that its dense kernels make large separators cheap."""
        costs = SuperLU(self.pencil).costs()
        return replace(costs, setup=min(costs.setup, 40 * costs.column))

    def prepare(self, shift: complex) -> Solve:
        matrix = shifted(self.pencil, shift)
        if np.iscomplexobj(matrix):  # pypardiso is real only
            solve = self._factorise(sp.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]), False)

            def solve_complex(block: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
                real, imaginary = np.split(solve(np.vstack([block.real, block.imag]), tolerances), 2)
                return real + 1j * imaginary

            return solve_complex
        return self._factorise(matrix, self.pencil.hermitian and matrix.diagonal().all())

    def _factorise(self, matrix: sp.sparray, symmetric: bool) -> Solve:
        matrix = sp.csr_matrix(sp.triu(matrix) if symmetric else matrix)
        matrix.sort_indices()
        solver = self._wrapper.PyPardisoSolver(mtype=SYMMETRIC if symmetric else GENERAL, size_limit_storage=0)
        try:
            solver.factorize(matrix)
        except (ValueError, self._wrapper.PyPardisoError) as error:
            solver.free_memory(everything=True)
            raise SingularShift(str(error)) from None

        def solve(block: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
            return np.asarray(solver.solve(matrix, np.asfortranarray(block))).reshape(block.shape)

        weakref.finalize(solve, solver.free_memory, everything=True)
        return solve
