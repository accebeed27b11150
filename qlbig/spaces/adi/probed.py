"""An upper bound on the residual of a factored X of high rank, from its products with Gaussian vectors."""

from __future__ import annotations

import numpy as np

from qlbig.lowrank import LowRank, conjugate
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.rows import combine, product
from qlbig.spaces.sources import Sources

# Beyond this rank the probes take much less time than a QR factorisation.
PROBED_RANK = 256
# The mean square is raised by so many of its standard errors. A residual of rank 1 is the worst case: the bound fails
# once in 10,000 times, and overstates it by half. One of high rank is overstated by a few percent.
PROBES, STANDARD_ERRORS = 64, 7.0
# So many are held at a time.
BATCH = 16


def probed_residual(X: LowRank, sigma: np.ndarray, pencils: tuple[Pencil, Pencil], sources: Sources) -> float:
    """In the caller's units. It includes the rounding of X's products, which is more than that of its factors."""
    (left, right), stacks = (pencil.original for pencil in pencils), sources.given.stacks
    data = stacks[1] if len(stacks) == 2 else conjugate(stacks[0])
    transposed = right if right.real and right.hermitian else right.T
    generator = np.random.default_rng(right.rows.start)

    def image_sizes() -> np.ndarray:
        probes = generator.standard_normal((BATCH, right.rows.size)).T
        turned = np.vstack([transposed.apply_mass(probes).T, transposed.apply(probes).T]).T
        images = combine(X.left, product(X.core, right.rows.dot(X.right, turned)))
        misfits = left.apply(images[:, :BATCH])
        misfits += left.apply_mass(images[:, BATCH:])
        return left.rows.norms(misfits - combine(stacks[0], sources.core(sigma) @ right.rows.dot(data, probes)))

    sizes = np.concatenate([image_sizes() for _ in range(PROBES // BATCH)])
    squares = (sizes / (sizes.max() or 1)) ** 2
    bound = sizes.max() * np.sqrt(squares.mean() + STANDARD_ERRORS * squares.std() / np.sqrt(PROBES))
    return float(bound + sources.given.defects @ np.append(1, np.abs(sigma)))
