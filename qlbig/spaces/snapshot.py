"""A space's state as plain data, for a checkpoint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlbig.runtime.rows import Rows


@dataclass(frozen=True)
class Snapshot:
    """M = V cores[0] Wᵀ and Nᵢ = V cores[i] Wᵀ. It shares the bases' memory, so it holds until the next step.

    Attributes:
        bases: This process's rows of V and W; of V alone where W = conj(V). They are in the caller's units.
        lineage: While two snapshots of a space agree in it, the later bases begin with the earlier ones.
        hints: Numbers, text, lists and dictionaries.
    """

    bases: tuple[np.ndarray, ...]
    layout: tuple[Rows, ...]
    cores: tuple[np.ndarray, ...]
    lineage: tuple[int, ...]
    hints: dict[str, Any]


def lineage(sides: Sequence[Any]) -> tuple[int, ...]:
    return tuple(side.basis.generation for side in sides)
