"""A low-rank matrix shared evenly among its columns.

Rounding errors in the columns add in quadrature, so a few dominant columns make those of every later product larger
than they need be. The transform takes only sums, differences and powers of two.
"""

import numpy as np

from qlbig.lowrank import LowRank
from qlbig.runtime.types import Block

# Each column is shared among 2⁴, which takes its rounding errors down fourfold.
STAGES = 4


def spread(X: LowRank) -> LowRank:
    """The same matrix, for a square core."""
    scales = np.ldexp(1.0, np.frexp(np.abs(X.core).max(axis=1))[1] // 2)
    core = _hadamard(_hadamard(X.core / scales / scales[:, None]).T).T / 4**STAGES
    left = _hadamard(X.left * scales)
    return LowRank(left, left if X.right is X.left else _hadamard(X.right * scales), core, layout=X.layout)


def _hadamard(block: Block) -> Block:
    """Neighbouring columns tend to be alike in size, so each is mixed with distant ones."""
    width = block.shape[1] + -block.shape[1] % 2**STAGES
    padded = np.zeros((width, len(block)), block.dtype)
    padded[: block.shape[1]] = block.T
    for stage in range(STAGES):
        for first, second in padded.reshape(2**stage, 2, width // 2 ** (stage + 1), len(block)):
            for upper, lower in zip(first, second, strict=True):  # a column at a time stays in the cache
                upper[:], lower[:] = upper + lower, upper - lower
    return padded.T
