"""The equation with its data projected onto the finite eigenvalues, and the check that X lies there too."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from qlbig.descriptor.splitting import Split, split_pencil
from qlbig.equation import Equation, pencils_of
from qlbig.errors import InputError
from qlbig.lowrank import LowRank, conjugate
from qlbig.matrices.balancing import inverted, row_sizes, scaled
from qlbig.matrices.factoring import MAX_RANK, as_factors, factor
from qlbig.matrices.pencil import SAME_TO_ROUNDING, Pencil
from qlbig.result import Result
from qlbig.runtime.arrays import shape_text
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block, Matrix
from qlbig.status import Status

# Data of full rank is projected as a dense matrix, up to the size that the dense method can hold.
MOST_ENTRIES = 4000**2
# This many random vectors measure a norm to within a factor of 2 or so, for which the same factor makes up.
PROBES, PROBE_SAFETY = 4, 2.0
# The projectors may use this share of the error that X is allowed.
ERROR_SHARE = 0.15
# Projected data that is all error, and below this share of what was given, is what rounding has left of zero.
VANISHED = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class ProjectedEquation(Equation):
    """An equation whose C and D lie in the ranges of the P_l, and whose X is sought in those of the P_r.

    Attributes:
        splits: For the left and the right pencil; `None` for one without infinite eigenvalues.
        doubt: The relative error of the projected data.
    """

    splits: tuple[Split | None, Split | None] = field(default=(None, None), kw_only=True)
    doubt: float = field(default=0.0, kw_only=True)

    def infinite_part(self, X: LowRank) -> LowRank:
        """X − P_r X P_rᴴ."""
        sides = zip(self.splits, (X.left, X.right), strict=True)
        left, right = (split.right(block) if split else block for split, block in sides)
        return X - LowRank(left, right, X.core)

    def verified(self, result: Result, sigma_rtol: float | None = None) -> Result:
        """The result with the projectors' share of its errors. No residual shows all of a part outside their range."""
        X, (left, right) = result.X, self.splits
        symmetric = left is right and X.left is X.right and np.array_equal(X.core, X.core.T)
        stray = _stray_share(left, X)
        added = self.doubt + stray + (stray if symmetric else _stray_share(right, X.T))
        if result.status is not Status.NON_UNIQUE and 0 < abs(1 - result.rate) < 1:
            added /= abs(1 - result.rate)
        of_sigma = float(np.nan_to_num(added * np.max(np.abs(result.sigma))))
        result = replace(result, error=result.error + added, sigma_error=result.sigma_error + of_sigma)
        # The loop has held the rest of the error to its tolerance, or has left it to sampling.
        allowed = min(result.rtol**0.5, sigma_rtol if sigma_rtol and self.terms else np.inf)
        if not result.converged or added <= ERROR_SHARE * allowed:
            return result
        message = f"the finite and the infinite eigenvalues can be told apart only so far that X is good to {added:.1e}"
        return replace(result, status=Status.STAGNATED, message=message)


def finite_shape(equation: Equation) -> tuple[int, int]:
    """How many eigenvalues of each side take part."""
    splits = equation.splits if isinstance(equation, ProjectedEquation) else (None, None)
    n, m = (split.finite if split else size for split, size in zip(splits, equation.shape, strict=True))
    return n, m


class Projectors:
    """Projects one equation after another, and keeps the projectors while the pencils stay the same.

    Attributes:
        may_reorder: Whether the equation's rows may be put in another order. X stays the same, but not the residual.
    """

    def __init__(self, may_reorder: bool) -> None:
        self.may_reorder = may_reorder
        self._sides: list[_Side] = []

    @property
    def pairing(self) -> sp.csr_array | None:
        """What the rows of the last projected equation were multiplied by, if their order has changed."""
        return self._sides[0].pairing if self._sides else None

    def to_solve(self, equation: Equation) -> Equation:
        """The projected equation. Without any finite eigenvalue its data and X are zero, whatever the pencils."""
        equation = self.projected(equation)
        if min(finite_shape(equation)):
            return equation
        A, B = map(sp.eye_array, equation.shape)
        return Equation(A, B, equation.C, equation.D, equation.f, None, equation.names)

    def projected(self, equation: Equation) -> Equation:
        """The equation itself where no eigenvalue is infinite."""
        if equation.mass is None:
            return equation
        pencils = pencils_of(equation)
        if not self._sides or not all(side.given.equals(new) for side, new in zip(self._sides, pencils, strict=True)):
            first = _Side.of(pencils[0], self.may_reorder)
            mirrored = _are_conjugate(*pencils)
            self._sides = [first, first.mirror(pencils[1]) if mirrored else _Side.of(pencils[1], self.may_reorder)]
        left, right = self._sides
        if not left.split and not right.split:
            return equation
        for f, _ in equation.terms:
            if f.needs_full_rank:
                raise InputError(f"f = {f} needs X to have full rank, but with a singular mass matrix it has not")
        found = [self._data(matrix) for matrix in (equation.D, *(C for _, C in equation.terms))]
        D, *C = (matrix for matrix, _ in found)
        (A, E), (B, F) = left.matrices, (None if matrix is None else matrix.T for matrix in right.matrices)
        doubt = max(doubt for _, doubt in found)
        terms = C if equation.several_terms else C[0] if C else None
        return ProjectedEquation(
            A, B, terms, D, equation.f, (E, F), equation.names, splits=(left.split, right.split), doubt=doubt
        )

    def _data(self, matrix: Matrix) -> tuple[LowRank, float]:
        """The projected matrix, and its relative error."""
        data, (left, right) = _factors(matrix), self._sides
        first, second = left.projections(data.left), None
        if right.mirrors and np.array_equal(data.right, conjugate(data.left)):
            second = [conjugate(block) for block in first]
        pairs = zip(first, second or right.projections(data.right), strict=True)
        blurred, sharp = (LowRank(columns, rows, data.core) for columns, rows in pairs)
        probes = np.random.default_rng(0).standard_normal((data.shape[1], PROBES))
        doubt = PROBE_SAFETY * _distance(blurred @ probes, sharp @ probes)
        return (
            (0 * sharp, 0.0) if doubt > 1 and norm(sharp @ probes) < VANISHED * norm(data @ probes) else (sharp, doubt)
        )


