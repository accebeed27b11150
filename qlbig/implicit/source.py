"""The right-hand side of a Sylvester equation: a combination of C and D, such as D − σ C."""

from __future__ import annotations

import functools
import math
import operator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from qlbig.errors import InputError
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import is_complex
from qlbig.matrices.pencil import has_adjoint, multiply, transposed
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block, Matrix

# The norm of an operator is probed with this many vectors. At worst, for rank one, the estimate exceeds the
# norm by the second figure once in a thousand times.
NORM_PROBES, NORM_EXCESS = 64, 1.28


@dataclass(frozen=True)
class Source:
    """Σ weightⱼ · matrixⱼ. The matrices are the equation's own, not copies."""

    shape: tuple[int, int]
    terms: tuple[tuple[complex, Matrix], ...] = ()

    @property
    def real(self) -> bool:
        return not any(weight.imag or is_complex(matrix) for weight, matrix in self.terms)

    @property
    def borrowed(self) -> bool:
        """Whether it holds an operator of the caller's, which has no entries and may not be safe in threads."""
        return any(isinstance(matrix, LinearOperator) for _, matrix in self.terms)

    @property
    def transposable(self) -> bool:
        return all(has_adjoint(matrix) for _, matrix in self.terms)

    @property
    def T(self) -> Source:
        return Source(self.shape[::-1], tuple((weight, transposed(part, "C or D")) for weight, part in self.terms))

    @functools.cached_property
    def parts(self) -> list[tuple[complex, Matrix]]:
        """The same sum with the sparse terms added up, and the low-rank ones too."""
        parts = [term for term in self.terms if term[0]]
        for kind in (sp.sparray, LowRank):
            alike = [(weight, matrix) for weight, matrix in parts if isinstance(matrix, kind)]
            if len(alike) > 1:
                total = functools.reduce(operator.add, (matrix * weight for weight, matrix in alike))
                parts = [(1.0, total), *(term for term in parts if not isinstance(term[1], kind))]
        return parts

    @property
    def low_rank(self) -> LowRank | None:
        """The sum in factors, if that is how it is given."""
        match self.parts:
            case []:
                return LowRank(np.zeros((self.shape[0], 0)), np.zeros((self.shape[1], 0)))
            case [(weight, LowRank() as matrix)]:
                return matrix * weight
        return None

    def norm(self) -> float:
        """The Frobenius norm; a lower confidence bound where the entries are not in one place."""
        if (factors := self.low_rank) is not None:
            return factors.norm()
        (weight, matrix), *others = self.parts
        if not others and not self.borrowed:
            return abs(weight) * norm(np.asarray(matrix.data if isinstance(matrix, sp.sparray) else matrix))
        generator = np.random.default_rng(0)
        sizes = [norm(self @ generator.standard_normal((self.shape[1], 1))) for _ in range(NORM_PROBES)]
        return norm(np.array(sizes)) / math.sqrt(NORM_PROBES) / NORM_EXCESS

    def __matmul__(self, block: Block) -> Block:
        total = np.zeros((self.shape[0], block.shape[1]), order="F") if not self.parts else None
        for weight, matrix in self.parts:
            product = multiply(matrix, block) if weight == 1 else weight * multiply(matrix, block)
            if isinstance(matrix, LinearOperator) and not np.isfinite(product).all():
                raise InputError("a product with C or D has NaN or infinity; every entry must be finite")
            total = product if total is None else total + product
        return np.asarray(total)

    def __add__(self, other: Source) -> Source:
        return Source(self.shape, self.terms + other.terms)

    def __mul__(self, factor: complex) -> Source:
        return Source(self.shape, tuple((factor * weight, matrix) for weight, matrix in self.terms))
