"""What the parts of an expression stand for, and the algebra that keeps them within the forms that can be solved."""

from __future__ import annotations

import cmath
import dataclasses
import functools
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qlbig.functionals.formula import OPERATIONS, VARIABLE, Formula, plain
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import placement_of, rows_of
from qlbig.runtime.arrays import shape_text
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Matrix

Number = float | complex


class NotUnderstood(Exception):
    """An expression outside the forms; the parser turns it into an `InputError` that lists them."""


@dataclass(frozen=True)
class Known:
    """A matrix without X: Σ factor · matrix, where the matrix `None` is the identity."""

    terms: tuple[tuple[Number, Matrix | None], ...] = ()

    def times(self, factor: Number) -> Known:
        return Known(tuple((factor * own, matrix) for own, matrix in self.terms))

    def plus(self, other: Known) -> Known:
        return Known(self.terms + other.terms)

    def same(self, other: Known) -> bool:
        return [(factor, id(m)) for factor, m in self.terms] == [(factor, id(m)) for factor, m in other.terms]

    def matrix(self, size: Rows | None) -> Matrix | None:
        """The sum as one matrix; `None` for no terms."""
        parts: list[Any] = []
        for factor, matrix in self.terms:
            if matrix is None:
                sizes = [size, *(rows_of(other) for _, other in self.terms if other is not None)]
                if not any(sizes):
                    raise NotUnderstood("it needs an identity matrix, and so a square X")
                rows = next(filter(None, sizes))
                matrix = placement_of(rows).identity(rows)
            parts.append(matrix if factor == 1 else operator.mul(factor, matrix))
        if len({part.shape for part in parts}) > 1:
            raise NotUnderstood(f"it adds matrices of shapes {' and '.join(shape_text(x.shape) for x in parts)}")
        if len({type(part) for part in parts}) > 1 and not all(map(_is_plain, parts)):
            parts = list(map(placement_of(*parts).operator, parts))
        return functools.reduce(operator.add, parts) if parts else None


@dataclass(frozen=True)
class Applied:
    """The matrix left @ formula(X + offset) @ right.

    Attributes:
        monomial: (c, p) where the formula is c tᵖ.
    """

    formula: Formula = VARIABLE
    monomial: tuple[Number, Number] | None = (1.0, 1.0)
    offset: Known = Known()
    left: Matrix | None = None
    right: Matrix | None = None

    @property
    def bare(self) -> bool:
        return self.left is None and self.right is None

    @property
    def affine(self) -> bool:
        return self.monomial is not None and self.monomial[1] == 1

    def times(self, factor: Number) -> Applied:
        monomial = self.monomial and (factor * self.monomial[0], self.monomial[1])
        return dataclasses.replace(self, formula=self.formula.times(factor), monomial=monomial)


@dataclass(frozen=True)
class Linear:
    """The number trace(H X)."""

    H: Known

    def times(self, factor: Number) -> Linear:
        return Linear(self.H.times(factor))


@dataclass(frozen=True)
class Composed:
    """The number formula(trace(H X)), or with no H, formula(‖X‖)."""

    formula: Formula
    H: Known | None

    def times(self, factor: Number) -> Composed:
        return Composed(self.formula.times(factor), self.H)


@dataclass(frozen=True)
class Traced:
    """The number trace(weight @ matrix), for a matrix that is not linear in X."""

    matrix: Applied
    weight: Matrix | None

    def times(self, factor: Number) -> Traced:
        return Traced(self.matrix.times(factor), self.weight)


@dataclass(frozen=True)
class Norm:
    """The number factor · ‖X‖ᵖ."""

    factor: Number = 1.0
    power: Number = 1.0

    def times(self, factor: Number) -> Norm:
        return Norm(factor * self.factor, self.power)


Symbol = Number | Known | Applied | Linear | Composed | Traced | Norm


def calculate(operation: str, *operands: Any) -> Any:
    """One operation of `OPERATIONS`; on a matrix it is the matrix function."""
    symbols = [operand for operand in operands if not isinstance(operand, Number)]
    if not symbols:
        return finite(OPERATIONS[operation](*operands))
    if operation == "*" and len(symbols) == 1:
        return symbols[0].times(next(operand for operand in operands if isinstance(operand, Number)))
    if operation == "/" and isinstance(operands[1], Number):
        return symbols[0].times(calculate("/", 1.0, operands[1]))
    if operation == "+" and len(symbols) == 2 and (total := _sum(*symbols)) is not None:
        return total
    first = operands[0]
    if operation == "**" and isinstance(first, Norm) and isinstance(operands[1], Number):
        return Norm(calculate("**", first.factor, operands[1]), first.power * operands[1])
    if all(isinstance(symbol, Linear | Composed | Norm) for symbol in symbols):
        return _composed(operation, operands)
    if isinstance(first, Applied) and first.bare and len(symbols) == 1 and operation != "+":
        monomial = None
        if first.monomial and operation == "**" and (first.monomial == (1, 1) or operands[1].real % 1 == 0):
            monomial = calculate("**", first.monomial[0], operands[1]), first.monomial[1] * operands[1]
        return Applied(Formula(operation, (first.formula, *operands[1:])), monomial, first.offset)
    if any(isinstance(symbol, Applied | Known) for symbol in symbols) and operation in ("*", "+"):
        raise NotUnderstood("matrices are multiplied with @, and a number is added to one as a multiple of I")
    raise NotUnderstood(f"{operation} cannot be applied to these operands")


