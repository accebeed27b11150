"""Where a basis is weakest: the residual's dominant directions, which the next shifted solves start from.

In a block rational Krylov space the residual has no more directions than the data has columns, so continuing from
them spans that same space. But a direction drops out once it has converged, and the error of an inexact solve comes
back as a direction of its own and is mended.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from qlbig.matrices.pencil import components
from qlbig.matrices.small import is_hermitian
from qlbig.matrices.sylvester import Reduction
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import product
from qlbig.spaces.images import Images, both
from qlbig.spaces.krylov.galerkin import Galerkin
from qlbig.spaces.krylov.side import Side
from qlbig.spaces.sources import Sources
from qlbig.spectra.greedy import Modes

# Random probes beyond the directions wanted, for the range finder that spares a full SVD.
OVERSAMPLING = 6


@dataclass(frozen=True)
class Directions:
    """Unit vectors A V a + E V e + G g, strongest first.

    Attributes:
        coefficients: (a, e, g), a column each.
        strengths: The relative residual along each.
        modes: The shifts at which this side has to solve well, and the relative residual at each.
    """

    coefficients: Images
    strengths: np.ndarray
    modes: Modes

    def strongest(self, count: int) -> Directions:
        parts = self.coefficients
        kept = Images(parts.matrix[:, :count], parts.mass[:, :count], parts.data[:, :count])
        return Directions(kept, self.strengths[:count], self.modes)


def data_directions(sides: list[Side], sources: Sources) -> list[Directions]:
    """The directions of the data itself, for each side."""
    found = []
    for index, side in enumerate(sides):
        parts = [np.zeros((side.data.shape[1], 0))]
        for transposed, source, _ in _views(index, len(sides), sources, sources.cores):
            part = (source.T if transposed else source) @ sources.triangles[not transposed].T
            # A single basis meets the right side's directions as their conjugates.
            parts.append(part.conj() if transposed and len(sides) == 1 else part)
        data = np.hstack(parts)
        data = components(data) if side.pencil.real else data
        _, strengths, vh = np.linalg.svd(sources.triangles[index] @ data, full_matrices=False)
        nothing = np.zeros((side.basis.size, data.shape[1]))
        found.append(_scaled(Images(nothing, nothing, data), strengths, vh, np.zeros(0), np.zeros(0)))
    return found


def residual_directions(sides: list[Side], sources: Sources, solution: Galerkin, most: int) -> list[Directions]:
    """Up to `most` directions of R conj(W) for the left side, and of Rᵀ conj(V) for the right."""
    projected = both([side.projected for side in sides])
    found = []
    for index, side in enumerate(sides):
        parts, profiles = [], []
        for transposed, source, core in _views(index, len(sides), sources, solution.cores):
            other, reduction = projected[not transposed], solution.operator.reductions[not transposed]
            source, core = (source.T, core.T) if transposed else (source, core)
            part = Images(product(core, other.mass.T), product(core, other.matrix.T), -source @ other.data.T)
            if transposed and len(sides) == 1:
                part, other, reduction = part.conj(), other.conj(), reduction.conj()
            parts.append(part)
            profiles.append((_image(side.sketched, part), other, reduction))
        images = np.hstack([image for image, _, _ in profiles])
        coefficients = Images(*(np.hstack(columns) for columns in zip(*map(_fields, parts), strict=True)))
        if side.pencil.real and any(map(np.iscomplexobj, _fields(coefficients))):
            images = components(images)
            coefficients = Images(*(components(field.astype(complex)) for field in _fields(coefficients)))
        strengths, vh = _dominant(images, most)
        weights = np.hypot.reduce([_profile(*profile) for profile in profiles], axis=0)
        found.append(_scaled(coefficients, strengths, vh, profiles[0][2].values, weights))
    return found


def _views(
    index: int, sides: int, sources: Sources, cores: tuple[np.ndarray, ...]
) -> list[tuple[bool, np.ndarray, np.ndarray]]:
    """Each source and its core at unit scale, and whether side `index` sees them transposed.

    A basis that serves both sides sees a source that is not Hermitian both ways.
    """
    return [
        (transposed, source / size, core / size)
        for source, core, size in zip(sources.cores, cores, sources.norms, strict=True)
        for transposed in ([bool(index)] if sides == 2 or is_hermitian(source) else [False, True])
        if size > 0
    ]


def _fields(images: Images) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return images.matrix, images.mass, images.data


def _image(images: Images, coefficients: Images) -> np.ndarray:
    return reduce(np.add, map(product, _fields(images), _fields(coefficients)))


def _profile(image: np.ndarray, other: Images, reduction: Reduction) -> np.ndarray:
    """In the other side's eigenvectors, column j is the residual of one shifted system, (A + λⱼ E) x = g."""
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(product(other.mass, reduction.back), axis=0)
        return np.nan_to_num(np.linalg.norm(image @ (reduction.into.T * lengths), axis=0), posinf=0)


def _dominant(matrix: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading singular values and right singular vectors."""
    if min(matrix.shape) > 2 * (most + OVERSAMPLING):
        probes = np.random.default_rng(0).standard_normal((matrix.shape[1], most + OVERSAMPLING))
        matrix = np.linalg.qr(matrix @ probes)[0].conj().T @ matrix
    _, values, vh = np.linalg.svd(matrix, full_matrices=False)
    return values[:most], vh[:most]


def _scaled(
    parts: Images, strengths: np.ndarray, vh: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> Directions:
    count = np.count_nonzero(strengths > EPSILON * strengths.max(initial=0))
    mix = vh[:count].conj().T / strengths[:count]
    return Directions(Images(*(field @ mix for field in _fields(parts))), strengths[:count], Modes(points, weights))
