"""One multigrid hierarchy that serves every shift, and its V-cycle on lanes.

The coarse spaces come from the matrix alone. Each level also carries its mass, so a shift takes no preparation. The
cycle runs in single precision, which halves its memory traffic; the iteration around it decides the accuracy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qlbig.kernels import sparse
from qlbig.kernels.lanes import Lanes, lane_dots, new_lanes
from qlbig.kernels.shares import Shares
from qlbig.kernels.sparse import Diagonal, Entries
from qlbig.linsolve.coarsening import Coarsen, coarse_pencil
from qlbig.linsolve.levels import Level, Mass, in_single

# The coarsest level is inverted densely, once for each shift.
COARSEST = 100


@dataclass(frozen=True)
class Transfer:
    """Between a level and the next coarser one.

    Attributes:
        collect: Completes a restricted block, where other ranks hold a part of it.
    """

    prolongation: Entries
    restriction: Entries
    coarse_shares: Shares
    collect: Callable[[Lanes], None] | None = None

    @classmethod
    def of(cls, step: sp.csr_array, compiled: bool, collect: Callable[[Lanes], None] | None = None) -> Transfer:
        step = step.astype(np.float32)
        back = step.T.tocsr()
        return cls(Entries.of(step), Entries.of(back), Shares.of(back.indptr, compiled), collect)


@dataclass(frozen=True)
class Scales:
    """The divisors of a pencil. Coarsening wants a positive diagonal, and single precision a moderate one."""

    matrix: complex
    mass: float

    @classmethod
    def of(cls, matrix: sp.csr_array, mass: Mass) -> Scales:
        return cls(matrix.diagonal().mean() or 1.0, largest_entry(mass) or 1.0)

    def applied(self, matrix: sp.csr_array, mass: Mass) -> tuple[sp.csr_array, Mass]:
        """They share their indices with the given ones."""

        def divided(part: sp.csr_array, divisor: complex) -> sp.csr_array:
            return sp.csr_array((part.data / divisor, part.indices, part.indptr), part.shape)

        return divided(matrix, self.matrix), mass / self.mass if isinstance(mass, np.ndarray) else divided(
            mass, self.mass
        )

    def shifts(self, shifts: np.ndarray) -> Lanes:
        return in_single(shifts * self.mass / self.matrix)


class Hierarchy:
    """The levels, finest first, each but the last with its transfer.

    Attributes:
        coarsest: The matrix and the mass below the last transfer, as arrays; `None` if the last level is only swept.
    """

    def __init__(self, scales: Scales, compiled: bool) -> None:
        self.scales, self.compiled = scales, compiled
        self.levels: list[Level] = []
        self.transfers: list[Transfer] = []
        self.coarsest: tuple[np.ndarray, np.ndarray] | None = None

    def descend(self, matrix: sp.csr_array, mass: Mass, coarsen: Coarsen) -> None:
        """Add this pencil, which is scaled already, and all coarser ones."""
        while matrix.shape[0] > COARSEST:
            self.levels.append(Level(matrix, mass, Shares.of(matrix.indptr, self.compiled)))
            if (step := coarsen(matrix)) is None:
                return
            self.transfers.append(Transfer.of(step, self.compiled))
            matrix, mass = coarse_pencil(matrix, mass, step)
        self.coarsest = matrix.toarray(), np.diag(mass) if isinstance(mass, np.ndarray) else mass.toarray()

    def preconditioner(self, shifts: Lanes, scratch: Lanes) -> Cycle:
        return Cycle(self, self.scales.shifts(shifts), scratch)


class Cycle:
    """A V-cycle with a forward Gauss-Seidel sweep on the way down and a backward one on the way up.

    It inverts a multiple of matrix + shift · mass, roughly. `scratch` is a block that it overwrites.
    """

    def __init__(self, hierarchy: Hierarchy, shifts: Lanes, scratch: Lanes) -> None:
        self._hierarchy, self._shifts = hierarchy, shifts
        sizes = [(level.size, level.height) for level in hierarchy.levels]
        if hierarchy.coarsest:
            matrix, mass = hierarchy.coarsest
            sizes.append(matrix.shape)
            distinct, lanes = np.unique(shifts[0], return_inverse=True)
            self._inverses = in_single(np.array([_inverse(matrix + shift * mass) for shift in distinct]))[lanes]
        self._solutions = [new_lanes(height, scratch.shape[1], scratch.dtype) for _, height in sizes]
        self._targets = [new_lanes(size, scratch.shape[1], scratch.dtype) for size, _ in sizes[1:]]
        # Under MPI a gathered level may have more rows than this rank's part of the finest.
        largest = max(size for size, _ in sizes)
        self._scratch = scratch if largest <= len(scratch) else new_lanes(largest, scratch.shape[1], scratch.dtype)

    def __call__(self, target: Lanes, depth: int = 0) -> tuple[Lanes, np.ndarray]:
        """The solution, which holds until the next call, and this rank's part of targetᴴ solution."""
        hierarchy, shifts, x = self._hierarchy, self._shifts, self._solutions[depth]
        if depth == len(hierarchy.levels):
            x[:] = np.matmul(self._inverses, target[: len(x)].T[:, :, None])[:, :, 0].T
            return x, lane_dots(target[: len(x)], x)
        level = hierarchy.levels[depth]
        level.shares.run(sparse.sweep_down, level.lower, level.diagonal, shifts, target, x)
        if depth < len(hierarchy.transfers):
            transfer, coarse = hierarchy.transfers[depth], self._targets[depth]
            level.refresh(x)
            level.shares.run(sparse.leftover, level.upper, shifts, x, self._scratch)
            transfer.coarse_shares.run(sparse.multiply, transfer.restriction, self._scratch, coarse)
            if transfer.collect:
                transfer.collect(coarse)
            level.shares.run(sparse.add_product, transfer.prolongation, self(coarse, depth + 1)[0], x)
        level.refresh(x)
        return x, level.shares.sums(
            sparse.sweep_up, level.lower, level.upper, level.diagonal, shifts, target, x, like=x
        )[0]


class Pivots:
    """Jacobi's preconditioner, which needs no hierarchy."""

    def __init__(self, matrix: sp.csr_array, mass: Mass, shares: Shares) -> None:
        self.scales, self._shares = Scales.of(matrix, mass), shares
        pivots = matrix.diagonal() / self.scales.matrix
        masses: np.ndarray = mass if isinstance(mass, np.ndarray) else mass.diagonal()
        self._diagonal = Diagonal(in_single(np.where(pivots == 0, 1, pivots)), in_single(masses / self.scales.mass))

    def preconditioner(self, shifts: Lanes, scratch: Lanes) -> Callable[[Lanes], tuple[Lanes, np.ndarray]]:
        shifts, x = self.scales.shifts(shifts), new_lanes(len(scratch), scratch.shape[1], scratch.dtype)
        return lambda target: (x, self._shares.sums(sparse.divide, self._diagonal, shifts, target, x, like=x)[0])


def largest_entry(mass: Mass) -> float:
    return float(np.abs(mass if isinstance(mass, np.ndarray) else mass.data).max(initial=0))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Entries beyond single precision spoil the cycle, which the iteration around it then reports."""
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix)
