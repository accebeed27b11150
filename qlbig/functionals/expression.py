"""f from text. The text is parsed, never run: only the syntax handled in `_Reader.read` has any effect."""

import ast
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from qlbig.errors import InputError
from qlbig.functionals import symbols
from qlbig.functionals.base import Functional
from qlbig.functionals.formula import FUNCTIONS, VARIABLE, Formula
from qlbig.functionals.frobenius import FrobeniusSquared, FunctionOfNorm
from qlbig.functionals.function_of_trace import FunctionOfTrace
from qlbig.functionals.inverse import TraceInverse
from qlbig.functionals.linear import Trace
from qlbig.functionals.power import MAX_POWER, TracePower
from qlbig.functionals.symbols import Applied, Composed, Known, Linear, Norm, NotUnderstood, Symbol, calculate, finite
from qlbig.functionals.trace_of_function import TraceOfFunction
from qlbig.matrices.operands import as_matrix
from qlbig.runtime.arrays import as_array, shape_text
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Matrix

# Far beyond any real f, and far below what could exhaust Python's parser or stack.
MAX_LENGTH, MAX_DEPTH = 500, 30

FORMS = f"""The forms understood are
  linear               trace(X), trace(H @ X), v.T @ X @ u, and their sums and multiples
  closed form          trace(X**2), trace((X + H)**3), norm(X)**2, trace(inv(X))
  trace of a function  trace(exp(-X)), trace(sqrt(X)), trace(log(X + H)), trace(W @ inv(X + I))
  function of a trace  exp(-trace(X)), log(trace(H @ X)), 1 / (1 + trace(X)**2)
  function of the norm norm(X), norm(X)**3, exp(-norm(X))
with multiples of each, pi, and the functions inv, {", ".join(FUNCTIONS)}. Any other f can be a Python function of X."""

