"""Sparse factorisation by Intel's PARDISO, through the optional pypardiso."""

from __future__ import annotations

import copy
import ctypes
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.linsolve.base import Costs, Direct, Factors, SingularShift, shifted
from qlbig.linsolve.superlu import SuperLU
from qlbig.matrices.pencil import Pencil
from qlbig.runtime import threads

if TYPE_CHECKING:
    from pypardiso import PyPardisoSolver

# PARDISO's codes for the kind of matrix, and for its errors.
SYMMETRIC, GENERAL = -2, 11
SINGULAR, OUT_OF_MEMORY, OVERFLOW = (-4, -7), (-2, -9), -8
# Places in iparm, from 0. With the serial METIS and a declared number of threads the bits are repeatable.
ORDERING, SERIAL_METIS, REPEATABLE_THREADS = 1, 2, 33


@cache
def _blank_solver(wrapper: ModuleType) -> PyPardisoSolver:
    """Making one searches the disk for MKL, which takes longer than most factorisations, so it is copied."""
    return wrapper.PyPardisoSolver(size_limit_storage=np.inf)


class Pardiso(Direct):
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

    def factorise(self, shift: complex) -> Factors:
        matrix = shifted(self.pencil, shift)
        if not np.iscomplexobj(matrix):
            return self._factorise(matrix, self.pencil.hermitian and matrix.diagonal().all())
        # pypardiso is real only. The transpose of the real form stands for the conjugate transpose.
        real = self._factorise(sp.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]), False)

        def solve(by: Callable[[np.ndarray], np.ndarray], sign: int, block: np.ndarray) -> np.ndarray:
            first, second = np.split(by(np.vstack([block.real, sign * block.imag])), 2)
            return first + sign * 1j * second

        return Factors(partial(solve, real.solve, 1), partial(solve, real.solve_transposed, -1))

    def _factorise(self, matrix: sp.sparray, symmetric: bool) -> Factors:
        matrix = sp.csr_matrix(sp.triu(matrix) if symmetric else matrix)
        matrix.sort_indices()
        kind, count = SYMMETRIC if symmetric else GENERAL, max(self.threads, threads.count())
        solver = copy.copy(_blank_solver(self._wrapper))
        solver.pt, solver.iparm = np.zeros_like(solver.pt), np.zeros_like(solver.iparm)
        solver.set_matrix_type(kind)
        solver.libmkl.pardisoinit(solver.pt.ctypes, ctypes.byref(ctypes.c_int32(kind)), solver.iparm.ctypes)
        solver.iparm[[ORDERING, REPEATABLE_THREADS]] = SERIAL_METIS, count

        def solve(given: sp.spmatrix, block: np.ndarray) -> np.ndarray:
            with self._calling(solver.libmkl, count):
                return np.asarray(solver.solve(given, np.asfortranarray(block))).reshape(block.shape)

        weakref.finalize(solve, solver.free_memory, everything=True)
        with self._calling(solver.libmkl, count):
            solver.factorize(matrix)
        return Factors(partial(solve, matrix), partial(solve, matrix if symmetric else matrix.T))

    @contextmanager
    def _calling(self, mkl: ctypes.CDLL, count: int) -> Iterator[None]:
        """MKL is a BLAS, and so is held to one thread during a solve; a thread's own setting overrides that."""
        before = mkl.MKL_Set_Num_Threads_Local(count)
        try:
            yield
        except ValueError as error:  # an empty row
            raise SingularShift(str(error)) from None
        except self._wrapper.PyPardisoError as error:
            if error.value in SINGULAR:
                raise SingularShift(str(error)) from None
            if error.value in OUT_OF_MEMORY:
                raise MemoryError("PARDISO has run out of memory") from None
            cause = "its 32-bit indices overflow" if error.value == OVERFLOW else f"error {error.value}"
            raise InputError(f"PARDISO fails on {self.pencil.names[0]}: {cause}; try another linear_solver") from None
        finally:
            mkl.MKL_Set_Num_Threads_Local(before)
