"""A scalar function of one variable, built by the parser. Unlike a closure it can be compared and pickled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

_NAMES = "abs", "exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"
FUNCTIONS = {name: getattr(np, name) for name in _NAMES}
OPERATIONS: dict[str, Callable] = {**FUNCTIONS, "+": np.add, "*": np.multiply, "/": np.divide, "**": np.power}


@dataclass(frozen=True)
class Formula:
    """An operation on operands that are numbers or formulas; with none, the variable itself."""

    operation: str = ""
    operands: tuple[Formula | complex, ...] = ()

    def __call__(self, variable: Any) -> Any:
        if not self.operation:
            return variable
        values = (operand(variable) if isinstance(operand, Formula) else operand for operand in self.operands)
        return OPERATIONS[self.operation](*values)

    def of(self, inner: Formula) -> Formula:
        """This formula with `inner` for its variable."""
        if not self.operation:
            return inner
        return Formula(self.operation, tuple(x.of(inner) if isinstance(x, Formula) else x for x in self.operands))

    def times(self, factor: complex) -> Formula:
        return self if factor == 1 else Formula("*", (factor, self))


VARIABLE = Formula()


def plain(number: complex) -> complex:
    """A Python number: a float, unless it has an imaginary part."""
    number = complex(number)
    return number if number.imag else number.real
