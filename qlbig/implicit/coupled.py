"""Several terms, not all of them linear, where M and the Nᵢ are operators. All terms draw the same probes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from qlbig.functionals.base import ROUNDING, Ansatz, Functional, Root
from qlbig.functionals.elimination import Elimination
from qlbig.functionals.frame import DenseFrame
from qlbig.functionals.frobenius import FrobeniusSquared, FunctionOfNorm
from qlbig.functionals.function_of_trace import FunctionOfTrace
from qlbig.functionals.inverse import TraceInverse
from qlbig.functionals.linear import Trace
from qlbig.functionals.power import TracePower
from qlbig.functionals.probing import SAMPLING_SHARE
from qlbig.functionals.system import System
from qlbig.functionals.term import Term
from qlbig.functionals.trace_of_function import TraceOfFunction
from qlbig.implicit.adi import Adi
from qlbig.implicit.inner_outer import LARGEST_PILOT, MOVES, InnerOuter
from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.implicit.model import Model, Span
from qlbig.implicit.polynomials import Linear, Polynomial, Tabulated
from qlbig.options import Options
from qlbig.runtime.rows import Rows, orthonormal
from qlbig.runtime.types import Block, Matrix, Sigma
from qlbig.trace.operators import SAMPLES, SKETCH, Probes, column_products
from qlbig.trace.psi import Psi
from qlbig.trace.spectrum import UNDEFINED, Value
from qlbig.trace.statistics import mean_interval

# One nonlinear term's own search gives only starts, so it samples no better than this.
START_RTOL = 0.03
# The anchor moves to the root while the pilot's change between the two adds more than this share to the error.
DRIFT = 0.05
# The pilot starts with this many exact directions for each Cᵢ of low rank.
DEFLATED = 4

Factory = Callable[[Span, Options], Model]


class Coupled(Model):
    """`alone` has for each term the model that would serve it on its own."""

    def __init__(
        self, span: Span, options: Options, functionals: Sequence[Functional], alone: Sequence[Factory]
    ) -> None:
        super().__init__(span, options)
        self.alone, self.linear = alone, [f.linear for f in functionals]
        self.terms = [term_for(f, index, span, options) for index, f in enumerate(functionals)]
        self.sampled = any(term.sampled for term in self.terms)

    def roots(self, every: bool) -> list[Root]:
        return _Operators(self).roots(every)

    def shift(self, root: Root, finer: Adi, distance: float) -> np.ndarray:
        return root.amplified(np.array([term.bias(root.sigma, finer, distance) for term in self.terms]))

    def rough(self, sigma: Sigma) -> Value:
        return Value(*map(np.array, zip(*(term.at(np.asarray(sigma)) for term in self.terms), strict=True)))


class _Operators(System):
    def __init__(self, model: Coupled) -> None:
        # Matrices of one entry stand for M and the Nᵢ, of which only the norms and the traces' signs count.
        span = model.span
        sizes = np.divide(1, span.natural, out=np.zeros(len(span.N)), where=span.natural > 0)
        probe = Probes(Rows(span.M.shape[1]), model.options.seed).block(SAMPLES, slice(0, 1))
        signs = [-1 if span.M.shape[0] == len(probe) and np.vdot(probe, N @ probe).real < 0 else 1 for N in span.N]
        ansatz = Ansatz(DenseFrame((1, 1)), np.ones((1, 1)), tuple((signs * sizes)[:, None, None]), 0.0, sizes)
        super().__init__(model.linear, ansatz, model.options)
        self._model = model

    def table(self) -> np.ndarray:
        linear = [term for term, linear in zip(self._model.terms, self.linear, strict=True) if linear]
        return np.array([term.model.samples().mean(axis=0)[0] for term in linear if isinstance(term, _Tabulated)])

    def term(self, index: int) -> Term:
        return self._model.terms[index]

    def roots_of_one(self, elimination: Elimination, every: bool) -> list[Root]:
        span, options = self._model.span, elimination.options(self.options)
        reduced = Span.of(*elimination.parts(span.M, span.N), options.seed)
        if self._model.sampled:
            options = replace(options, sigma_rtol=max(START_RTOL, options.sigma_tolerance(True)))
        return self._model.alone[elimination.kept[0]](reduced, options).roots(every)

    def allowed(self, sigma: np.ndarray) -> np.ndarray:
        return self._model.allowed(sigma)

    def tolerance(self, sigma: np.ndarray) -> np.ndarray:
        return self._model.tolerance(sigma)


class _Tabulated(Term):
    """f = g(t), where each sample of t is a polynomial in σ."""

    def __init__(self, model: Tabulated, g: Callable[[complex], complex]) -> None:
        self.model, self._g, self.sampled = model, g, model.sampled

    def at(self, sigma: np.ndarray) -> Value:
        samples, monomials = self.model.samples()[:, 0], self.model.monomials(sigma)
        t, spread = self.model.interval(samples @ monomials)
        rounding = ROUNDING * np.abs(samples[0]) @ np.abs(monomials)
        value = self._g(t)
        return Value(value, ROUNDING * abs(value) + self._rise(t, rounding), 0.0, self._rise(t, spread))

    def tighten(self, sigma: np.ndarray, found: Value, allowed: float) -> bool:
        return self.model.refine(sigma, found.sampling / (SAMPLING_SHARE * allowed))

    def deviations(self, sigma: np.ndarray) -> np.ndarray:
        t, spread = self.model.interval(self.model.samples()[:, 0] @ self.model.monomials(sigma))
        if not spread:
            return np.zeros(0)
        return np.nan_to_num(self._g(t + spread) - self._g(t - spread)) * self.model.sampler.deviations

    def bias(self, sigma: np.ndarray, finer: Adi, distance: float) -> float:
        """How far ADI's error may move f."""
        t = self.model.samples().mean(axis=0)[0] @ self.model.monomials(sigma)
        return self._rise(t, self.model.changes(sigma, finer)[0])

    def _rise(self, t: complex, change: float) -> float:
        rises = [abs(self._g(t + side * change) - self._g(t)) for side in (1, -1)] if change else [0.0]
        return max(filter(math.isfinite, rises), default=math.inf)

    def __str__(self) -> str:
        return str(self.model.sampler) if self.sampled else ""


