"""A projection's state as plain data, and the way back.

The bases are all that a restart needs: everything else is projected from them again. What a snapshot says beyond
them and the cores is a hint, which saves a step or two and may be missing or come from another release.
"""

from __future__ import annotations

import dataclasses
import zlib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from qlbig.linsolve.base import as_shift
from qlbig.lowrank import conjugate
from qlbig.matrices.balancing import inverted, scaled_rows
from qlbig.spaces.krylov.expansion import Subspace
from qlbig.spaces.krylov.projection import Projection
from qlbig.spaces.snapshot import Snapshot, lineage


def capture(projection: Projection) -> Snapshot | None:
    """The state between two steps; `None` before the first, and after one that left no solution."""
    if not projection.dimension or projection.latest.sizes != projection.sizes:
        return None
    convergence = projection.convergence
    iterates = sorted({solution.sizes for solution in (*convergence.iterates, convergence.best)})
    return Snapshot(
        bases=tuple(scaled_rows(side.basis.vectors, side.pencil.state_scales) for side in projection.sides),
        layout=tuple(side.rows for side in projection.sides),
        cores=tuple(convergence.best.padded(projection.sizes)),
        lineage=lineage(projection.sides),
        hints={
            "scales": _scales_hint(projection),
            "milestones": iterates,
            "poles": [_pole_hints(subspace) for subspace in projection.subspaces],
        },
    )


def restore(projection: Projection, blocks: Iterable[tuple[int, np.ndarray]], stored: int, hints: Any) -> bool:
    """Fill an empty projection from `stored` bases, which arrive as pairs of a side's number and its next columns.

    Returns whether it now has those very bases. If they were orthonormal in other units, it has others for their range.
    """
    sides = projection.sides
    same_units = (hints.get("scales") if isinstance(hints, dict) else None) == _scales_hint(projection)
    for index, columns in blocks:
        for number, side in enumerate(sides):
            if number != index and stored >= len(sides):
                continue
            block = columns if number == index else conjugate(columns)
            balanced = scaled_rows(block, inverted(side.pencil.state_scales))
            if same_units:
                side.basis.append(balanced)
            else:
                side.basis.extend([balanced], side.pencil.projector)
    for side in sides:
        side.project_new_columns()
    for index, subspace in enumerate(projection.subspaces):
        with suppress(LookupError, TypeError, ValueError):
            _restore_poles(subspace, hints["poles"][index])
    try:
        iterates = [(int(left), int(right)) for left, right in hints["milestones"]]
        projection.resume([sizes for sizes in iterates if _is_within(sizes, projection)])
    except (LookupError, TypeError, ValueError):
        projection.resume([])
    return same_units and stored == len(sides)


def _scales_hint(projection: Projection) -> list[int] | None:
    scales = [side.pencil.state_scales for side in projection.sides]
    return [0 if each is None else zlib.crc32(each.tobytes()) for each in scales] if projection.is_scaled else None


def _is_within(sizes: tuple[int, int], projection: Projection) -> bool:
    inside = all(0 <= size <= most for size, most in zip(sizes, projection.sizes, strict=True))
    return inside and sizes != projection.sizes and (len(projection.sides) == 2 or sizes[0] == sizes[1])


def _pole_hints(subspace: Subspace) -> dict[str, Any]:
    poles = subspace.poles
    values = {field.name: getattr(poles, field.name) for field in dataclasses.fields(poles)}
    return {
        "solver": subspace.solver.backend.name,
        "chosen": [(float(pole.real), float(pole.imag)) for pole in poles.active] if poles.adaptive else None,
        "counters": {name: value for name, value in values.items() if type(value) is int},
    }


def _restore_poles(subspace: Subspace, hints: Any) -> None:
    """The caller's own poles win, and those that paid with one linear solver need not with another."""
    poles = subspace.poles
    if hints["solver"] != subspace.solver.backend.name or poles.adaptive != bool(hints["chosen"]):
        return
    if poles.adaptive:
        poles.active = [as_shift(complex(*parts)) for parts in hints["chosen"]]
    for name, value in dict(hints["counters"]).items():
        if type(getattr(poles, name, None)) is int:
            setattr(poles, name, int(value))
