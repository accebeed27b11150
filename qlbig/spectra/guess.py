"""A first guess at where a pencil's eigenvalues lie, from a few products. Ritz values take over after a step."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qlbig.linsolve.base import Breakdown, SingularShift
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.linsolve.structure import structure_of
from qlbig.matrices.pencil import Pencil, Projector
from qlbig.runtime.types import Block
from qlbig.spectra.pairs import ritz_pairs

# This many steps of the power method give an extreme eigenvalue to within a factor of 2 or so.
POWER_STEPS = 4
# An iterative solve that is this accurate serves inverse iteration.
ROUGH_SOLVE = 1e-3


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


def finite_spectrum(pencil: Pencil, projector: Projector) -> Spectrum:
    """Where the mass is singular: from the Ritz values of the power method. The low end is guessed as for diffusion."""
    basis = np.hstack(powers(lambda vector: projector.solve_mass(pencil.apply(vector)), pencil))
    values = ritz_pairs(pencil.apply(basis), pencil.apply_mass(basis)).values
    highest = 2 * float(np.abs(values).max(initial=0)) or 1.0
    signs = np.sign((pencil.matrix.diagonal() * pencil.mass.diagonal().conj()).real)
    # Oscillating modes leave the Ritz values' side to chance, but a diagonal of one sign is seldom wrong.
    trace = signs.sum() if abs(signs.sum()) > 0.9 * np.count_nonzero(signs) else values.real.sum()
    return Spectrum(highest * min(1, 4 / structure_of(pencil).depth ** 2), highest, -1.0 if trace < 0 else 1.0)


def lowest_size(solver: ShiftedSolver) -> float:
    """The least Ritz value of inverse iteration, in magnitude; infinite if that fails."""
    pencil = solver.pencil
    with suppress(Breakdown, SingularShift, np.linalg.LinAlgError), np.errstate(all="ignore"):
        basis = np.hstack(powers(lambda vector: solver.solve(0.0, pencil.apply_mass(vector), ROUGH_SOLVE), pencil))
        images = pencil.rows.triangle_of(np.hstack([pencil.apply(basis), pencil.apply_mass(basis)]))
        pairs = ritz_pairs(*np.hsplit(images, 2))
        return float(np.abs(pairs.values[pairs.residuals < 1]).min(initial=np.inf))
    return np.inf


def powers(apply: Callable[[Block], Block], pencil: Pencil) -> list[Block]:
    """The power method's unit vectors, after a random one."""
    vectors = [pencil.rows.random_signs(0)[:, None].astype(pencil.dtype)]
    for _ in range(POWER_STEPS):
        image = apply(vectors[-1])
        vectors.append(image / (pencil.rows.norms(image)[0] or 1))
    return vectors[1:]
