"""X's residual and error, from Gaussian probes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qlbig.implicit.adi import Adi
from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.implicit.sampling import Map
from qlbig.implicit.sparsify import CONFIDENCE, TESTS
from qlbig.runtime.rows import chunks, norm
from qlbig.runtime.types import Block

# A product's intermediate blocks are held for this many probes at a time.
COLUMNS = 4


@dataclass(frozen=True)
class Gauge:
    """Frobenius norms of operators with `size` columns. Gaussian probes, unlike signs, miss no direction."""

    size: int
    seed: int

    def norms(self, *operators: Map) -> np.ndarray:
        """Estimates; `CONFIDENCE` times each is an upper bound, except once in a thousand times."""
        generator, sizes = np.random.default_rng([self.seed, TESTS]), []
        for columns in chunks(slice(0, TESTS), COLUMNS):
            block = generator.standard_normal((columns.stop - columns.start, self.size)).T
            sizes.append([norm(apply(block)) for apply in operators])
        return np.hypot.reduce(sizes, axis=0) / math.sqrt(TESTS)

    def residual(self, X: ImplicitMatrix) -> float:
        """A bound on ‖A X F + E X B − source‖, from products with X as the caller will get them."""
        left, right = X.adi.left.pencil, X.adi.right.pencil

        def apply(block: Block) -> Block:
            return left.apply(X @ right.apply_mass(block)) + left.apply_mass(X @ right.apply(block)) - X.source @ block

        return CONFIDENCE * float(self.norms(apply)[0])

    def distance(self, X: ImplicitMatrix, finer: Adi) -> tuple[float, float]:
        """A bound on how far X moves with finer steps, and an estimate of ‖X‖."""
        images: list[Block] = []

        def difference(block: Block) -> Block:
            images.append(X @ block)
            return finer.product(X.source, block) - images[0]

        moved, size = self.norms(difference, lambda block: images.pop())
        return CONFIDENCE * float(moved), float(size)