@dataclass(frozen=True)
class _Side:
    """`split` belongs to the `given` pencil with its rows multiplied by `pairing`."""

    given: Pencil
    pairing: sp.csr_array | None
    split: Split | None
    mirrors: bool = False

    @classmethod
    def of(cls, pencil: Pencil, may_reorder: bool) -> _Side:
        split = split_pencil(pencil)
        pairing = split.pairing if split and may_reorder else None
        return cls(pencil, pairing, split.reordered() if split and pairing is not None else split)

    def mirror(self, conjugated: Pencil) -> _Side:
        split = self.split.conj() if self.split and not conjugated.real else self.split
        return _Side(conjugated, self.pairing, split, mirrors=True)

    @property
    def matrices(self) -> tuple[Matrix, Matrix | None]:
        if self.pairing is None:
            return self.given.given
        return self.pairing @ self.given.matrix, self.pairing @ self.given.mass

    def projections(self, block: Block) -> list[Block]:
        """P_l block with the projector's errors added, and without. A second projection removes what the first left."""
        if not self.split:
            return [block, block]
        block = block if self.pairing is None else self.pairing @ block
        return [self.split.blurred.left(block), self.split.left(self.split.left(block))]


def _factors(matrix: Matrix) -> LowRank:
    """The rank is sought with rows and columns of one size, so that none is lost to its units."""
    if isinstance(matrix, LinearOperator):
        raise InputError("with descriptor=True and a singular mass matrix, C and D must not be a LinearOperator")
    if isinstance(matrix, LowRank) or max(matrix.shape) <= MAX_RANK:
        return as_factors(matrix)
    scales = [np.ldexp(1.0, -np.frexp(row_sizes(side))[1]) for side in (matrix, matrix.T)]
    if found := factor(scaled(matrix, *scales)):
        return as_factors(scaled(found[0], *map(inverted, scales)))
    if np.prod(matrix.shape, dtype=float) > MOST_ENTRIES:
        raise InputError(
            f"C or D ({shape_text(matrix.shape)}) has a rank above {MAX_RANK}, and is too large to be projected for "
            "descriptor=True; give a low-rank approximation as LowRank(left, right)"
        )
    return as_factors(matrix)


def _are_conjugate(left: Pencil, right: Pencil) -> bool:
    """Entry by entry: beside a penalty of 1e20, a product would show no difference at all."""
    if left.update is not None and right.update is not None and left.rows.total == right.rows.total:
        same_update = (left.update - right.update.conj()).norm() <= SAME_TO_ROUNDING * left.update.norm()
        return same_update and _are_conjugate(left.without_update, right.without_update)
    if (
        left.mass is None
        or right.mass is None
        or not (left.sparse and right.sparse)
        or left.rows.total != right.rows.total
    ):
        return False
    pairs = (left.matrix, right.matrix), (left.mass, right.mass)
    return not any((abs(own - other.conj()) > SAME_TO_ROUNDING * abs(own)).nnz for own, other in pairs)


def _stray_share(split: Split | None, X: LowRank) -> float:
    """How far X's columns may be from the range of P_r."""
    if not split:
        return 0.0
    sample = X @ np.random.default_rng(0).standard_normal((X.shape[1], PROBES))
    return PROBE_SAFETY * _distance(split.blurred.right(sample), sample)


def _distance(first: Block, second: Block) -> float:
    return norm(first - second) / (max(norm(first), norm(second)) or 1)
