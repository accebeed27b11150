"""The function σ ↦ f(M + σ N) for each term, from whatever the caller has: a result, an equation, or both."""

from __future__ import annotations

import ast
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from qlbig.api import solve
from qlbig.equation import Equation
from qlbig.errors import ConvergenceWarning, InputError, MultipleSolutionsWarning, NoSolutionError
from qlbig.functionals.base import Functional
from qlbig.functionals.expression import MAX_LENGTH, parse
from qlbig.functionals.formula import plain
from qlbig.functionals.frame import DenseFrame, Frame
from qlbig.functionals.linear import Trace
from qlbig.functionals.trace_of_function import TraceOfFunction
from qlbig.implicit.choice import model_for
from qlbig.implicit.coupled import term_for
from qlbig.implicit.inner_outer import InnerOuter
from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.implicit.model import Span
from qlbig.lowrank import LowRank, conjugate
from qlbig.matrices.small import combination
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime.arrays import shape_text
from qlbig.trace.spectrum import Value

# Beyond this size, the eigenvalues that a nonlinear f needs at every point take a noticeable time.
COSTLY_SIZE = 300
# f(M + σ N) may miss a converged σ by this share of σ's scale, beside its stated error, before f is taken for another.
MISMATCH = 1e-2
# A sampled f may miss it by this many of its own 95% intervals too.
CHANCE = 3.0
# An imaginary part below this share of a number is the error of M and N, and too small to see.
NEARLY_REAL = 1e-6
# With more terms than this, σ does not fit into a plane.
MOST_TERMS = 2

Maker = Callable[[Functional, int], tuple[Callable[[Any], Value], bool]]
"""For an f and its term's index, σ ↦ f(M + σ N) and whether that is costly."""


class NoCurve(InputError):
    """There is no curve to draw, or not from what was given."""


@dataclasses.dataclass(frozen=True)
class Curve:
    """f(M + σ N), where σ is a number for one term and an array for two.

    Attributes:
        at: Its value; NaN where f is undefined.
        scale: ‖M‖ / ‖N‖, the size of σ at which N begins to matter; 1 where that is 0 or infinite.
        costly: Whether a value takes so long that few should be asked for.
    """

    at: Callable[[Any], complex]
    scale: Any
    costly: bool = False


@dataclasses.dataclass(frozen=True)
class Subject:
    """What is drawn. Where the equation has no solution, `solved` is false and `result` serves only for M and N."""

    result: Result
    equation: Equation | None
    solved: bool = True

    @classmethod
    def of(cls, source: object, equation: object, options: dict[str, Any]) -> Subject:
        if isinstance(source, Equation) and equation is None:
            return cls._by_solving(source, options)
        if not isinstance(source, Result):
            raise InputError(f"source must be a Result, or an Equation on its own, not {type(source).__name__}")
        if options:
            raise InputError(f"unexpected {', '.join(options)}: the solver's options apply only to an Equation")
        if equation is not None and not isinstance(equation, Equation):
            raise InputError(f"equation must be a qlbig.Equation, not {type(equation).__name__}")
        subject = cls(source, equation)
        if equation is not None and (equation.shape, len(equation.terms)) != (source.X.shape, subject.terms):
            raise InputError(
                f"the result is not this equation's: it has X {shape_text(source.X.shape)} and {subject.terms} "
                f"term(s), the equation {shape_text(equation.shape)} and {len(equation.terms)}"
            )
        return subject

    @classmethod
    def _by_solving(cls, equation: Equation, options: dict[str, Any]) -> Subject:
        with warnings.catch_warnings():
            # The picture shows both.
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", MultipleSolutionsWarning)
            try:
                return cls(solve(equation, **options), equation)
            except NoSolutionError:
                if len(equation.terms) > MOST_TERMS:
                    raise
            # With f = 0 there is always a solution, and M and N are the same.
            (n, m), count = equation.shape, len(equation.terms)
            zero = Trace(LowRank(np.zeros(m), np.zeros(n)))
            stand_in = dataclasses.replace(equation, f=[zero] * count if equation.several_terms else zero)
            dense = any(f.needs_full_rank for f, _ in equation.terms) and options.get("method") != "implicit"
            return cls(solve(stand_in, **options | ({"method": "dense"} if dense else {})), equation, False)

    @property
    def terms(self) -> int:
        return np.size(self.result.sigma) if self.result.f else 0

    @property
    def text(self) -> str:
        """f in words."""
        if self.solved or self.equation is None:
            return self.result.f
        return ", ".join(str(f) for f, _ in self.equation.terms)

    @property
    def sigmas(self) -> np.ndarray:
        return np.ravel(self.result.sigma)

    @property
    def sigma(self) -> complex:
        """The first term's."""
        return complex(self.sigmas[0])

    def curves(self) -> list[Curve]:
        """One for each term."""
        if not 1 <= self.terms <= MOST_TERMS:
            raise NoCurve(
                f"σ against f(M + σ N) needs exactly one term f(X) C, or two, but this equation has {self.terms}"
            )
        result, functionals = self.result, self._functionals()
        parts: list[Any] = [result.M, *(result.N if isinstance(result.N, list) else [result.N])]
        scales, make = _factored(result, parts) if isinstance(result.M, LowRank) else _implicit(parts)
        if functionals is not None:
            return [self._curve(f, index, make, scales) for index, f in enumerate(functionals)]
        if self.terms > 1 or not _is_affine(result.f) or not np.isfinite(result.rate):
            raise NoCurve(f"a result holds only the text of f = {result.f[:80]}, which is not enough for its curve")
        return [Curve(lambda point: self.sigma + result.rate * (point - self.sigma), scales.item())]

    def _curve(self, f: Functional, index: int, make: Maker, scales: np.ndarray) -> Curve:
        result, sigma, (function, costly) = self.result, self.sigmas[index], make(f, index)
        offset: complex = 0.0

        def value(point: Any) -> Value:
            with np.errstate(all="ignore"):
                return function(point if self.terms > 1 else plain(np.ravel(point)[0]))

        def at(point: Any) -> complex:
            number = np.complex128(value(point).value + offset)
            return number if np.isfinite(number) else np.complex128(math.nan)

        if self.solved and result.converged:
            found = value(self.sigmas)
            allowed = 2 * result.sigma_error * (1 + abs(result.rate)) + MISMATCH * (abs(sigma) or scales[index])
            if abs(found.value - sigma) > allowed + CHANCE * found.sampling:
                raise (NoCurve if self.equation is None else InputError)(
                    f"f = {f} is not this result's f: it gives {np.real_if_close(found.value):.6g} at the solution, "
                    f"where σ = {np.real_if_close(sigma):.6g}"
                )
            offset = sigma - found.value if found.sampling else 0.0  # the result had many more probes
        return Curve(at, scales if self.terms > 1 else scales.item(), costly)

    def _functionals(self) -> list[Functional] | None:
        if self.equation is not None:
            return [f for f, _ in self.equation.terms]
        try:
            # An expression has no comma of its own.
            functionals = [parse(text.strip(), {}, self.result.X.shape) for text in self.result.f.split(",")]
            for f in functionals:
                f.check(self.result.X.shape)
        except InputError:
            return None
        return functionals if len(functionals) == self.terms else None


