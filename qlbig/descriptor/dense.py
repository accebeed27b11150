"""The dense method on the finite subspaces, whose dimensions can be far below the numbers of rows.

Columns of P_r are a basis V, and as many rows of (A V, E V) are a regular pencil with the finite eigenvalues. For a
model of index 1 that is the Schur complement in the model's own states, so their scales are not mixed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from qlbig.descriptor.projected import ProjectedEquation, finite_shape
from qlbig.descriptor.splitting import Split
from qlbig.equation import Equation
from qlbig.functionals.base import Ansatz
from qlbig.functionals.oblique import ObliqueFrame
from qlbig.lowrank import LowRank
from qlbig.matrices.balancing import inverted, scaled, scaled_rows
from qlbig.matrices.factoring import as_factors
from qlbig.matrices.pencil import Pencil
from qlbig.matrices.sketch import Sketch
from qlbig.options import Options
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block
from qlbig.spaces.base import Rotations, Space, Stop, require_in_range
from qlbig.spaces.certificate import Certifier
from qlbig.spaces.dense import DenseSpace
from qlbig.spaces.images import Images, both, residual_image
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spaces.sources import stack_sources

# A basis, its products, and the copies that finding it and factorising it make, for the mean of the two sides.
BASIS_COPIES = 4


def basis_bytes(equation: Equation) -> int:
    """The memory that this space needs beyond the dense method's own."""
    entries = int(np.dot(equation.shape, finite_shape(equation))) if isinstance(equation, ProjectedEquation) else 0
    return BASIS_COPIES * equation.dtype.itemsize * entries


def finite_coordinates(pencil: Pencil, split: Split) -> tuple[Block, np.ndarray]:
    """The basis V, and the rows of (A V, E V) that make a regular pencil."""
    size = pencil.rows.total
    probes = np.random.default_rng(0).standard_normal((size, split.finite))
    basis = split.right(1.0 * (np.arange(size)[:, None] == _independent_rows(split.T.left(probes))))
    return basis, _paired_rows(pencil.apply_mass(basis))


class FiniteSide:
    """The basis V of one balanced pencil, and its chosen rows.

    Attributes:
        cancellation: How much larger the terms of those rows of A V are than their sums.
    """

    def __init__(self, pencil: Pencil, split: Split | None, stream: int) -> None:
        size, self._pencil, self._sketch = pencil.rows.total, pencil, Sketch(pencil.rows, stream)
        if split:
            self.basis, self._rows = finite_coordinates(pencil, split.in_units_of(pencil))
        else:
            self.basis, self._rows = np.eye(size), np.arange(size)
        weighed = pencil.apply_mass(self.basis)
        self._matrix, self._mass = self._shortened(pencil.apply(self.basis)), self._shortened(weighed)
        terms = norm(abs(pencil.without_update.matrix[self._rows]) @ np.abs(self.basis)) if split else 0.0
        self.cancellation = max(terms / (norm(self._matrix[0]) or 1), 1)

    def images(self, data: Block) -> tuple[Images, Images]:
        """A V, E V and the data in the chosen rows, and their sketches in the caller's units."""
        chosen, sketched = (
            Images(*parts) for parts in zip(self._matrix, self._mass, self._shortened(data), strict=True)
        )
        return chosen, sketched

    def _shortened(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        return block[self._rows], self._sketch(scaled_rows(block, inverted(self._pencil.row_scales)))


class FiniteSpace(Space):
    """X = V Y Wᵀ, where Y solves the regular equation of the chosen rows.

    Attributes:
        given: The pencils as the equation has them.
    """

    method = "dense"

    def __init__(self, equation: ProjectedEquation) -> None:
        self._operator = operator = SylvesterOperator(equation, Options())
        self.pencils, self.given = operator.pencils, [pencil.original for pencil in operator.pencils]
        self._sides = [
            FiniteSide(pencil, equation.splits[index], index) for index, pencil in enumerate(operator.distinct)
        ]
        right = self._sides[1].basis if len(self._sides) == 2 else None
        self._frame = ObliqueFrame(self._sides[0].basis, right, operator.layout, operator.scales, unitary=False)
        self._dense = DenseSpace(self._reduced(equation))
        self.eigenvalue_scale = self._dense.eigenvalue_scale

    def pose(self, equation: Equation) -> None:
        """Keep the bases and the Schur forms for other data."""
        self._frame.forget()
        self._dense.pose(self._reduced(equation))

    @property
    def dimension(self) -> int:
        return self._dense.dimension

    def advance(self, target: float) -> Stop | None:
        return self._dense.advance(target)

    def ansatz(self, perturbed: bool = False) -> Ansatz:
        def expanded(small: Ansatz) -> Ansatz:
            return self._sources.ansatz(self._frame, [small.M, *small.N], small.residual)

        small, cancellation = self._dense.ansatz(perturbed), max(side.cancellation for side in self._sides)
        perturbations = tuple((cancellation * weight, expanded(other)) for weight, other in small.perturbations)
        return replace(expanded(small), perturbations=perturbations, doubts=small.doubts)

    def estimate(self, sigma: np.ndarray, core: np.ndarray | None = None) -> float:
        core = self._dense.ansatz().core(sigma) if core is None else core
        return norm(residual_image(*self._sketched, core, self._sources.core(sigma)))

    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
        return Certifier(self._operator, self._sources).of_factors(X, sigma)

    def suspect(self, stalled: bool) -> complex | None:
        return self._dense.suspect(stalled)

    def disregard(self, eigenvalue: complex) -> None:
        self._dense.disregard(eigenvalue)

    def _reduced(self, equation: Equation) -> Equation:
        """Take the equation's data, and return the regular equation for Y."""
        data, scales = (equation.D, *(C for _, C in equation.terms)), [pencil.row_scales for pencil in self.pencils]
        factored = [(as_factors(scaled(matrix, *scales)), 0.0) for matrix in data]
        self._sources = stack_sources(factored, self._operator.distinct)
        require_in_range(self._sources.given.norms)
        images = zip(*map(FiniteSide.images, self._sides, self._sources.stacks), strict=True)
        (left, right), self._sketched = (both(list(sides)) for sides in images)
        D, *negated = (left.data @ core @ right.data.T for core in self._sources.cores)
        # M and the Nᵢ do not depend on f, so any will do.
        f, names = ["trace(H @ X)"] * len(negated), {"H": np.zeros_like(D.T)}
        return Equation(
            left.matrix, right.matrix.T, [-C for C in negated] or None, D, f, (left.mass, right.mass.T), names
        )


def _independent_rows(block: Block) -> np.ndarray:
    """As many as it has columns, by partial pivoting, in their own order."""
    return np.flatnonzero(scipy.linalg.lu(block, p_indices=True, check_finite=False)[0] < block.shape[1])


def _paired_rows(mass: Block) -> np.ndarray:
    """Independent rows, ordered for the largest diagonal. Balancing would take rounding errors there for masses."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    rows = _independent_rows(mass)
    return rows[linear_sum_assignment(np.log(np.abs(mass[rows].T) + 1e-300), maximize=True)[1]]
