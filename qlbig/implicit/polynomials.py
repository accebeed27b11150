"""f for which each sample is a polynomial in σ. M and N are probed once, and σ comes from a problem of size one."""

from __future__ import annotations

import dataclasses
import functools
import operator
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial
from scipy.sparse.linalg import LinearOperator

from qlbig.errors import InputError, NoSolutionError
from qlbig.functionals.base import ROUNDING, Ansatz, Root, ScalarEquation
from qlbig.functionals.closed_form import ClosedForm
from qlbig.functionals.frame import DenseFrame, Frame
from qlbig.functionals.frobenius import FrobeniusSquared, FunctionOfNorm
from qlbig.functionals.function_of_trace import FunctionOfTrace
from qlbig.functionals.linear import LinearSystem, Trace
from qlbig.functionals.power import TracePower
from qlbig.functionals.probing import SAMPLING_SHARE
from qlbig.implicit.adi import Adi
from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.implicit.model import Model, Span
from qlbig.implicit.sampling import dominant_part
from qlbig.implicit.traces import Traced, traced
from qlbig.lowrank import LowRank
from qlbig.matrices.factoring import factor
from qlbig.matrices.operands import is_complex
from qlbig.options import Options
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Block, Matrix, Sigma
from qlbig.status import Status
from qlbig.trace.operators import SAMPLES, column_products
from qlbig.trace.spectrum import Value
from qlbig.trace.statistics import mean_interval

# ADI's effect on f is taken to be twice the largest that this many probes show.
BIAS_PROBES = 3
# σ's error is f's divided by 1 − slope, which means nothing if sampling leaves more than this share of that open.
SLOPE_DOUBT = 1 / 3


