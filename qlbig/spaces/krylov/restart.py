"""Shrinking the bases to the directions that M and N use, when memory runs out."""

from __future__ import annotations

import numpy as np

from qlbig.matrices.pencil import components
from qlbig.runtime.rows import column_norms
from qlbig.spaces.krylov.galerkin import Galerkin
from qlbig.spaces.krylov.side import Side
from qlbig.spaces.sources import Sources


def restart(sides: list[Side], sources: Sources, solution: Galerkin, most: list[int], negligible: float) -> None:
    """Keep at most `most` columns a side, and none whose part in the relative residual is below `negligible`.

    A core's singular vectors are ranked by the residual that dropping them would leave, which is not the order of the
    singular values: a rough direction weighs far more there than in X.
    """
    operator = solution.operator
    scaled = [(core / size) for core, size in zip(solution.cores, sources.norms, strict=True) if size > 0]
    views = [scaled, [core.T for core in scaled]]
    if len(sides) == 1:
        views = [views[0] + [core.conj() for core in views[1]]]
    for index, (side, cores) in enumerate(zip(sides, views, strict=True)):
        other = operator.left if index else operator.right
        stacked = np.hstack(cores)
        rotation = np.linalg.svd(components(stacked) if side.pencil.real else stacked)[0]
        sketched = side.sketched.leading(len(rotation))
        harm = np.zeros(len(rotation))
        for core in cores:
            rows = rotation.conj().T @ core
            harm += column_norms(sketched.matrix @ rotation) * column_norms(other.weigh(rows.T))
            harm += column_norms(sketched.mass @ rotation) * column_norms(other.matrix @ rows.T)
        order = np.argsort(-harm)
        needed = np.count_nonzero(np.hypot.accumulate(harm[order][::-1]) > negligible)
        kept = rotation[:, np.sort(order[: max(1, min(most[index], int(needed)))])]
        side.rotate(np.pad(kept, [(0, side.basis.size - len(kept)), (0, 0)]))
