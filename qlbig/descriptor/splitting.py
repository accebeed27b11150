"""The spectral projectors of a pencil, from the expansion of its resolvent at infinity.

In (A + s E)⁻¹ = … + s G₁ + G₀ + E⁻ / s + …, the coefficient E⁻ inverts E on the finite eigenvalues and vanishes on the
infinite ones. So P_r = E⁻ E and P_l = E E⁻. With z = 1 / s each coefficient takes a few solves with one matrix.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from qlbig.descriptor.dependence import Inverse
from qlbig.descriptor.pairing import row_pairing
from qlbig.descriptor.reduction import Reduction
from qlbig.descriptor.series import Series
from qlbig.errors import InputError
from qlbig.linsolve.base import Factors
from qlbig.linsolve.probing import InverseIteration
from qlbig.lowrank import conjugate
from qlbig.matrices.pencil import Pencil, multiply
from qlbig.runtime import threads
from qlbig.runtime.types import Block

# The noise is made large enough to decide ranks by. This share of it is still more than rounding leaves.
NOISE_SHARE = 0.25
# From this size on an iteration is tried before a factorisation. A mesh's mass matrix needs a few dozen steps.
LARGE, MASS_STEPS, MASS_DIRECTIONS = 1000, 120, 4


def split_pencil(pencil: Pencil) -> Split | None:
    """The projectors onto the finite eigenvalues; `None` where all eigenvalues are finite.

    Raises:
        SingularEquationError: The pencil is singular.
        InputError: Its finite and infinite eigenvalues cannot be told apart, or its entries are not at hand.
    """
    if pencil.mass is None:
        return None
    if pencil.rows.split:
        raise InputError("descriptor=True does not work under MPI; solve this equation in one process")
    if not pencil.without_update.sparse:
        raise InputError("descriptor=True needs the entries of {} and {}, not a LinearOperator".format(*pencil.names))
    if _is_plainly_invertible(pencil):
        return None
    whole = _bordered(pencil)
    pairing = row_pairing(whole)
    found = Reduction(whole, pairing)
    if found.finite == pencil.rows.total:
        return None
    series = Series.of(whole.mass), found.left, found.middle, found.noise, found.right
    return Split(found.finite, *series, found.factors, None if pencil.update else pairing)


def _bordered(pencil: Pencil) -> Pencil:
    """A sparse pencil whose resolvent has this one's as its leading block: A + U Vᵀ becomes [[A, U], [Vᵀ, −I]]."""
    base, update = pencil.without_update, pencil.update
    if update is None:
        return base
    identity = sp.eye_array(update.right.shape[1])
    matrix = sp.block_array([[base.matrix, update.left @ update.core], [update.right.T, -identity]], format="csr")
    return Pencil(matrix, _padded(base.mass, matrix.shape[0]), pencil.names)


def _padded(matrix: sp.csr_array, size: int) -> sp.csr_array:
    padded = sp.csr_array(matrix, copy=True)
    padded.resize(size, size)
    return padded


