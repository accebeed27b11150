"""A first guess at where a pencil's eigenvalues lie, from a few products. Ritz values take over after a step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlbig.linsolve.structure import structure_of
from qlbig.matrices.pencil import Pencil


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues of magnitude `lowest` to `highest`, mostly in the half-plane of `sign`."""

    lowest: float
    highest: float
    sign: float


def estimate_spectrum(pencil: Pencil) -> Spectrum:
    rows = pencil.rows
    probes = np.array([rows.random_signs(0), np.ones(rows.size)]).T
    product, weighed = pencil.apply(probes), pencil.apply_mass(probes)
    with np.errstate(all="ignore"):
        rough, smooth = np.nan_to_num(rows.dot(probes, product).diagonal() / rows.dot(probes, weighed).diagonal())
        typical = float(np.nan_to_num(rows.norms(product)[0] / rows.norms(weighed)[0], posinf=0)) or 1.0
    highest = 2 * typical
    if pencil.without_update.sparse:
        masses = np.ones(rows.size) if pencil.mass is None else np.abs(pencil.mass.diagonal())
        ratios = np.abs(pencil.matrix.diagonal()[masses > 0]) / masses[masses > 0]
        highest = max(highest, 2 * ratios.max(initial=0))
        # A diffusion operator on a mesh d cells across has its eigenvalues within a factor of about d² / 10.
        depth = structure_of(pencil).depth
        # A row that loses much of a constant, as at a fixed boundary, gets only what the mesh's whole depth conducts.
        losses, conducted = np.abs(product[:, 1]), 2 * np.abs(pencil.matrix.diagonal()) / depth
        with np.errstate(all="ignore"):
            share = np.nansum(losses * (conducted / (losses + conducted))) / losses.sum()
        lowest = min(abs(smooth) * (share if share > 0 else 1), 16 * typical / depth**2)
    else:
        # With fixed boundary values the constant vector's Rayleigh quotient is near the ends' geometric mean.
        lowest = min(abs(smooth), 10 * abs(smooth) * (abs(smooth) / highest))
    # A singular matrix has no lowest magnitude; no mesh of this size reaches further down than a chain does.
    lowest = min(max(lowest, typical / rows.total**2), highest)
    return Spectrum(float(lowest), float(highest), -1.0 if rough.real < 0 else 1.0)