def product(first: Symbol, second: Symbol, size: Rows | None) -> Known | Applied:
    """first @ second."""
    if isinstance(first, Known) and isinstance(second, Known):
        return Known(((1.0, multiplied(first.matrix(size), second.matrix(size))),))
    if isinstance(first, Known) and isinstance(second, Applied):
        return dataclasses.replace(second, left=multiplied(first.matrix(size), second.left))
    if isinstance(first, Applied) and isinstance(second, Known):
        return dataclasses.replace(first, right=multiplied(first.right, second.matrix(size)))
    if isinstance(first, Applied) and isinstance(second, Applied):
        if first.right is not None or second.left is not None or not first.offset.same(second.offset):
            raise NotUnderstood("it multiplies different functions of X")
        one, other = first.monomial, second.monomial
        monomial = one and other and (one[0] * other[0], one[1] + other[1])
        return Applied(Formula("*", (first.formula, second.formula)), monomial, first.offset, first.left, second.right)
    raise NotUnderstood("@ needs a matrix on each side")


def multiplied(first: Matrix | None, second: Matrix | None) -> Matrix | None:
    """The product of two matrices, either of which may be `None`; never a large dense one from thin factors."""
    if first is None or second is None:
        return second if first is None else first
    if first.shape[1] != second.shape[0]:
        raise NotUnderstood(f"it multiplies a {shape_text(first.shape)} matrix by a {shape_text(second.shape)} one")
    if not _is_plain(first) or not _is_plain(second):
        return operator.matmul(*map(placement_of(first, second).operator, (first, second)))
    thin = first.shape[1] < min(first.shape[0], second.shape[1])
    if first.shape[1] == 1 or (thin and not (sp.issparse(first) and sp.issparse(second))):
        return LowRank(first, second.T)
    return first @ second


def finite(number: complex) -> Number:
    if not cmath.isfinite(number):
        raise NotUnderstood("a number in it is not finite")
    return plain(number)


def _is_plain(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray) or sp.issparse(matrix)


def _sum(first: Symbol, second: Symbol) -> Symbol | None:
    if isinstance(first, Known) and isinstance(second, Known):
        return first.plus(second)
    if isinstance(first, Linear) and isinstance(second, Linear):
        return Linear(first.H.plus(second.H))
    if isinstance(first, Known) and isinstance(second, Applied):
        return _sum(second, first)
    if not isinstance(first, Applied) or not first.bare:
        return None
    if isinstance(second, Known) and first.monomial and first.affine:
        offset = first.offset.plus(second.times(calculate("/", 1.0, first.monomial[0])))
        return dataclasses.replace(first, offset=offset)
    if isinstance(second, Applied) and second.bare and first.offset.same(second.offset):
        return Applied(Formula("+", (first.formula, second.formula)), None, first.offset)
    raise NotUnderstood("only X itself takes an offset, and only functions of the same matrix can be added")


def _composed(operation: str, operands: tuple[Symbol, ...]) -> Composed:
    parts = [as_composed(operand) if isinstance(operand, Linear | Norm) else operand for operand in operands]
    first, *others = (part for part in parts if isinstance(part, Composed))
    if any((first.H is None) != (other.H is None) for other in others):
        raise NotUnderstood("it mixes the norm with a trace")
    if not all(first.H is None or other.H is None or first.H.same(other.H) for other in others):
        raise NotUnderstood("it is a nonlinear function of two different traces")
    return Composed(Formula(operation, tuple(getattr(part, "formula", part) for part in parts)), first.H)


def as_composed(symbol: Linear | Norm) -> Composed:
    """A lone factor moves into the formula, so that trace(X) and −trace(X) are seen to be the same trace."""
    if isinstance(symbol, Norm):
        return Composed(Formula("**", (VARIABLE, symbol.power)).times(symbol.factor), None)
    if len(symbol.H.terms) > 1:
        return Composed(VARIABLE, symbol.H)
    ((factor, matrix),) = symbol.H.terms
    return Composed(VARIABLE.times(factor), Known(((1.0, matrix),)))