class Tabulated(Model):
    """A sample is a table with a row for each trace that f takes, and a column for each monomial in σ."""

    _price = 1.0
    """The products that a probe takes, for each that a column of the sketch takes."""

    def __init__(self, span: Span, options: Options, *matrices: Matrix | None) -> None:
        super().__init__(span, options)
        self.sampler, self._matrices = span.sampler(options, *matrices), matrices
        self._sigma: Sigma = np.zeros(len(span.N))

    @abstractmethod
    def forms(self, parts: Sequence[ImplicitMatrix], block: Block) -> np.ndarray:
        """The table for each column of the block; with one part, X, the table has the one column for f(X)."""

    @abstractmethod
    def dominant(self, X: ImplicitMatrix, start: Block) -> LowRank | None:
        """For `OperatorSampler.take_controlled`."""

    @abstractmethod
    def reduced(self, table: np.ndarray) -> tuple[ScalarEquation, Ansatz]:
        """The small problem that has the same σ."""

    def monomials(self, sigma: Sigma) -> np.ndarray:
        return np.append(1, sigma)

    def moved(self, root: Root, changes: np.ndarray) -> np.ndarray:
        """How far the root moves where the traces change so much."""
        return np.atleast_1d(self._scalar.sigma_shift(root, changes if len(changes) > 1 else changes[0]))

    def roots(self, every: bool) -> list[Root]:
        while True:
            samples = self.samples()
            means = [self.interval(values)[0] for values in samples.reshape(len(samples), -1).T]
            self._table = np.reshape(means, samples.shape[1:])
            self._scalar, ansatz = self.reduced(self._table)
            try:
                roots = [self._with_error(root, samples) for root in self._scalar.roots(ansatz, every)]
            except NoSolutionError as claim:
                message = f"as far as the implicit method can tell, {claim}"  # estimates prove nothing
                status = Status.NO_ROOT_FOUND
                roots = [
                    Root(sigma=0 * self._sigma, slope=np.nan, error=np.inf, method="", status=status, message=message)
                ]
            asked = roots if every else roots[:1]
            if not self.sampled or not self.sampler.refine(self._excess(asked, samples), self._price):
                return roots

    def shift(self, root: Root, finer: Adi, distance: float) -> np.ndarray:
        return self.moved(root, self.changes(root.sigma, finer))

    def changes(self, sigma: Sigma, finer: Adi) -> np.ndarray:
        """How far ADI's error may move each trace."""
        X, block = self.span.at(sigma), self.sampler.probes.block(SAMPLES, slice(0, BIAS_PROBES))
        first, second = (self._whole([matrix], block) for matrix in (X, ImplicitMatrix(finer, X.source)))
        return 2 * np.abs(first - second).max(axis=0)[:, 0]

    def refine(self, sigma: Sigma, excess: float) -> bool:
        """Plan for a sampling error at σ that is `excess` times smaller. False if there is no need or no way."""
        self._sigma = sigma
        return self.sampler.refine(excess, self._price)

    def rough(self, sigma: complex) -> Value:
        """The spread is that of f over the samples, which each pose a reduced problem too."""
        mean, *values = (np.ravel(scalar.value(ansatz.frame, ansatz.core(sigma)))[0] for scalar, ansatz in self._first)
        return Value(mean, sampling=mean_interval(np.array(values))[1] if self.sampled else 0.0)

    @functools.cached_property
    def _first(self) -> list[tuple[ScalarEquation, Ansatz]]:
        samples = self.samples()
        return [self.reduced(table) for table in (samples.mean(axis=0), *samples)]

    @functools.cached_property
    def _real(self) -> bool:
        """Hermitian matrices have real traces, though a sample of the product of two is complex."""
        return any(map(is_complex, (*self.span.parts, *self._matrices))) and self.span.is_hermitian(*self._matrices)

    def known(self, parts: Sequence[ImplicitMatrix]) -> np.ndarray | float:
        """The part of the table that needs no probes."""
        return 0.0

    def _moved_between(self, root: Root, arguments: np.ndarray) -> np.ndarray:
        """For f = g(number): the first argument is the estimate, and the others its limits."""
        middle, *ends = arguments[:, None]
        rise = np.max([self._scalar.difference(DenseFrame((1, 1)), middle, end) for end in ends])
        return np.atleast_1d(self._scalar.sigma_shift(root, np.nan_to_num(rise, nan=np.inf)) if rise else 0.0)

    def _whole(self, parts: Sequence[ImplicitMatrix], block: Block) -> np.ndarray:
        return self.forms(parts, block) + self.known(parts)

    def samples(self) -> np.ndarray:
        parts = self.span.parts
        if self.sampled:
            X = self.span.at(self._sigma)
            samples = self.sampler.take_controlled(
                functools.partial(self.forms, parts), functools.partial(self.dominant, X)
            )
        samples = (samples if self.sampled else np.zeros((1, 1, 1))) + self.known(parts)
        return samples.real if self._real else samples

    def interval(self, values: np.ndarray) -> tuple[complex, float]:
        return (values[0], 0.0) if (values == values[0]).all() else self.sampler.controlled_interval(values)

    def _spreads(self, samples: np.ndarray, sigma: Sigma) -> np.ndarray:
        return np.array([self.interval(values)[1] for values in (samples @ self.monomials(sigma)).T])

    def _with_error(self, root: Root, samples: np.ndarray) -> Root:
        if not self.sampled or not root.method:
            return root
        spreads = self._spreads(samples, root.sigma)
        error: Sigma = 0.0
        if spreads.any() and root.status is Status.CONVERGED:
            doubt = self._slope_doubt(root, samples)
            if doubt <= SLOPE_DOUBT:
                error = self.moved(root, spreads) / (1 - doubt)
            else:
                error = np.full(np.size(root.sigma), np.inf)
        return dataclasses.replace(root, method=f"{root.method}, {self.sampler}", sampling_error=error)

    def _slope_doubt(self, root: Root, samples: np.ndarray) -> float:
        """The sampling error of the slope, as a share of 1 − slope."""
        steps, shares = self.allowed(root.sigma), 0.0
        for step in np.diag(steps):
            rises = samples @ (self.monomials(root.sigma + step) - self.monomials(root.sigma))
            shares += self.moved(root, np.array([self.interval(values)[1] for values in rises.T])) / steps
        return float(np.max(shares))

    def _excess(self, roots: list[Root], samples: np.ndarray) -> float:
        """By what factor sampling misses its share of the tolerance; with no root, that of f over σ's natural range."""
        found = [root for root in roots if root.status is Status.CONVERGED]
        if not found:
            ends = np.outer([-1, 0, 1], self.span.natural)
            sizes = np.array([np.abs(self._table @ self.monomials(sigma)) for sigma in ends]).max(axis=0)
            spreads = np.array([self._spreads(samples, sigma) for sigma in ends]).max(axis=0)
            return float(np.max(spreads / np.maximum(self.options.sigma_tolerance(True) * sizes, 1e-300)))
        excesses = [self._excess_of(root, samples) / SAMPLING_SHARE for root in found]
        self._sigma = found[int(np.argmax(excesses))].sigma
        return max(excesses)

    def _excess_of(self, root: Root, samples: np.ndarray) -> float:
        of_sigma = np.max(self.moved(root, self._spreads(samples, root.sigma)) / self.allowed(root.sigma))
        doubt = self._slope_doubt(root, samples)
        return float(max(of_sigma / (1 - min(doubt, SLOPE_DOUBT)), doubt / SLOPE_DOUBT))


