"""One basis, with everything that the projected equation needs to know about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlbig.matrices.balancing import inverted, scaled_rows
from qlbig.matrices.pencil import Pencil, components, has_adjoint, multiply, multiply_adjoint
from qlbig.matrices.sketch import Sketch
from qlbig.runtime.rows import combine
from qlbig.runtime.types import Matrix
from qlbig.spaces.krylov.basis import Basis

# A long run of columns, as from a checkpoint, is multiplied this many at a time.
PRODUCT_COLUMNS = 16


@dataclass(frozen=True)
class Images:
    """A V, E V and the data G under some map to short vectors: Vᴴ, a sketch, or the Q of their QR factorisation."""

    matrix: np.ndarray
    mass: np.ndarray
    data: np.ndarray

    def conj(self) -> Images:
        return Images(self.matrix.conj(), self.mass.conj(), self.data.conj())

    def extended(self, matrix: np.ndarray, mass: np.ndarray) -> Images:
        return Images(np.hstack([self.matrix, matrix]), np.hstack([self.mass, mass]), self.data)

    def leading(self, columns: int) -> Images:
        return Images(self.matrix[:, :columns], self.mass[:, :columns], self.data)


def residual_image(left: Images, right: Images, core: np.ndarray, data: np.ndarray) -> np.ndarray:
    """A X F + E X B − G for X = V core Wᵀ and G with the core `data`, mapped on both sides."""
    weighted = np.hstack([left.matrix @ core, left.mass @ core, left.data @ -data])
    return weighted @ np.hstack([right.mass, right.matrix, right.data]).T


class Side:
    """The basis V for the pencil (A, E).

    The projections are formed from products, not from a recurrence, so they stay right when solves are inexact.

    Attributes:
        projected: Vᴴ A V, Vᴴ E V and Vᴴ G.
        sketches: S A V, S E V and S G; for a balanced pencil, then the same in the caller's units.
    """

    def __init__(self, pencil: Pencil, stream: int) -> None:
        self.pencil, self.rows = pencil, pencil.rows
        self.basis = Basis(pencil.rows, pencil.dtype)
        self._sketch = Sketch(pencil.rows, stream)
        self.data = self.basis.vectors
        nothing = self._sketch(self.data)
        self.projected = Images(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0)))
        self._units = [None] if pencil.row_scales is None else [None, inverted(pencil.row_scales)]
        self.sketches = [Images(nothing, nothing, nothing) for _ in self._units]

    @property
    def sketched(self) -> Images:
        return self.sketches[0]

    def set_data(self, data: np.ndarray) -> None:
        self.data = data
        self.projected = Images(self.projected.matrix, self.projected.mass, self.rows.inner(self.basis.vectors, data))
        self.sketches = [
            Images(old.matrix, old.mass, new) for old, new in zip(self.sketches, self._sketched(data), strict=True)
        ]

    def extend(self, pieces: list[np.ndarray]) -> int:
        """Add these blocks to the basis, and empty the list; returns the number of new columns.

        For a real pencil, a complex column gives its real and its imaginary part.
        """
        if self.pencil.real:
            pieces[:] = map(components, pieces)
        added = self.basis.extend(pieces)
        self.project_new_columns()
        return added

    def project_new_columns(self) -> None:
        for start in range(len(self.projected.matrix), self.basis.size, PRODUCT_COLUMNS):
            V = self.basis.vectors[:, : start + PRODUCT_COLUMNS]
            new = V[:, start:]
            product, weighed = self.pencil.apply(new), self.pencil.apply_mass(new)
            matrix = self._bordered(self.projected.matrix, self.pencil.matrix, V, product)
            mass = np.eye(V.shape[1])
            if self.pencil.mass is not None:
                mass = self._bordered(self.projected.mass, self.pencil.mass, V, weighed)
            self.projected = Images(matrix, mass, np.vstack([self.projected.data, self.rows.inner(new, self.data)]))
            self.sketches = list(map(Images.extended, self.sketches, self._sketched(product), self._sketched(weighed)))

    def vectors(self, coefficients: Images) -> np.ndarray:
        """A V a + E V e + G g for the coefficients (a, e, g)."""
        width = coefficients.data.shape[1]
        total: np.ndarray = combine(self.data, coefficients.data).astype(self.pencil.dtype, copy=False)
        if self.basis.size:
            both = combine(self.basis.vectors, np.hstack([coefficients.matrix, coefficients.mass]))
            total += self.pencil.apply(both[:, :width])
            total += self.pencil.apply_mass(both[:, width:])
        return total

    def rotate(self, rotation: np.ndarray) -> None:
        self.basis.rotate(rotation)
        adjoint, old = rotation.conj().T, self.projected
        mass = np.eye(len(adjoint)) if self.pencil.mass is None else adjoint @ old.mass @ rotation
        self.projected = Images(adjoint @ old.matrix @ rotation, mass, adjoint @ old.data)
        self.sketches = [Images(each.matrix @ rotation, each.mass @ rotation, each.data) for each in self.sketches]

    def _sketched(self, block: np.ndarray) -> list[np.ndarray]:
        return [self._sketch(scaled_rows(block, units)) for units in self._units]

    def _bordered(self, known: np.ndarray, matrix: Matrix, V: np.ndarray, product: np.ndarray) -> np.ndarray:
        """Vᴴ matrix V, from its leading block and the product with V's new columns."""
        size = len(known)
        old, new = V[:, :size], V[:, size:]
        columns = self.rows.inner(V, product)
        if self.pencil.hermitian:
            columns[size:] = (columns[size:] + columns[size:].conj().T) / 2
            rows = columns[:size].conj().T
        elif has_adjoint(matrix):
            rows = self.rows.inner(multiply_adjoint(matrix, new), old)
        else:
            rows = self.rows.inner(new, multiply(matrix, old))
        return np.hstack([np.vstack([known, rows]), columns])
