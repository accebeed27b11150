"""Sparse LU factorisation by SciPy's SuperLU."""

from __future__ import annotations

import ctypes
import threading
import weakref
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from qlbig.errors import InputError
from qlbig.linsolve.base import Costs, Direct, Factors, SingularShift, shifted
from qlbig.linsolve.structure import structure_of
from qlbig.matrices.pencil import Pencil

# Pivots stay on the diagonal unless they are this small, which keeps the symmetric ordering's fill.
PIVOT_THRESHOLD = 0.01
# Freeing takes a moment; only a factorisation that was interrupted, and is still running, takes longer.
RELEASE_SECONDS = 2.0
# SuperLU counts in 32 bits, and starts by reserving thirty times the matrix's entries.
MOST_FILL = 2**31 - 1
MOST_ENTRIES = MOST_FILL // 30
# Without relax=1 the relaxed supernodes of an irregular mesh make this ordering thirty times as slow.
SYMMETRIC_ORDERING = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": PIVOT_THRESHOLD,
    "relax": 1,
    "panel_size": 8,
    "options": {"SymmetricMode": True},
}


class SuperLU(Direct):
    name = "superlu"

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil)
        self._structure = structure_of(pencil)
        self._fills: list[int] = []
        self.too_large = self._structure.entries > MOST_ENTRIES

    def costs(self) -> Costs:
        fill, size = max(self._fills, default=self._structure.fill), self._structure.size
        words = 1 if self.pencil.real else 2
        return Costs(
            setup=words**1.5 * (55 * fill + 0.3 * fill**2 / size + 300 * size) + 3e5,
            column=words * (1.4 * fill + 30 * size),
            kept=int((8 * words + 2.5) * fill + 50 * size),
            passing=words * (200 * size + 30 * self._structure.entries),
        )

    def factorise(self, shift: complex) -> Factors:
        factors = self._factors(shift)
        return Factors(factors.solve, partial(factors.solve, transpose="T"))

    def triangles(self, shift: complex) -> tuple[sp.csc_array, sp.csc_array, np.ndarray, np.ndarray]:
        """L, U, and the places that the shifted matrix's rows and columns have in L U."""
        return self._factors(shift).triangles()

    def _factors(self, shift: complex) -> _Factors:
        matrix = sp.csc_array(shifted(self.pencil, shift))
        if matrix.nnz > MOST_ENTRIES:
            raise self._beyond_indices(f"has {matrix.nnz:,} entries, and SuperLU takes {MOST_ENTRIES:,}")
        ordering = SYMMETRIC_ORDERING if self._structure.symmetric and _has_pivots(matrix) else {}
        try:
            factors = _Factors(matrix, ordering)
        except (RuntimeError, MemoryError) as error:
            if "singular" in str(error):
                raise SingularShift(str(error)) from None
            if self._structure.fill > MOST_FILL:
                raise self._beyond_indices(f"fills in more than the {MOST_FILL:,} entries that SuperLU holds") from None
            raise MemoryError(str(error)) from None
        self._fills.append(factors.fill)
        return factors

    def _beyond_indices(self, cause: str) -> InputError:
        return InputError(
            f"the shifted {self.pencil.names[0]} {cause} at most, as its indices have 32 bits; "
            "use linear_solver='rslab' or 'amg'"
        )


class _Factors:
    """SciPy frees SuperLU's memory only in the thread that allocated it, so the factors get a thread of their own."""

    def __init__(self, matrix: sp.csc_array, ordering: dict) -> None:
        self._held: list = []  # the factors or the error, then the thread's state
        ready, released = threading.Event(), threading.Event()
        owner = threading.Thread(target=_own, args=([matrix], ordering, self._held, ready, released), daemon=True)
        weakref.finalize(self, _release, owner, released)
        owner.start()
        ready.wait()
        if isinstance(self._held[0], Exception):
            raise self._held.pop(0)
        self.fill: int = self._held[0].nnz

    def solve(self, block: np.ndarray, transpose: str = "N") -> np.ndarray:
        return self._held[0].solve(block, transpose)

    def triangles(self) -> tuple[sp.csc_array, sp.csc_array, np.ndarray, np.ndarray]:
        """The permutations are copied, or they would keep the factors alive beyond their thread."""
        factors = self._held[0]
        return sp.csc_array(factors.L), sp.csc_array(factors.U), factors.perm_r.copy(), factors.perm_c.copy()


def _own(
    matrix: list[sp.csc_array], ordering: dict, held: list, ready: threading.Event, released: threading.Event
) -> None:
    """The matrix comes in a list so that it need not outlive the factorisation."""
    try:
        held.append(splu(matrix.pop(), **ordering))
    except Exception as error:
        held.append(error)
    held.append(_thread_state())
    ready.set()
    released.wait()
    held.clear()


def _thread_state() -> object:
    """SciPy's record of the allocations lives here, and sets a stray TypeError if a fork destroys it while in use."""
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))()
    return ctypes.cast(address, ctypes.py_object).value


def _release(owner: threading.Thread, released: threading.Event) -> None:
    released.set()
    if owner.is_alive() and owner is not threading.current_thread():
        owner.join(RELEASE_SECONDS)


def _has_pivots(matrix: sp.csc_array) -> bool:
    """Whether nearly all of the diagonal is large enough to be used; row swaps would ruin the symmetric ordering."""
    if not np.diff(matrix.indptr).all():
        return False
    largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    return bool(np.mean(np.abs(matrix.diagonal()) >= PIVOT_THRESHOLD * largest) > 0.99)