class Linear(Tabulated):
    """trace(Hᵢ X) for each term, or none (§2 of the paper). The table holds fᵢ(M), fᵢ(N₁), fᵢ(N₂), …"""

    def __init__(self, span: Span, options: Options, weights: Sequence[Matrix | None]) -> None:
        super().__init__(span, options, *weights)
        self._weights = [_thin(H) for H in weights]
        self._tables: dict[tuple[ImplicitMatrix, ...], list[list[Traced]]] = {}
        operators = sum(entry.operator is not None for row in self._table_of(*span.parts) for entry in row)
        self.sampled = bool(operators)
        self._price = max(operators / max(len(weights), 1) ** 2, 1)

    def forms(self, parts: Sequence[ImplicitMatrix], block: Block) -> np.ndarray:
        return np.array([[entry.forms(block) for entry in row] for row in self._table_of(*parts)]).transpose(2, 0, 1)

    def known(self, parts: Sequence[ImplicitMatrix]) -> np.ndarray:
        return np.array([[entry.known for entry in row] for row in self._table_of(*parts)]).reshape(-1, len(parts))

    def dominant(self, X: ImplicitMatrix, start: Block) -> LowRank:
        weights = self.monomials(self._sigma)
        rows = self._table_of(*self.span.parts)
        sampled = [index for index in range(len(weights)) if any(row[index].operator for row in rows)]
        source = functools.reduce(
            operator.add, (self.span.parts[index].source * weights[index].item() for index in sampled)
        )
        maps = [entry.operator for H in self._weights if (entry := traced(H, X.adi, source)).operator]
        return dominant_part(lambda block: sum(apply(block) for apply in maps) + 0 * block, start)

    def reduced(self, table: np.ndarray) -> tuple[ScalarEquation, Ansatz]:
        pickers = [Trace(row[None]) for row in np.eye(len(table))]
        return LinearSystem(pickers, self.options), _ansatz(table)

    def moved(self, root: Root, changes: np.ndarray) -> np.ndarray:
        return self._scalar.sigma_shift(root, changes)

    def _table_of(self, *parts: ImplicitMatrix) -> list[list[Traced]]:
        if parts not in self._tables:
            self._tables[parts] = [[traced(H, part.adi, part.source) for part in parts] for H in self._weights]
        return self._tables[parts]


class Composed(Linear):
    """g(trace(H X)) (§5): σ = g(γ₁ + σ γ₂)."""

    def __init__(self, span: Span, options: Options, f: FunctionOfTrace) -> None:
        super().__init__(span, options, [f.H])
        self._f = FunctionOfTrace(f.g, None, f.derivative, f.domain)

    def reduced(self, table: np.ndarray) -> tuple[ScalarEquation, Ansatz]:
        return self._f.scalar_equation(self.options), _ansatz(table)

    def moved(self, root: Root, changes: np.ndarray) -> np.ndarray:
        return self._moved_between(root, self._table @ self.monomials(root.sigma) + np.outer([0, 1, -1], changes))


