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
from qlbig.matrices.pencil import SAME_TO_ROUNDING
from qlbig.runtime.arrays import is_sparse
from qlbig.runtime.rows import Rows, chunks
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
    weight = Source(adi.shape[::-1], ((1.0, sp.eye_array(adi.shape[0], format="csr") if H is None else H),))
    if inverse := inverse_product(adi.adjoint, weight):
        if factors is not None:
            return Traced(_on_factors(inverse, factors))
        return _balanced(lambda block: inverse(source @ block), adi.left.scales[1])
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


def multiple_of_inverse(adi: Adi, source: Source) -> complex | None:
    """c, if L⁻¹(source) = c A⁻¹. That is so where B = A, F = E, and the source is 2 c E."""
    pencil = adi.left.pencil
    if not adi.steps or pencil.distance(adi.right.pencil, conjugated=False) > SAME_TO_ROUNDING:
        return None
    probe = scaled_rows(uniform(Rows(pencil.rows.total), 1), adi.left.scales[1])
    image, mass = source @ probe, pencil.apply_mass(probe)
    largest = np.argmax(np.abs(mass))
    ratio = (image[largest] / mass[largest]).item()
    # Row by row, lest a row in large units hide the others.
    terms = abs(pencil.mass) @ np.abs(probe) if is_sparse(pencil.mass) else np.abs(mass)
    return ratio / 2 if np.all(np.abs(image - ratio * mass) <= SAME_TO_ROUNDING * abs(ratio) * terms) else None


def inverse_product(adi: Adi, source: Source) -> Map | None:
    """Products with L⁻¹(source) by one solve each, if it is a multiple of A⁻¹."""
    if (factor := multiple_of_inverse(adi, source)) is not None:
        with suppress(SingularShift):
            adi.left.prepare([0.0])
            return lambda block: factor * adi.inverse(block)
    return None