class _Gram(Polynomial):
    """‖X‖², from the inner products of M and the Nᵢ."""

    def monomials(self, sigma: Sigma) -> np.ndarray:
        weights = np.append(1, sigma)
        return np.outer(weights.conj(), weights).ravel()

    def forms(self, parts: Sequence[ImplicitMatrix], block: Block) -> np.ndarray:
        images = [part @ block for part in parts]
        products = [column_products(Rows(len(left)), left, right) for left in images for right in images]
        return np.transpose(products)[:, None]


class _Anchored(InnerOuter, Term):
    """trace(W ψ(X + H)): the pilot's estimate at first, and from the first `tighten` on the anchor's."""

    def __init__(
        self, span: Span, options: Options, own: int, psi: Psi, offset: Matrix | None, weight: Matrix | None
    ) -> None:
        super().__init__(span, options, psi, offset, weight)
        self._own, self.real = own, self._real
        self._sampler = span.sampler(options, offset, weight)
        self._anchor: tuple[complex, ...] = ()
        self._there: Value = UNDEFINED
        self._allowed, self._moves = 0.0, 0
        thin = sum(N.source.low_rank is not None for N in span.N)
        self._deflate(DEFLATED * thin)
        self.sampled = True  # even where the anchor is exact, the pilot is not

    def at(self, sigma: np.ndarray) -> Value:
        point = tuple(sigma.tolist())
        return self._corrected(self._anchor, self._there, point) if self._anchor else self.rough(point)

    def tighten(self, sigma: np.ndarray, found: Value, allowed: float) -> bool:
        self._allowed = allowed
        if self._anchor:
            own = self._there.sampling
            drifted = found.sampling - own > DRIFT * max(own, allowed)
            too_rough = found.noise + found.bias > (1 - SAMPLING_SHARE) * allowed
            if (drifted or too_rough) and self._moves < MOVES * len(self.span.parts):
                self._moves += 1
                self._sampler.restart()
            elif self._sampler.refine(own / (SAMPLING_SHARE * allowed), self._length):
                self._moves = 0
            else:
                return False
        if not len(self._sampler.samples):
            self._anchor = tuple(sigma.tolist())
            self._rule = self._quadrature(self._anchor)
        self._there = self._at_anchor(self._sampler, self._rule, self._anchor)
        self._correction = np.nan_to_num(self._there.value - self._pilot(self._anchor)[0].mean())
        return True

    def deviations(self, sigma: np.ndarray) -> np.ndarray:
        return self._sampler.deviations

    def spread_between(self, sigma: np.ndarray, other: np.ndarray) -> float:
        return mean_interval(self._pilot(tuple(other.tolist()))[0] - self._pilot(tuple(sigma.tolist()))[0])[1]

    def sharpen(self) -> bool:
        if self._count >= LARGEST_PILOT:
            return False
        self._count, self._pilots = 4 * self._count, {}
        self._deflate(max(self._count, 2 * self._deflated.shape[1]))
        return True

    def bias(self, sigma: np.ndarray, finer: Adi, distance: float) -> float:
        return self._change(distance)

    def _deflate(self, columns: int) -> None:
        """A few probes cannot see how f changes along an Nᵢ of low rank, so its range is not left to chance."""
        if 2 * columns >= self._rows.total:
            self._deflated = np.eye(self._rows.total)
        elif columns:
            blocks = np.array_split(self._sampler.probes.block(SKETCH, slice(0, columns)), len(self.span.N), axis=1)
            parts = zip(self.span.N, blocks, self.span.norms[1:], strict=True)
            sketch = np.hstack([N @ block / (size or 1) for N, block, size in parts if block.size])
            self._deflated = orthonormal(self._rows, sketch, ROUNDING)

    def _allowed_in_f(self, sigma: Sigma) -> float:
        return self._allowed or float(self.allowed(sigma)[self._own])

    def __str__(self) -> str:
        return str(self._sampler)


def term_for(f: Functional, index: int, span: Span, options: Options) -> _Tabulated | _Anchored:
    """For an f that `model_for` accepts."""

    def of_number(outer: Functional) -> Callable[[complex], complex]:
        scalar, frame = outer.scalar_equation(options), DenseFrame((1, 1))
        return lambda t: scalar.value(frame, np.array([[t]]))

    match f:
        case Trace():
            return _Tabulated(Linear(span, options, [f.H]), lambda t: t)
        case FunctionOfTrace():
            return _Tabulated(Linear(span, options, [f.H]), of_number(FunctionOfTrace(f.g, None, None, f.domain)))
        case FrobeniusSquared() | FunctionOfNorm():
            g = of_number(f)
            return _Tabulated(_Gram(span, options, FrobeniusSquared()), lambda t: g(math.sqrt(max(t.real, 0))))
        case TracePower(p=p, _factor=factor):
            return _Anchored(span, options, index, Psi(lambda nodes: factor * nodes**p), f.offset, None)
        case TraceInverse(_factor=factor):
            return _Anchored(span, options, index, Psi(lambda nodes: factor / nodes), None, None)
    assert isinstance(f, TraceOfFunction)
    return _Anchored(span, options, index, Psi.of(f.psi), f.offset, f.weight)