class Polynomial(Tabulated):
    """A power's trace or the squared norm (§3). The table is the one row of f's coefficients."""

    def __init__(self, span: Span, options: Options, f: TracePower | FrobeniusSquared) -> None:
        self._f, self._offset, self._degree = f, getattr(f, "offset", None), getattr(f, "p", 2)
        super().__init__(span, options, self._offset)
        self._price = self._degree**2

    def monomials(self, sigma: Sigma) -> np.ndarray:
        return np.ravel(sigma) ** np.arange(self._degree + 1)

    def forms(self, parts: Sequence[ImplicitMatrix], block: Block) -> np.ndarray:
        """The coefficients of (M + σ N)ʲ z are blocks, and those of the form follow from two such polynomials."""
        powers = [block]
        for _ in range(self._degree if isinstance(self._f, TracePower) else 1):
            following: list = [0] * (len(powers) + len(parts) - 1)
            for first, power in enumerate(powers):
                for second, part in enumerate(parts):
                    following[first + second] += part @ power if second else self._with_offset(part, power)
            powers = following
        lefts = [block] if isinstance(self._f, TracePower) else powers
        table: list = [0] * (len(lefts) + len(powers) - 1)
        for first, left in enumerate(lefts):
            for second, right in enumerate(powers):
                table[first + second] += column_products(Rows(len(left)), left, right)
        forms = np.transpose(table)[:, None]
        return forms if isinstance(self._f, TracePower) else forms.real

    def dominant(self, X: ImplicitMatrix, start: Block) -> LowRank | None:
        if isinstance(self._f, TracePower):
            return dominant_part(functools.partial(self._with_offset, X), start, lambda nodes: nodes**self._degree)
        return dominant_part(lambda block: X.H @ (X @ block), start) if X.source.transposable else None

    def reduced(self, table: np.ndarray) -> tuple[ScalarEquation, Ansatz]:
        scalar = _Coefficients(self._f._factor * table[0], self.options)
        scalar.only_real = scalar.false_zeros = isinstance(self._f, FrobeniusSquared)
        return scalar, _ansatz(np.array([[0.0, 1.0]]))

    def moved(self, root: Root, changes: np.ndarray) -> np.ndarray:
        return super().moved(root, abs(self._f._factor) * changes)

    def _with_offset(self, X: ImplicitMatrix, block: Block) -> Block:
        return X @ block if self._offset is None else X @ block + self._offset @ block


class OfNorm(Polynomial):
    """g(‖X‖), where two vectors of length two stand for M and N. The samples know ‖M + σ N‖ for real σ only."""

    def __init__(self, span: Span, options: Options, f: FunctionOfNorm) -> None:
        super().__init__(span, options, FrobeniusSquared())
        self._of_norm = f

    def reduced(self, table: np.ndarray) -> tuple[ScalarEquation, Ansatz]:
        first, mixed, second = table[0]
        along = mixed / (2 * np.sqrt(second)) if second > 0 else 0.0
        cores = [[along, np.sqrt(max(second, 0))], [np.sqrt(max(first - along**2, 0)), 0]]
        return self._of_norm.scalar_equation(self.options), _ansatz(np.array(cores))

    def moved(self, root: Root, changes: np.ndarray) -> np.ndarray:
        if np.imag(root.sigma):
            raise InputError(f"the implicit method takes f = {self._of_norm} only where it is real; use method='dense'")
        square = self._table @ self.monomials(np.real(root.sigma))
        return self._moved_between(root, np.sqrt(np.maximum(square + np.outer([0, 1, -1], changes), 0)))


class _Coefficients(ClosedForm):
    """f as a given polynomial in the one entry of the core, which is σ."""

    def __init__(self, coefficients: np.ndarray, options: Options) -> None:
        super().__init__(options)
        self._given = coefficients

    def is_real(self, ansatz: Ansatz) -> bool:
        return np.isrealobj(self._given)

    def value(self, frame: Frame, core: np.ndarray) -> complex:
        return polynomial.polyval(core[0, 0], self._given)

    def coefficients(self, ansatz: Ansatz) -> tuple[np.ndarray, np.ndarray]:
        return self._given - (np.arange(len(self._given)) == 1), ROUNDING * np.abs(self._given)

    def rounding(self, ansatz: Ansatz, sigma: complex) -> float:
        return ROUNDING * float(polynomial.polyval(abs(sigma), np.abs(self._given)))


def _ansatz(table: np.ndarray) -> Ansatz:
    """The table's columns in the places of M and the Nᵢ."""
    M, *N = table.T[:, :, None]
    return Ansatz(DenseFrame(M.shape), M, tuple(N), 0.0, np.ones(len(N)))


def _thin(H: Matrix | None) -> Matrix | None:
    """H in factors if it has a low rank, for which the trace is exact.

    The factors must leave nothing out: in odd units, H's smallest entries meet X's largest.
    """
    if H is None or isinstance(H, LinearOperator) or (found := factor(H)) is None:
        return H
    factors, defect = found
    return factors if not defect and factors.rank < min(factors.shape) else H
