"""What a pencil's entries tell of its spectrum. A term of low rank is left out of account."""

from __future__ import annotations

import numpy as np

from qlbig.matrices.pencil import Pencil


def half_plane(pencil: Pencil) -> float:
    """The sign that most of the diagonal gives the eigenvalues' sum; 0 where the entries do not tell."""
    pencil = pencil.without_update
    if not pencil.sparse:
        return 0.0
    masses = 1 if pencil.mass is None else pencil.mass.diagonal().conj()
    return float(np.sign(np.sign((pencil.matrix.diagonal() * masses).real).sum()))


def seems_definite(pencil: Pencil) -> bool:
    """Whether both matrices are Hermitian, each with a diagonal of one sign."""
    if not pencil.hermitian or not pencil.without_update.sparse:
        return pencil.hermitian and pencil.mass is None
    diagonals = [part.diagonal().real for part in (pencil.matrix, pencil.mass) if part is not None]
    return all(diagonal.min() > 0 or diagonal.max() < 0 for diagonal in diagonals)


def near_discs(pencil: Pencil, sizes: np.ndarray, reach: float) -> np.ndarray:
    """For each size, whether a Gershgorin disc holds eigenvalues within the factor `reach` of it."""
    if not pencil.sparse:
        return np.ones(len(sizes), bool)
    centres = np.abs(pencil.matrix.diagonal())
    radii = abs(pencil.matrix).sum(axis=1) - centres
    masses = 1 if pencil.mass is None else np.abs(pencil.mass.diagonal())
    lows, highs = (centres - radii) / reach, (centres + radii) * reach
    return np.array([np.any((lows <= size * masses) & (size * masses <= highs)) for size in sizes], bool)
