"""The function σ ↦ f(M + σ N), from whatever the caller has: a result, an equation, or both."""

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
from qlbig.implicit.inner_outer import InnerOuter
from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.implicit.model import Span
from qlbig.lowrank import LowRank, conjugate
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

Maker = Callable[[Functional], tuple[Callable[[complex], Value], bool]]
"""For an f, σ ↦ f(M + σ N) and whether that is costly."""


class NoCurve(InputError):
    """There is no curve to draw, or not from what was given."""


@dataclasses.dataclass(frozen=True)
class Curve:
    """f(M + σ N).

    Attributes:
        at: Its value; NaN where f is undefined.
        scale: ‖M‖ / ‖N‖, the size of σ at which N begins to matter; 1 where that is 0 or infinite.
        costly: Whether a value takes so long that few should be asked for.
    """

    at: Callable[[complex], complex]
    scale: float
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
                if len(equation.terms) != 1:
                    raise
            # With f = 0 there is always a solution, and M and N are the same.
            (f, C), (n, m) = equation.terms[0], equation.shape
            stand_in = dataclasses.replace(equation, C=C, f=Trace(LowRank(np.zeros(m), np.zeros(n))))
            dense = f.needs_full_rank and options.get("method") != "implicit"
            return cls(solve(stand_in, **options | ({"method": "dense"} if dense else {})), equation, False)

    @property
    def terms(self) -> int:
        return np.size(self.result.sigma) if self.result.f else 0

    @property
    def text(self) -> str:
        """f in words."""
        return self.result.f if self.solved or self.equation is None else str(self.equation.terms[0][0])

    @property
    def sigma(self) -> complex:
        return complex(np.ravel(self.result.sigma)[0])

    def curve(self) -> Curve:
        if self.terms != 1:
            raise NoCurve(f"σ against f(M + σ N) needs exactly one term f(X) C, but this equation has {self.terms}")
        result, sigma = self.result, self.sigma
        f, M, N = self._functional(), result.M, result.N[0] if isinstance(result.N, list) else result.N
        scale, make = _factored(result, M, N) if isinstance(M, LowRank) else _implicit(M, N)
        if f is None:
            if not _is_affine(result.f) or not np.isfinite(result.rate):
                raise NoCurve(f"a result holds only the text of f = {result.f[:80]}, which is not enough for its curve")
            return Curve(lambda point: sigma + result.rate * (point - sigma), scale)
        function, costly = make(f)
        offset: complex = 0.0

        def at(point: complex) -> complex:
            with np.errstate(all="ignore"):
                value = np.complex128(function(plain(point)).value + offset)
            return value if np.isfinite(value) else np.complex128(math.nan)

        if self.solved and result.converged:
            with np.errstate(all="ignore"):
                found = function(plain(sigma))
            allowed = 2 * result.sigma_error * (1 + abs(result.rate)) + MISMATCH * (abs(sigma) or scale)
            if abs(found.value - sigma) > allowed + CHANCE * found.sampling:
                raise (NoCurve if self.equation is None else InputError)(
                    f"f = {f} is not this result's f: it gives {np.real_if_close(found.value):.6g} at the solution, "
                    f"where σ = {np.real_if_close(sigma):.6g}"
                )
            offset = sigma - found.value if found.sampling else 0.0  # the result had many more probes
        return Curve(at, scale, costly)

    def _functional(self) -> Functional | None:
        if self.equation is not None:
            return self.equation.terms[0][0]
        try:
            f = parse(self.result.f, {}, self.result.X.shape)
            f.check(self.result.X.shape)
        except InputError:
            return None
        return f


def _factored(result: Result, M: LowRank, N: LowRank) -> tuple[float, Maker]:
    frame, M_core, N_core = _in_one_frame(result, M, N)

    def make(f: Functional) -> tuple[Callable[[complex], Value], bool]:
        scalar = f.scalar_equation(Options())
        size = frame.shape[0] if isinstance(f, TraceOfFunction) and f.offset is not None else min(M_core.shape)
        costly = size > COSTLY_SIZE and not f.linear
        return lambda point: Value(np.ravel(scalar.value(frame, M_core + point * N_core))[0]), costly

    return float(np.linalg.norm(M_core) / np.linalg.norm(N_core)) if M_core.any() and N_core.any() else 1.0, make


def _implicit(M: ImplicitMatrix, N: ImplicitMatrix) -> tuple[float, Maker]:
    span = Span.of(M, [N], seed=0)

    def make(f: Functional) -> tuple[Callable[[complex], Value], bool]:
        model = model_for([f])(span, Options(sigma_rtol=MISMATCH))
        return model.rough, isinstance(model, InnerOuter)

    return float(span.natural[0]) or 1.0, make


def _in_one_frame(result: Result, M: LowRank, N: LowRank) -> tuple[Frame, np.ndarray, np.ndarray]:
    """Common bases and the cores of M and N in them, so that no point of the curve touches a long vector."""
    if result.method == "dense":
        return DenseFrame(M.shape), M.toarray(), N.toarray()
    left, left_M, left_N = _common_basis(M.left, N.left)
    if all(np.array_equal(part.right, conjugate(part.left)) for part in (M, N)):
        right, right_M, right_N = None, left_M.conj(), left_N.conj()
    else:
        right, right_M, right_N = _common_basis(M.right, N.right)
    return Frame(left, right, M.layout), left_M @ M.core @ right_M.T, left_N @ N.core @ right_N.T


def _common_basis(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An orthonormal basis, and each block's coordinates in it."""
    basis, triangle = np.linalg.qr(first if np.array_equal(first, second) else np.hstack([first, second]))
    return basis, triangle[:, : first.shape[1]], triangle[:, triangle.shape[1] - second.shape[1] :]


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
