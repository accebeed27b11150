"""The spectral projectors of a pencil, from the expansion of its resolvent at infinity.

In (A + s E)⁻¹ = … + s G₁ + G₀ + E⁻ / s + …, the coefficient E⁻ inverts E on the finite eigenvalues and vanishes on the
infinite ones. So P_r = E⁻ E and P_l = E E⁻. With z = 1 / s each coefficient takes a few solves with one matrix.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlbig.descriptor.reduction import Reduction
from qlbig.descriptor.series import Series
from qlbig.errors import InputError
from qlbig.linsolve.base import Factors
from qlbig.matrices.pencil import Pencil, multiply
from qlbig.runtime.types import Block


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
    if not pencil.sparse:
        raise InputError("descriptor=True needs the entries of {} and {}, not a LinearOperator".format(*pencil.names))
    found = Reduction(pencil)
    if found.finite == pencil.rows.total:
        return None
    return Split(
        found.finite, found.doubt, Series.of(pencil.mass), found.left, found.middle, found.right, found.factors
    )


@dataclass(frozen=True, eq=False)
class Split:
    """(E + z A)⁻¹ = columns · middle⁻¹ · rows, where `factors` are those of the constant term of `middle`.

    Attributes:
        finite: The number of finite eigenvalues.
        doubt: By about what share errors in the last digits of the entries would change the projectors.
    """

    finite: int
    doubt: float
    mass: Series
    rows: Series
    middle: Series
    columns: Series
    factors: Factors

    @cached_property
    def T(self) -> Split:
        """That of (Aᵀ, Eᵀ), whose P_l is this one's P_rᵀ and the other way round."""
        return Split(self.finite, self.doubt, self.mass.T, self.columns.T, self.middle.T, self.rows.T, self.factors.T)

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
        zero = np.zeros(block.shape, np.result_type(block, self.middle.term(0).dtype), order="F")

        def convolved(series: Series, power: int) -> Block:
            pairs = [
                (series.terms[power - known], part) for known, part in solved.items() if power - known in series.terms
            ]
            return sum((multiply(*pair) for pair in pairs), zero)

        for power in range(min(inner.terms, default=0), max(powers) - min(outer.terms, default=0) + 1):
            source = (multiply(inner.terms[power], block) if power in inner.terms else zero) - convolved(
                self.middle, power
            )
            if source.any():
                solved[power] = self.factors.solve(source)
        return [convolved(outer, power) for power in powers]
