"""One multigrid hierarchy that serves every shift.

The coarse spaces come from the matrix alone. Each level also carries its mass, so that a new shift only takes a sum.
The cycle is made of SciPy's products, which release the GIL; pyamg's own smoothers hold it. It runs in single
precision, which halves its memory traffic; the iteration around it works in double and decides the accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qlbig.linsolve.coarsening import Coarsen, coarse_mass, galerkin
from qlbig.linsolve.stencil import Stencil

# The coarsest level is inverted densely, once for each shift.
COARSEST = 100
# Where the entries off the diagonal add up to less than this share of it, smoothing alone solves a level.
DOMINANT = 0.6
# Two Jacobi sweeps, each row weighted by these over the sum of its magnitudes. That scaling keeps the eigenvalues below
# 1, and these are about the inverse roots of Chebyshev's polynomial for the upper three quarters of that range.
DAMPINGS = (1.15, 2.4)
# A row's sum counts as at least this many times its diagonal, so that no sweep overshoots where the diagonal dominates.
LEAST_SUM = 1.6


@dataclass(frozen=True)
class Level:
    """One level's pencil, divided by the hierarchy's scale, and the way up from the next one."""

    pencil: Stencil
    prolongation: sp.csr_array


class Hierarchy:
    """The levels for a matrix and its mass, finest first.

    Attributes:
        scale: The mean of the diagonal. Coarsening wants a positive one, and single precision a moderate one.
        mass_scale: The same for the mass.
    """

    def __init__(self, matrix: sp.csr_array, mass: sp.csr_array | np.ndarray, coarsen: Coarsen) -> None:
        self.scale = matrix.diagonal().mean() or 1.0
        self.mass_scale = float(np.abs(mass if isinstance(mass, np.ndarray) else mass.data).max(initial=0)) or 1.0
        self.levels = levels_of(matrix / self.scale, mass / self.mass_scale, coarsen)

    def everywhere(self, holds: np.ndarray) -> bool:
        """Whether this holds in every row of a level, those of other ranks included."""
        return bool(holds.all())


def levels_of(matrix: sp.csr_array, mass: sp.csr_array | np.ndarray, coarsen: Coarsen) -> list[Level]:
    levels = []
    while matrix.shape[0] > COARSEST and (step := coarsen(matrix)) is not None:
        levels.append(Level(Stencil(matrix, mass, np.float32), step.astype(np.float32)))
        matrix, mass = galerkin(matrix, step), coarse_mass(mass, step)
    return [*levels, Level(Stencil(matrix, mass, np.float32), sp.csr_array((0, 0)))]


class Cycle:
    """A V-cycle for matrix + shift · mass, with Jacobi sweeps before and after each coarse correction."""

    def __init__(self, hierarchy: Hierarchy, shift: complex) -> None:
        self._scale = hierarchy.scale
        self._stages: list[tuple[sp.sparray, list[np.ndarray], sp.sparray, sp.sparray]] = []
        self._inverse: np.ndarray | None = None
        for level in hierarchy.levels:
            matrix = level.pencil.shifted(shift * hierarchy.mass_scale / hierarchy.scale)
            self._dtype = matrix.dtype
            if level.pencil.size <= COARSEST:
                # Entries beyond single precision spoil the cycle, which the iteration around it then reports.
                self._inverse = np.linalg.pinv(np.nan_to_num(matrix.toarray(), posinf=0, neginf=0)).astype(matrix.dtype)
                break
            diagonal, sums = level.pencil.magnitudes(matrix)
            size = np.abs(diagonal)
            total = np.maximum(size + sums, LEAST_SUM * size)
            weights = np.divide(np.sign(diagonal).conj(), total, out=np.zeros_like(diagonal), where=total > 0)
            self._stages.append(
                (matrix, [damping * weights for damping in DAMPINGS], level.prolongation, level.prolongation.T)
            )
            if hierarchy.everywhere(sums <= DOMINANT * size):
                break

    def __call__(self, target: np.ndarray) -> np.ndarray:
        return np.multiply(self._descend(target.astype(self._dtype), 0), 1 / self._scale, dtype=target.dtype)

    def _descend(self, target: np.ndarray, depth: int) -> np.ndarray:
        if self._inverse is not None and depth == len(self._stages):
            return self._inverse @ target
        matrix, sweeps, prolongation, restriction = self._stages[depth]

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
            solution += prolongation @ self._descend(restriction @ residual(), depth + 1)
        smooth(sweeps[::-1])
        return solution
