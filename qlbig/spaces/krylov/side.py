"""One basis, with everything that the projected equation needs to know about it."""

from __future__ import annotations

import numpy as np

from qlbig.matrices.balancing import inverted, scaled_rows
from qlbig.matrices.pencil import Pencil, components, has_adjoint, is_hermitian
from qlbig.matrices.sketch import Sketch
from qlbig.runtime.rows import combine
from qlbig.runtime.types import Block
from qlbig.spaces.basis import Basis
from qlbig.spaces.images import Images, residual_image  # noqa: F401

# A long run of columns, as from a checkpoint, is multiplied this many at a time.
PRODUCT_COLUMNS = 16


class Side:
    """The basis V for the pencil (A, E).

    The projections are formed from products, not from a recurrence, so they stay right when solves are inexact.

    Attributes:
        projected: Vᴴ A V, Vᴴ E V and Vᴴ G.
        sketches: S A V, S E V and S G; for a balanced pencil, then the same in the caller's units.
        products: The parts of the pencil that each new column is multiplied by.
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
        self.products = ["matrix"]
        self._hermitian = {"matrix": pencil.hermitian}
        if pencil.mass is not None:
            self.products.append("mass")
            self._hermitian["mass"] = pencil.hermitian or is_hermitian(pencil.mass)
        for name, hermitian in self._hermitian.items():
            if not hermitian and has_adjoint(getattr(pencil, name)):
                self.products.append(f"{name} adjoint")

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
        added = self.basis.extend(pieces, self.pencil.projector)
        self.project_new_columns(max(added, 1))
        return added

    def project_new_columns(self, width: int = PRODUCT_COLUMNS) -> None:
        for start in range(len(self.projected.matrix), self.basis.size, width):
            V = self.basis.vectors[:, : start + width]
            new = V[:, start:]
            # A pass over V takes about as long for twenty columns as for one, so all products share it.
            products = self.pencil.products(self.products, new)
            parts = dict(zip(self.products, np.hsplit(products, len(self.products)), strict=True))
            images = dict(zip(parts, np.hsplit(self.rows.inner(V, products), len(parts)), strict=True))
            self.projected = Images(
                self._bordered("matrix", V, images),
                self._bordered("mass", V, images) if "mass" in images else np.eye(V.shape[1]),
                np.vstack([self.projected.data, self.rows.inner(new, self.data)]),
            )
            sketched = self._sketched(parts["matrix"]), self._sketched(parts.get("mass", new))
            self.sketches = list(map(Images.extended, self.sketches, *sketched))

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

    def _bordered(self, name: str, V: Block, images: dict[str, np.ndarray]) -> np.ndarray:
        """Vᴴ matrix V or Vᴴ mass V, from its leading block and Vᴴ times the products with the new columns."""
        known, columns = getattr(self.projected, name), images[name]
        size = len(known)
        if self._hermitian[name]:
            columns[size:] = (columns[size:] + columns[size:].conj().T) / 2
        adjoint = columns if self._hermitian[name] else images.get(f"{name} adjoint")
        if adjoint is None:
            rows = self.rows.inner(V[:, size:], self.pencil.products([name], V[:, :size]))
        else:
            rows = adjoint[:size].conj().T
        return np.hstack([np.vstack([known, rows]), columns])