def is_real(values: np.ndarray, floor: float = 0.0) -> np.ndarray:
    return np.abs(values.imag) <= NEARLY_REAL * np.maximum(np.abs(values), floor)


def _factored(result: Result, parts: list[LowRank]) -> tuple[np.ndarray, Maker]:
    frame, cores = _in_one_frame(result, parts)

    def make(f: Functional, index: int) -> tuple[Callable[[Any], Value], bool]:
        scalar = f.scalar_equation(Options())
        size = frame.shape[0] if isinstance(f, TraceOfFunction) and f.offset is not None else min(cores[0].shape)
        costly = size > COSTLY_SIZE and not f.linear
        return lambda point: Value(np.ravel(scalar.value(frame, combination(cores, np.atleast_1d(point))))[0]), costly

    M, *N = map(np.linalg.norm, cores)
    return np.array([M / size if M and size else 1.0 for size in N]), make


def _implicit(parts: list[ImplicitMatrix]) -> tuple[np.ndarray, Maker]:
    span, options = Span.of(parts[0], parts[1:], seed=0), Options(sigma_rtol=MISMATCH)

    def make(f: Functional, index: int) -> tuple[Callable[[Any], Value], bool]:
        model = model_for([f])
        if len(span.N) == 1:
            alone = model(span, options)
            return alone.rough, isinstance(alone, InnerOuter)
        term = term_for(f, index, span, options)
        return term.at, isinstance(term, InnerOuter)

    return np.where(span.natural > 0, span.natural, 1.0), make


def _in_one_frame(result: Result, parts: list[LowRank]) -> tuple[Frame, list[np.ndarray]]:
    """Common bases and the cores of M and the Nᵢ in them, so that no point of the curve touches a long vector."""
    if result.method == "dense":
        return DenseFrame(parts[0].shape), [part.toarray() for part in parts]
    left, lefts = _common_basis([part.left for part in parts])
    if all(np.array_equal(part.right, conjugate(part.left)) for part in parts):
        right, rights = None, [block.conj() for block in lefts]
    else:
        right, rights = _common_basis([part.right for part in parts])
    cores = [first @ part.core @ second.T for first, part, second in zip(lefts, parts, rights, strict=True)]
    return Frame(left, right, parts[0].layout), cores


def _common_basis(blocks: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """An orthonormal basis, and each block's coordinates in it."""
    if all(np.array_equal(blocks[0], block) for block in blocks[1:]):
        basis, triangle = np.linalg.qr(blocks[0])
        return basis, [triangle] * len(blocks)
    basis, triangle = np.linalg.qr(np.hstack(blocks))
    return basis, np.split(triangle, np.cumsum([block.shape[1] for block in blocks[:-1]]), axis=1)


def _is_affine(text: str) -> bool:
    """Whether the curve is a straight line, whichever matrices the names in f stand for."""
    try:
        return len(text) <= MAX_LENGTH and _degree(ast.parse(text, mode="eval").body) <= 1
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False


def _degree(node: ast.AST) -> float:
    """The expression's degree in X; infinite if it is no polynomial."""
    match node:
        case ast.Name(id=name):
            return float(name == "X")
        case (
            ast.Call(func=ast.Name(id="trace"), args=[inner]) | ast.Attribute(value=inner) | ast.UnaryOp(operand=inner)
        ):
            return _degree(inner)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return max(_degree(left), _degree(right))
        case ast.BinOp(left=left, op=ast.Mult() | ast.MatMult(), right=right):
            return _degree(left) + _degree(right)
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            return math.inf if _degree(right) else _degree(left)
    return math.inf if any(map(_degree, ast.iter_child_nodes(node))) else 0.0
