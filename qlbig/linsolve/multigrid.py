"""One pyamg hierarchy that serves every shift.

The coarse spaces come from the matrix alone. Each level also carries a lumped mass, so that a new shift only changes
diagonals. The cycle is made of SciPy's products, which release the GIL; pyamg's own smoothers hold it. It runs in
single precision, which halves its memory traffic; the iteration around it works in double and decides the accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qlbig.linsolve.stencil import Stencil
from qlbig.matrices.pencil import Pencil

# The coarsest level is inverted densely, once for each shift.
COARSEST = 100
# Where the entries off the diagonal add up to less than this share of it, smoothing alone solves a level.
DOMINANT = 0.6
# Two Jacobi sweeps, each row weighted by these over the sum of its magnitudes. That scaling keeps the eigenvalues below
# 1, and these are about the inverse roots of Chebyshev's polynomial for the upper three quarters of that range.
DAMPINGS = (1.15, 2.4)
# A row's sum counts as at least this many times its diagonal, so that no sweep overshoots where the diagonal dominates.
LEAST_SUM = 1.6
# Classical coarsening suits a matrix whose entries off the diagonal oppose its sign, all but this share of them.
AGREEING_SHARE = 0.1


@dataclass(frozen=True)
class Level:
    """The matrix and the lumped mass of one level, both divided by the hierarchy's scale, and the way down."""

    matrix: Stencil
    off_diagonal_sums: np.ndarray
    mass: np.ndarray
    prolongation: sp.csr_array
    restriction: sp.csr_array


class Hierarchy:
    """The levels for a pencil, finest first.

    Attributes:
        scale: The mean of the diagonal. pyamg wants a positive one, and single precision a moderate one.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.scale = pencil.matrix.diagonal().mean() or 1.0
        single = np.complex64 if np.iscomplexobj(pencil.matrix) else np.float32
        mass = (np.ones(pencil.rows.total) if pencil.mass is None else _lumped(pencil.mass)) / self.scale
        self.levels: list[Level] = []
        coarsened = _coarsened(pencil.matrix / self.scale)
        while coarsened:
            level = coarsened.pop(0)
            matrix = sp.csr_array(level.A)
            sums = (_row_magnitudes(matrix) - np.abs(matrix.diagonal())).astype(np.float32)
            transfers = [sp.csr_array(getattr(level, name, (0, 0)), dtype=single) for name in "PR"]
            self.levels.append(Level(Stencil(matrix, single), sums, mass, *transfers))
            if coarsened:
                mass = abs(transfers[1]) @ (mass * _row_magnitudes(transfers[0]))


class Cycle:
    """A V-cycle for matrix + shift · mass, with Jacobi sweeps before and after each coarse correction."""

    def __init__(self, hierarchy: Hierarchy, shift: complex) -> None:
        self._scale = hierarchy.scale
        self._stages: list[tuple[sp.sparray, list[np.ndarray], Level]] = []
        self._inverse: np.ndarray | None = None
        for level in hierarchy.levels:
            matrix = level.matrix.plus_diagonal(shift * level.mass)
            self._dtype = matrix.dtype
            if level.matrix.size <= COARSEST:
                self._inverse = np.linalg.pinv(matrix.toarray()).astype(matrix.dtype)
                break
            diagonal = (level.matrix.diagonal + shift * level.mass).astype(matrix.dtype)
            size = np.abs(diagonal)
            total = np.maximum(size + level.off_diagonal_sums, LEAST_SUM * size)
            weights = np.divide(np.sign(diagonal).conj(), total, out=np.zeros_like(diagonal), where=total > 0)
            self._stages.append((matrix, [damping * weights for damping in DAMPINGS], level))
            if np.all(level.off_diagonal_sums <= DOMINANT * size):
                break

    def __call__(self, target: np.ndarray) -> np.ndarray:
        return np.multiply(self._descend(target.astype(self._dtype), 0), 1 / self._scale, dtype=target.dtype)

    def _descend(self, target: np.ndarray, depth: int) -> np.ndarray:
        if self._inverse is not None and depth == len(self._stages):
            return self._inverse @ target
        matrix, sweeps, level = self._stages[depth]

        def residual() -> np.ndarray:
            product = matrix @ solution
            return np.subtract(target, product, out=product)

        def smooth(sweeps: list[np.ndarray]) -> None:
            for weights in sweeps:
                correction = residual()
                correction *= weights
                np.add(solution, correction, out=solution)

        solution = sweeps[0] * target
        smooth(sweeps[1:])
        if depth + 1 < len(self._stages) or self._inverse is not None:
            solution += level.prolongation @ self._descend(level.restriction @ residual(), depth + 1)
        smooth(sweeps[::-1])
        return solution


def _coarsened(matrix: sp.csr_array) -> list:
    """pyamg's levels for a matrix with a positive diagonal, which it may overwrite."""
    import pyamg  # slow to import, and small problems factorise

    settings = {"max_coarse": COARSEST, "max_levels": 30, "presmoother": None, "postsmoother": None}
    if _is_like_m_matrix(matrix):
        return pyamg.ruge_stuben_solver(matrix, interpolation="direct", **settings).levels
    # Local weights spare an estimate of the spectral radius, which would draw on NumPy's global random state.
    smooth = ("jacobi", {"weighting": "local"})
    return pyamg.smoothed_aggregation_solver(matrix, smooth=smooth, improve_candidates=None, **settings).levels


def _is_like_m_matrix(matrix: sp.csr_array) -> bool:
    if np.iscomplexobj(matrix):
        return False
    diagonal = matrix.diagonal()
    opposing = -matrix.data[matrix.data < 0].sum()
    agreeing = matrix.data.sum() + opposing - diagonal.sum()
    return bool(np.all(diagonal > 0) and agreeing <= AGREEING_SHARE * opposing)


def _row_magnitudes(matrix: sp.csr_array) -> np.ndarray:
    magnitudes = sp.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    return magnitudes @ np.ones(matrix.shape[1], magnitudes.dtype)


def _lumped(mass: sp.csr_array) -> np.ndarray:
    diagonal = mass.diagonal()
    return _row_magnitudes(mass) * np.where(diagonal == 0, 1, np.sign(diagonal))
