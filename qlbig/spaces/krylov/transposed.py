"""Handing an operator's factorisations on to its transpose, as from one Gramian of a system to the other."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from qlbig.linsolve.base import Direct, Factors
from qlbig.matrices.balancing import Scales, inverted, scaled_rows
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.types import Block
from qlbig.spaces.krylov.operator import SylvesterOperator


def are_transposed(known: Sequence[Pencil], pencils: Sequence[Pencil]) -> bool:
    """Whether each of the pencils is the transpose of the known one, entry by entry."""
    return all(
        old.sparse and new.sparse and new.equals(Pencil(old.matrix.T, None if old.mass is None else old.mass.T))
        for old, new in zip(known, pencils, strict=True)
    )


def hand_on(earlier: SylvesterOperator, later: SylvesterOperator) -> None:
    """Give `later` the poles and factors of its transpose. Each may be balanced in a way of its own."""
    for (giver, its_poles), (solver, poles) in zip(earlier.solvers, later.solvers, strict=False):
        if isinstance(giver.backend, Direct):
            old, new, turned = giver.pencil, solver.pencil, giver.transposed(solver.pencil)
            before, after = (old.state_scales, new.row_scales), (old.row_scales, new.state_scales)
            solver.backend, poles.active = turned.backend, list(its_poles.active)
            solver.prepared = {
                shift: Factors(_between(before, each.solve, after), _between(after, each.solve_transposed, before))
                for shift, each in turned.prepared.items()
                if isinstance(each, Factors)
            }


def _between(
    before: tuple[Scales, Scales], solve: Callable[[Block], Block], after: tuple[Scales, Scales]
) -> Callable[[Block], Block]:
    """The solve between two scalings, each a numerator and a denominator."""

    def rescaled(block: Block, scales: tuple[Scales, Scales]) -> Block:
        return scaled_rows(scaled_rows(block, scales[0]), inverted(scales[1]))

    if all(scales is None for scales in (*before, *after)):
        return solve
    return lambda block: rescaled(solve(rescaled(block, before)), after)
