"""trace(H L⁻¹(D)) by the cheapest way that is open."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qlbig.implicit.adi import Adi
from qlbig.implicit.sampling import Map
from qlbig.implicit.source import Source
from qlbig.linsolve.base import SingularShift
from qlbig.lowrank import LowRank
from qlbig.matrices.balancing import Scales, inverted, scaled_rows
from qlbig.matrices.pencil import SAME_TO_ROUNDING, multiply
from qlbig.runtime.rows import Rows, chunks, norm
from qlbig.runtime.types import Block, Matrix
from qlbig.trace.operators import column_products, uniform

# Factors are multiplied this many columns at a time, so that no second copy of them is held.
COLUMNS = 16


@dataclass(frozen=True)
class Traced:
    """A known number, plus the trace of `operator` if there is one."""

    known: complex = 0.0
    operator: Map | None = None

    def forms(self, block: Block) -> np.ndarray:
        """zᵀ operator z for each column z."""
        if self.operator is None:
            return np.zeros(block.shape[1])
        return column_products(Rows(len(block)), block, self.operator(block))


def traced(H: Matrix | None, adi: Adi, source: Source) -> Traced:
    """Exact where H or the source has low rank. For B = A and H = E, the paper's §2 gives trace(A⁻¹ source) / 2."""
    if (factors := source.low_rank) is not None and not factors.rank:
        return Traced()
    if isinstance(H, LowRank):
        return Traced(_on_factors(lambda block: adi.product(source, block), H))
    if (ratio := _shortcut(H, adi)) is not None:
        if factors is not None:
            return Traced(ratio / 2 * _on_factors(adi.inverse, factors))
        return _balanced(lambda block: ratio / 2 * adi.inverse(source @ block), adi.left.scales[1])
    weight = Source(
        adi.shape[::-1], ((1.0, sp.eye_array(adi.left.pencil.rows.total, format="csr") if H is None else H),)
    )
    if factors is not None:
        return Traced(_on_factors(lambda block: adi.adjoint.product(weight, block), factors))
    return _balanced(lambda block: weight @ adi.product(source, block), inverted(adi.right.scales[0]))


def _balanced(apply: Map, scales: Scales) -> Traced:
    """S⁻¹ G S has G's trace. In odd units, G's huge entries off the diagonal would make the variance."""
    return Traced(operator=lambda block: scaled_rows(apply(scaled_rows(block, scales)), inverted(scales)))


def _on_factors(apply: Map, matrix: LowRank) -> complex:
    """trace(G · matrix), for the operator G."""
    pieces = chunks(slice(0, matrix.left.shape[1]), COLUMNS)
    parts = (np.sum((matrix.core[piece] @ matrix.right.T) * apply(matrix.left[:, piece]).T) for piece in pieces)
    return np.asarray(sum(parts, 0.0)).item()


def _shortcut(H: Matrix | None, adi: Adi) -> complex | None:
    """H / E, if B = A, F = E, H is a multiple of E, and A has an inverse."""
    if adi.left != adi.right or not adi.steps:
        return None
    probe = uniform(Rows(adi.left.pencil.rows.total), 1)
    image, mass = probe if H is None else multiply(H, probe), adi.left.pencil.apply_mass(probe)
    largest = np.argmax(np.abs(mass))
    ratio = (image[largest] / mass[largest]).item()
    if norm(image - ratio * mass) <= SAME_TO_ROUNDING * norm(image):
        with suppress(SingularShift):
            adi.left.prepare([0.0])
            return ratio
    return None
