"""The caller's own shifted solver."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qlbig.errors import InputError
from qlbig.linsolve.base import Backend, Costs, SingularShift, Solve
from qlbig.matrices.pencil import Pencil

Factory = Callable[..., Callable[[np.ndarray], np.ndarray]]


class Custom(Backend):
    """Wraps a function `(matrix, mass, shift) -> solve`."""

    name = "custom"
    concurrent = False

    def __init__(self, pencil: Pencil, function: Factory) -> None:
        super().__init__(pencil)
        self._function = function

    def costs(self) -> Costs:
        """Nothing is known, so it is taken to work like a factorisation of a 2-D mesh."""
        return Costs(setup=5000 * self.pencil.rows.total, column=120 * self.pencil.rows.total, kept=0)

    def prepare(self, shift: complex) -> Solve:
        try:
            solver = self._function(*self.pencil.given, shift)
        except (RuntimeError, np.linalg.LinAlgError) as error:
            if "singular" in str(error).lower():
                raise SingularShift(str(error)) from error
            raise
        if not callable(solver):
            raise InputError(f"linear_solver must return a function of a block, not {type(solver).__name__}")

        def solve(block: np.ndarray) -> np.ndarray:
            solution = np.asarray(solver(block.copy(order="F")))
            if solution.shape != block.shape and not (block.shape[1] == 1 and solution.shape == (len(block),)):
                raise InputError(f"linear_solver's solve returned shape {solution.shape} for a block of {block.shape}")
            return solution.reshape(block.shape)

        return lambda block, tolerances: self.pencil.in_own_units(solve)(block)
