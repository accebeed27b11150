"""ADI's state as plain data, and the way back: the steps are taken again from their columns, without a solve."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from qlbig.linsolve.base import as_shift
from qlbig.matrices.balancing import inverted, scaled_rows
from qlbig.spaces.adi.space import Adi
from qlbig.spaces.snapshot import Snapshot, lineage


def capture(adi: Adi) -> Snapshot | None:
    """The state between two steps; `None` before the first."""
    if not adi.dimension:
        return None
    rounds = adi.rounds
    hints = {
        "method": adi.method,
        "scales": "none make these columns orthonormal",  # so a projection takes only their range
        "data": _outline_of_data(adi),
        "careful": adi.careful,
        "shifts": {name: _pairs(getattr(rounds, name)) for name in ("cycle", "taken", "coming")},
        "errors": [[side.corrections.tolist(), side.inherited.tolist()] for side in adi.sides],
    }
    return Snapshot(
        bases=tuple(scaled_rows(side.basis.vectors, side.solver.pencil.state_scales) for side in adi.sides),
        layout=tuple(side.rows for side in adi.sides),
        cores=tuple(adi.iterate.cores),
        lineage=lineage(adi.sides),
        hints=hints,
    )


def restore(adi: Adi, blocks: Iterable[tuple[int, np.ndarray]], stored: int, hints: Any) -> bool:
    """Fill an empty space from `stored` sides' columns, which arrive with their side's number. Says whether it has.

    They serve only if they are ADI's, for the same factors of C and D, and made with as much care as is needed now.
    """
    if not is_adi(hints) or stored != len(adi.sides) or (adi.careful and not hints["careful"]):
        return False
    outline = _outline_of_data(adi)
    if len(outline) != len(hints["data"]) or not np.allclose(outline, hints["data"], rtol=1e-12, atol=0):
        return False
    cycle, taken, coming = (_numbers(hints["shifts"][name]) for name in ("cycle", "taken", "coming"))
    adi.start(cycle, bool(hints["careful"]))
    waiting = [side.basis.vectors for side in adi.sides]
    for index, columns in blocks:
        balanced = scaled_rows(columns, inverted(adi.sides[index].solver.pencil.state_scales))
        waiting[index] = np.hstack([waiting[index], balanced])
        for shift in taken[len(adi.rounds.taken) :]:
            widths = [side.width * (2 if side.real and shift.imag else 1) for side in adi.sides]
            if any(block.shape[1] < width for block, width in zip(waiting, widths, strict=True)):
                break
            steps = [np.asfortranarray(block[:, :width]) for block, width in zip(waiting, widths, strict=True)]
            waiting = [block[:, width:] for block, width in zip(waiting, widths, strict=True)]
            adi.take(shift, [side.measured(step) for side, step in zip(adi.sides, steps, strict=True)])
    adi.rounds.coming = coming
    for side, (corrections, inherited) in zip(adi.sides, hints["errors"], strict=True):
        side.corrections, side.inherited = (np.reshape(each, side.basis.size) for each in (corrections, inherited))
    return True


def is_adi(hints: Any) -> bool:
    return isinstance(hints, dict) and hints.get("method") == Adi.method


def _outline_of_data(adi: Adi) -> list[float]:
    """A figure for each column of the data, which tells other factors of the same C and D apart."""
    figures = []
    for side, stack in zip(adi.sides, adi.sources.given.stacks, strict=True):
        weights = side.rows.random_bits(0)[:, None] / 2.0**64
        figures += side.rows.norms(stack + weights * side.rows.norms(stack)).tolist()
    return figures


def _pairs(shifts: list[complex]) -> list[tuple[float, float]]:
    return [(shift.real, shift.imag) for shift in shifts]


def _numbers(pairs: list[tuple[float, float]]) -> list[complex]:
    return [as_shift(complex(*pair)) for pair in pairs]