BINARY = {ast.Add: "+", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
NAMED = {
    Formula("exp", (VARIABLE,)): "exp",
    Formula("exp", (VARIABLE.times(-1.0),)): "exp_neg",
    Formula("sqrt", (VARIABLE,)): "sqrt",
    Formula("log", (VARIABLE,)): "log",
    Formula("**", (VARIABLE, -1.0)): "inv",
}


def parse(
    text: str, names: Mapping[str, Any], shape: tuple[int, int] | None = None, rows: Rows | None = None
) -> Functional:
    """The functional that `text` describes. `shape`, that of X, sizes the identity in `2 * trace(X)` or `X + I`."""
    try:
        tree = _syntax(text)
        reader = _Reader(names, rows or Rows(shape[0]) if shape and shape[0] == shape[1] else None)
        with np.errstate(all="ignore"):
            f = reader.functional(reader.read(tree, 0))
    except NotUnderstood as cause:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise InputError(f"f = {shown!r} is not understood: {cause}. {FORMS}") from None
    f.text = ast.unparse(tree).replace(" ** ", "**")
    return f


def _syntax(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise NotUnderstood(f"it is longer than {MAX_LENGTH} characters")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise NotUnderstood("it is not a well-formed expression") from None


class _Reader:
    def __init__(self, names: Mapping[str, Any], size: Rows | None) -> None:
        self.names, self.size = names, size
        self._seen: dict[str, Symbol] = {}

    def read(self, node: ast.expr, depth: int) -> Symbol:
        """What the node stands for. Equal text gives the same object, by which equal matrices are recognised."""
        if depth > MAX_DEPTH:
            raise NotUnderstood(f"it nests more than {MAX_DEPTH} operations")
        match node:
            case ast.Constant(value=int() | float() | complex() as number) if not isinstance(number, bool):
                return finite(number if abs(number.real) < 1e308 else np.inf)
            case ast.Name(id=name):
                symbol = self._name(name)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                symbol = calculate("*", -1.0 if isinstance(sign, ast.USub) else 1.0, self.read(operand, depth + 1))
            case ast.BinOp(left=left, op=operation, right=right):
                symbol = self._binary(operation, self.read(left, depth + 1), self.read(right, depth + 1), left)
            case ast.Attribute(value=value, attr="T"):
                symbol = self._transposed(self.read(value, depth + 1))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                symbol = self._call(name, self.read(argument, depth + 1))
            case _:
                raise NotUnderstood("only numbers, names, + - * / ** @, .T and functions of one argument may appear")
        return self._seen.setdefault(ast.dump(node), symbol)

    def functional(self, symbol: Symbol) -> Functional:
        if isinstance(symbol, Linear):
            return Trace(self._H(symbol.H))
        if isinstance(symbol, Norm):
            if symbol.power == 2 and not symbol.factor.imag:
                return _scaled(FrobeniusSquared(), symbol.factor)
            symbol = symbols.as_composed(symbol)
        if isinstance(symbol, Composed):
            g, H = symbol.formula, symbol.H
            return FunctionOfNorm(g) if H is None else FunctionOfTrace(g, self._H(H))
        if isinstance(symbol, symbols.Traced):
            return self._traced(symbol.matrix, symbol.weight)
        raise NotUnderstood(
            "it is a matrix, not a number" if isinstance(symbol, Applied) else "it does not depend on X"
        )

    def _name(self, name: str) -> Symbol:
        if name == "X":
            return Applied()
        if name not in self.names:
            if name == "I":
                return Known(((1.0, None),))
            if name == "pi":
                return np.pi
            raise NotUnderstood(f"{name} is not among the equation's names")
        value = self.names[name]
        if len(getattr(value, "shape", ())) != 2:
            value = as_array(value, name)
            if value.ndim == 0:
                return finite(value.item())
        return Known(((1.0, as_matrix(value[:, None] if len(value.shape) == 1 else value, name)),))

    def _binary(self, operation: ast.operator, first: Symbol, second: Symbol, left: ast.expr) -> Symbol:
        if isinstance(operation, ast.Sub):
            return calculate("+", first, calculate("*", -1.0, second))
        if isinstance(operation, ast.MatMult):
            if isinstance(left, ast.Name) and isinstance(first, Known) and np.ndim(self.names.get(left.id, 0)) == 1:
                first = self._transposed(first)  # as in NumPy, a vector on the left is a row
            symbol = symbols.product(first, second, self.size)
            sides = [getattr(getattr(symbol, side, None), "shape", (0, 0)) for side in ("left", "right")]
            return self._trace(symbol) if sides[0][0] == sides[1][1] == 1 else symbol
        if type(operation) not in BINARY:
            raise NotUnderstood("the operators are + - * / ** and @; a power is written **")
        return calculate(BINARY[type(operation)], first, second)

    def _transposed(self, symbol: Symbol) -> Known:
        if not isinstance(symbol, Known):
            raise NotUnderstood(".T applies to named matrices only")
        return Known(tuple((factor, None if matrix is None else matrix.T) for factor, matrix in symbol.terms))

    def _call(self, name: str, argument: Symbol) -> Symbol:
        if name == "trace":
            return self._trace(argument)
        if name == "norm":
            if not (isinstance(argument, Applied) and argument.bare and argument.affine) or argument.offset.terms:
                raise NotUnderstood("norm applies to X alone")
            return Norm(abs(argument.formula(1.0)))
        if name == "inv":
            return calculate("**", argument, -1.0)
        if name not in FUNCTIONS:
            raise NotUnderstood(f"there is no function {name}")
        return calculate(name, argument)

    def _trace(self, symbol: Symbol) -> Symbol:
        if isinstance(symbol, Known | symbols.Number):
            raise NotUnderstood("a trace in it does not depend on X")
        if not isinstance(symbol, Applied):
            return symbol  # a number is its own trace
        weight = symbols.multiplied(symbol.right, symbol.left)
        if symbol.affine and not symbol.offset.terms:
            return Linear(Known(((finite(symbol.formula(1.0)), weight),)))
        if weight is not None and weight.shape[0] != weight.shape[1]:
            raise NotUnderstood(
                f"it takes the trace of a matrix that is not square, with a {shape_text(weight.shape)} weight"
            )
        return symbols.Traced(symbol, weight)

    def _H(self, H: Known) -> Matrix | None:
        return None if H.same(Known(((1.0, None),))) else H.matrix(self.size)

    def _traced(self, matrix: Applied, weight: Matrix | None) -> Functional:
        offset, formula = matrix.offset, matrix.formula
        if matrix.monomial is not None and weight is None:
            factor, power = finite(matrix.monomial[0]), matrix.monomial[1]
            if power in range(1, MAX_POWER + 1):
                return _scaled(TracePower(int(power.real), offset.matrix(self.size)), factor)
            if power == -1 and not offset.terms:
                return _scaled(TraceInverse(), factor)
        if offset.terms and all(part is None for _, part in offset.terms):
            # A multiple of I only shifts the eigenvalues, which keeps the exact formula.
            shift = finite(sum(factor for factor, _ in offset.terms))
            offset, formula = Known(), formula.of(Formula("+", (VARIABLE, shift)))
        return TraceOfFunction(NAMED.get(formula, formula), offset.matrix(self.size), weight)


def _scaled(f: FrobeniusSquared | TraceInverse | TracePower, factor: complex) -> Functional:
    f._factor = finite(factor)
    return f