@dataclass(frozen=True, eq=False)
class Split:
    """(E + z A)⁻¹ = columns · middle⁻¹ · rows, where `factors` are those of the constant term of `middle`.

    For a matrix with a term of low rank the series have a border, which blocks neither have nor get.

    Attributes:
        finite: The number of finite eigenvalues.
        noise: A sample of the errors of `middle`.
        pairing: The order and signs of the rows under which each stands beside its state, if not their own.
    """

    finite: int
    mass: Series
    rows: Series
    middle: Series
    noise: Series
    columns: Series
    factors: Factors
    pairing: sp.csr_array | None = None

    @cached_property
    def T(self) -> Split:
        """That of (Aᵀ, Eᵀ), whose P_l is this one's P_rᵀ and the other way round."""
        return Split(self.finite, self.mass.T, self.columns.T, self.middle.T, self.noise.T, self.rows.T, self.factors.T)

    @cached_property
    def blurred(self) -> Split:
        """With the errors added, to first order: it differs from this one as this one may from the truth."""
        errors = {power: NOISE_SHARE * self.noise.term(power).real for power in self.middle.terms}
        middle = Series(self.middle.size, {power: term + errors[power] for power, term in self.middle.terms.items()})

        def solve(inverse: Inverse, error: sp.csr_array, block: Block) -> Block:
            return inverse(block - multiply(error, inverse(block)))

        solves = (
            partial(solve, self.factors.solve, errors[0]),
            partial(solve, self.factors.solve_transposed, errors[0].T),
        )
        return replace(self, middle=middle, factors=Factors(*solves))

    def conj(self) -> Split:
        def conjugated(solve: Inverse) -> Inverse:
            return lambda block: conjugate(solve(conjugate(block)))

        series = self.mass.conj(), self.rows.conj(), self.middle.conj(), self.noise.conj(), self.columns.conj()
        factors = Factors(conjugated(self.factors.solve), conjugated(self.factors.solve_transposed))
        return Split(self.finite, *series, factors, self.pairing)

    def reordered(self) -> Split:
        """That of the pencil whose rows are multiplied by `pairing`."""
        pairing = Series.of(self.pairing)
        return replace(self, mass=pairing @ self.mass, rows=self.rows @ pairing.T, pairing=None)

    def in_units_of(self, balanced: Pencil) -> Split:
        if balanced.row_scales is None or balanced.state_scales is None:
            return self
        rows, states = (
            Series.of(sp.diags_array(np.append(1 / scales, np.ones(self.mass.size - len(scales)))))
            for scales in (balanced.row_scales, balanced.state_scales)
        )
        mass = Series.of(_padded(balanced.mass, self.mass.size))
        return replace(self, mass=mass, rows=self.rows @ rows, columns=states @ self.columns)

    def left(self, block: Block) -> Block:
        """P_l block."""
        return self._coefficients(self._mass_columns, self.rows, block, [0])[0]

    def right(self, block: Block) -> Block:
        """P_r block."""
        return self._coefficients(self.columns, self._rows_mass, block, [0])[0]

    def solve_mass(self, block: Block) -> Block:
        """E⁻ block."""
        return self._coefficients(self.columns, self.rows, block, [0])[0]

    def polynomial(self, block: Block) -> list[Block]:
        """G₀ block, G₁ block, …: the part of (A + s E)⁻¹ block that does not vanish at infinity."""
        lowest = min(self.columns.terms) + min(self.rows.terms)
        return self._coefficients(self.columns, self.rows, block, list(range(-1, lowest - 1, -1)))

    @cached_property
    def _mass_columns(self) -> Series:
        return self.mass @ self.columns

    @cached_property
    def _rows_mass(self) -> Series:
        return self.rows @ self.mass

    def _coefficients(self, outer: Series, inner: Series, block: Block, powers: list[int]) -> list[Block]:
        """Those of outer · middle⁻¹ · inner · block, by substitution from the lowest power up."""
        solved: dict[int, Block] = {}
        size = len(block)
        if size < self.mass.size:
            block = np.pad(block, [(0, self.mass.size - size), (0, 0)])
        zero = np.zeros(block.shape, np.result_type(block, self.middle.term(0).dtype), order="F")

        def convolved(series: Series, power: int) -> Block:
            known = [own for own in series.terms if power - own in solved]
            return sum((multiply(series.terms[own], solved[power - own]) for own in known), zero)

        for power in range(min(inner.terms, default=0), max(powers, default=-1) - min(outer.terms, default=0) + 1):
            source = multiply(inner.term(power), block) - convolved(self.middle, power)
            if source.any():
                pieces = np.array_split(source, min(threads.count(), source.shape[1]), axis=1)
                solved[power] = np.hstack(threads.each(self.factors.solve, pieces))
        return [convolved(outer, power)[:size] for power in powers]


def _is_plainly_invertible(pencil: Pencil) -> bool:
    """Whether the mass's diagonal is enough to solve with it for a random vector, which no singular matrix allows."""
    diagonal = pencil.mass.diagonal()[:, None]
    if len(diagonal) < LARGE or not diagonal.all():
        return False
    probe = InverseIteration(pencil.apply_mass, pencil.rows, pencil.dtype, MASS_DIRECTIONS)
    return probe.run(lambda residual, _: residual / diagonal, MASS_STEPS)
