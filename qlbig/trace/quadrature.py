"""zᴴ ψ(A) z and ψ(A) z for a block of vectors z, by Lanczos quadrature, or Arnoldi's if A is not Hermitian.

Golub and Meurant, Matrices, Moments and Quadrature with Applications, 2010. Products take some √cond(A) steps. Where
that is too many and A has entries, shifted solves take their place, and need some log cond(A).
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block
from qlbig.trace.enclosure import Enclosure, enclose, held
from qlbig.trace.operators import BLOCK_ENTRIES, Operator, column_products, uniform
from qlbig.trace.psi import Psi
from qlbig.trace.recurrences import SMALL, Stage, divisor, lengths, polynomial_stages, rational_stages
from qlbig.trace.resolvent import Map, choose_poles

# The longest recurrences: their eigendecompositions cost more than the products by then. The last two keep a basis.
LONGEST, LONGEST_ARNOLDI, LONGEST_RATIONAL = 400, 120, 160
# Up to this many rows factorisations are so cheap that they are used after this many products.
FEW_ROWS, FEW_PRODUCTS = 5000, 80
# The enclosure has one column only, so it may be this many times as long: as a rule, and as Lanczos with no way out.
SURVEY, LAST_SURVEY = 2, 5
# With an enclosure looser than this, the products are not even tried.
HOPELESS = 100.0
# A block has between 2 and this many columns.
WIDEST = 64
# From this length, the tridiagonal eigensolver gains more than calling it column by column loses.
TRIDIAGONAL_FROM = 32
# Only Lanczos has a bound. Where another recurrence runs out of steps, its estimate is widened by this factor.
DISTRUST = 10.0
# ψ(A) z is of use if it is this accurate.
ROUGH = 0.03
# A real problem whose forms stay complex to this degree has eigenvalues outside ψ's real domain.
COMPLEX = 1e-3


@dataclass
class Forms:
    """The quadrature of each column at one length.

    Attributes:
        coefficients: ψ(A) z in the column's Krylov basis, a row for each column.
        errors: Estimates for `values`, or for the coefficients' norm where ψ(A) z itself is sought.
        moments: zᴴ Aʲ z for j = 0, 1, 2.
        nodes: The Ritz values, and `weights` their shares of z.
        settled: Whether the errors became as small as was asked before the steps ran out.
    """

    values: np.ndarray
    coefficients: np.ndarray
    errors: np.ndarray
    moments: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    settled: bool = True

    @property
    def length(self) -> int:
        return self.nodes.shape[1]


class Quadrature:
    """Forms of one ψ(A), by products at first.

    Attributes:
        poles: The shifted solvers, once it has turned to them.
    """

    def __init__(self, operator: Operator, psi: Psi, rational: bool = False) -> None:
        self.operator, self.psi = operator, psi
        self.poles: list[Map] = []
        self._radius = 0.0
        self._may_turn = operator.resolvent is not None
        if self._may_turn and (rational or self.enclosure.looseness > HOPELESS):
            self.turn_to_solves()

    @property
    def longest(self) -> int:
        operator = self.operator
        if self.poles:
            return LONGEST_RATIONAL
        if self._may_turn and operator.rows.total <= FEW_ROWS:
            return FEW_PRODUCTS
        return LONGEST if operator.hermitian or operator.rows.total <= SMALL else LONGEST_ARNOLDI

    @property
    def width(self) -> int:
        """The columns of a block: fewer where every step's block is kept."""
        kept = 1 if self.operator.hermitian and not self.poles else 16
        return min(max(BLOCK_ENTRIES // max(self.operator.rows.total, 1) // kept, 2), WIDEST)

    @functools.cached_property
    def enclosure(self) -> Enclosure:
        factor = LAST_SURVEY if self.operator.hermitian and not self._may_turn else SURVEY
        return enclose(self.operator, self.psi, factor * self.longest)

    def turn_to_solves(self) -> bool:
        """Whether there is a better way to try: solves, or more products if solves cannot be had."""
        operator, may_turn, self._may_turn = self.operator, self._may_turn, False
        if may_turn and operator.resolvent is not None:
            X = None if operator.low_rank is None else operator.low_rank.compress()
            self.poles = choose_poles(operator.apply, operator.resolvent, X, self.psi, uniform(operator.rows, 1))
        return may_turn

    def forms(self, block: Block, enough: Callable[[Forms], bool], left: Block | None = None) -> Forms:
        """leftⱼᴴ ψ(A) blockⱼ for each column, lengthened until `enough`; `left` is the block by default."""
        return self._lengthened(block, enough, left, self.longest, whole=False)

    def action(self, block: Block, rtol: float) -> tuple[Block, Forms]:
        """ψ(A) block. The recurrence runs twice, so that Lanczos never holds its basis."""

        def within(found: Forms, share: float) -> bool:
            # The part along z itself is left out: a multiple of the identity would swamp what is of interest.
            return norm(found.errors) <= share * norm(found.coefficients[:, 1:])

        longest = FEW_PRODUCTS if self.poles else min(self.longest, LONGEST_ARNOLDI)
        found = self._lengthened(block, lambda found: within(found, rtol), None, longest, whole=True)
        found.settled = found.settled or within(found, ROUGH)
        stages = self._stages(block / divisor(lengths(self.operator, block)), longest)
        terms = (share * stage.vector for share, stage in zip(found.coefficients.T, stages, strict=False))
        return sum(terms, next(terms)), found

    def _stages(self, vector: Block, longest: int) -> Iterator[Stage]:
        if self.poles:
            return rational_stages(self.operator, vector, longest, self.poles)
        return polynomial_stages(self.operator, vector, longest)

    def _lengthened(
        self, block: Block, enough: Callable[[Forms], bool], left: Block | None, longest: int, whole: bool
    ) -> Forms:
        operator, psi, sizes = self.operator, self.psi, lengths(self.operator, block)
        overlaps, previous = [], None
        changes: list[float] = []

        def sought(shares: np.ndarray) -> np.ndarray:
            """ψ(A) z or its form, from ψ(T) e₁."""
            return sizes[:, None] * (shares if whole else np.sum(view * shares, axis=1, keepdims=True))

        for length, stage in enumerate(self._stages(block / divisor(sizes), longest), start=1):
            overlap = sizes * (length == 1) if left is None else column_products(operator.rows, left, stage.vector)
            overlaps.append(overlap)
            if not stage.due:
                continue
            T, view = stage.projection(), np.transpose(overlaps)
            nodes, weights, shares, rounding = _rule(operator, psi, T, self._radius)
            self._radius = max(self._radius, float(np.abs(nodes).max()))
            rounding *= sizes * (1 if whole else np.linalg.norm(view, axis=1))
            real, stray = np.isrealobj(T) and np.isrealobj(psi.at_zero), np.zeros(len(sizes))
            if real:
                stray, shares = np.abs(shares[:, 0].imag) * sizes**2, shares.real
            current, coefficients = sought(shares), shares * sizes[:, None]
            changes += [] if previous is None else [_distance(current, previous)]
            previous, values = current, np.sum(view * coefficients, axis=1)
            error = 0.0 if stage.exact else remaining_error(changes, rounding.mean())
            found = Forms(values, coefficients, error + rounding + stray, _moments(T, sizes), nodes, weights)
            # Ritz values of a Hermitian operator lie within its spectrum: longer recurrences would stay undefined.
            if stage.exact or (operator.hermitian and not np.isfinite(values).all()):
                break
            found.settled = error + stray.mean() <= rounding.mean() or enough(found)
            if not self.poles and (found.settled or length == longest):
                for rule in self._radau(T):
                    error = max(error, _distance(sought(rule.real if real else rule), current))
                found.errors = error + rounding + stray
                found.settled = error + stray.mean() <= rounding.mean() or enough(found)
            if found.settled:
                break
        if not found.settled and (self.poles or not operator.hermitian):
            found.errors *= DISTRUST
        if stray.sum() > COMPLEX * np.abs(found.values).sum():
            found.values[:] = math.nan
        return found

    def _radau(self, T: np.ndarray) -> Iterator[np.ndarray]:
        """ψ(T) e₁ with a node held at each end of the enclosure."""
        for node in self.enclosure.nodes:
            if (changed := held(T, node)) is not None:
                shares = _rule(self.operator, self.psi, changed, self._radius)[2]
                if np.isfinite(shares).all():
                    yield shares


def remaining_error(changes: Sequence[float], rounding: float) -> float:
    """The error left in a sequence, from its last changes; slow convergence leaves more than the last of them."""
    if len(changes) < 2 or not math.isfinite(changes[-1]):
        return math.inf
    if changes[-1] <= rounding:
        return changes[-1]
    ratio = min(changes[-1] / changes[-2], 0.9) if changes[-2] > 0 else 0.9
    return changes[-1] * max(1.0, ratio / (1 - ratio))


def _rule(operator: Operator, psi: Psi, T: np.ndarray, radius: float) -> tuple[np.ndarray, ...]:
    """The nodes, their weights, ψ(T) e₁ and its rounding error.

    `radius` is the operator's, as far as it is known: a vector in its null space has nodes that are all rounding.
    """
    if operator.hermitian:
        nodes, vectors = _eigh(T)
        first = vectors[:, 0].conj()
    else:
        nodes, vectors = np.linalg.eig(T)
        nodes = nodes.astype(complex)  # Ritz values stray outside the spectrum, so ψ takes its principal branch
        try:
            first = np.linalg.solve(vectors, np.eye(T.shape[1], 1)[None])[:, :, 0]
        except np.linalg.LinAlgError:
            first = np.full(nodes.shape, math.nan)
    terms = psi.terms(nodes, np.abs(nodes).max(axis=1, keepdims=True, initial=radius), real=False)
    values = np.where(first == 0, 0, terms.values)
    weights = vectors[:, 0] * first
    rounding = 4 * np.nansum(np.abs(weights) * (terms.noise + terms.bias), axis=1)
    return nodes, np.abs(weights), (vectors @ (values * first)[:, :, None])[:, :, 0], rounding


def _eigh(T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if T.shape[1] >= TRIDIAGONAL_FROM and not np.tril(T, -2).any():
        with suppress(np.linalg.LinAlgError):  # the driver of SciPy before 1.16 gives up on tight clusters
            pairs = [scipy.linalg.eigh_tridiagonal(each.diagonal().real, each.diagonal(-1).real) for each in T]
            return np.array([nodes for nodes, _ in pairs]), np.array([vectors for _, vectors in pairs])
    return np.linalg.eigh(T)


def _moments(T: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    second = np.sum(T[:, 0] * T[:, :, 0], axis=1)
    return np.column_stack([np.ones(len(T)), T[:, 0, 0], second]) * sizes[:, None] ** 2


def _distance(longer: np.ndarray, shorter: np.ndarray) -> float:
    """The mean distance between rows."""
    padded = np.pad(shorter, ((0, 0), (0, longer.shape[1] - shorter.shape[1])))
    return float(np.hypot.reduce(np.abs(longer - padded), axis=1).mean())
