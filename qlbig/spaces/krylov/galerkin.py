"""The projected equation: M and N from Vᴴ R conj(W) = 0, and their residuals from the sketches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlbig.matrices.small import is_hermitian
from qlbig.matrices.sylvester import SmallPencil, SmallSylvester
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm
from qlbig.spaces.images import both, residual_image
from qlbig.spaces.krylov.side import Side
from qlbig.spaces.sources import Sources


@dataclass(frozen=True)
class Galerkin:
    """The solution in the leading `sizes` columns of the bases.

    Attributes:
        cores: Those of M, N₁, N₂, …
        misfits: Their sketched residuals.
        residual: The largest of these, each relative to its source.
        floor: The size that rounding alone gives such a residual.
    """

    sizes: tuple[int, int]
    operator: SmallSylvester
    cores: tuple[np.ndarray, ...]
    misfits: tuple[np.ndarray, ...]
    residual: float
    floor: float

    def padded(self, sizes: tuple[int, int]) -> list[np.ndarray]:
        """The cores in longer bases."""
        if sizes == self.sizes:
            return list(self.cores)
        return [np.pad(core, [(0, sizes[0] - self.sizes[0]), (0, sizes[1] - self.sizes[1])]) for core in self.cores]


def projected_operator(sides: list[Side], sizes: tuple[int, int]) -> SmallSylvester:
    """Raises `LinAlgError` where a projected mass is singular."""
    pencils = [
        SmallPencil(
            side.projected.matrix[:size, :size],
            None if side.pencil.mass is None else side.projected.mass[:size, :size],
            side.pencil.hermitian,
        )
        for side, size in zip(sides, sizes, strict=False)
    ]
    return SmallSylvester(pencils[0], pencils[1] if len(pencils) == 2 else None, diagonalise=True)


def solve_projected(sides: list[Side], sources: Sources, operator: SmallSylvester, scale: float) -> Galerkin:
    """`scale` is the norm of the large operator."""
    sizes = len(operator.left.matrix), len(operator.right.matrix)
    left, right = both([side.projected for side in sides])
    sketches = both([side.sketched.leading(size) for side, size in zip(sides, sizes, strict=False)])
    cores, misfits = [], []
    for source in sources.cores:
        core = operator.solve(left.data[: sizes[0]] @ source @ right.data[: sizes[1]].T)
        if len(sides) == 1 and is_hermitian(source):
            core = (core + core.conj().T) / 2
        cores.append(core)
        misfits.append(residual_image(*sketches, core, source))
    weights = np.divide(1, sources.norms, out=np.zeros(len(cores)), where=sources.norms > 0)
    residual = max(weights * [norm(misfit) for misfit in misfits])
    floor = EPSILON * scale * max(weights * [norm(core) for core in cores])
    return Galerkin(sizes, operator, tuple(cores), tuple(misfits), float(residual), float(floor))
