"""How near to singular a matrix is, from inverse iteration on a random vector, which has a part in every mode."""

import math
from collections.abc import Callable

import numpy as np

from qlbig.runtime.rows import Rows, combine, subtract
from qlbig.runtime.types import Block

Product = Callable[[Block], Block]
Preconditioner = Callable[[Block, float], Block]
"""Takes a vector, and the relative residual that would end the solve."""

# A mode's part in a vector of random signs is about 1, and below this once in 10,000 draws. The first solve leaves a
# smaller residual than that, so it cannot overlook a mode, however inexact the preconditioner is.
OVERLOOKED = 1e-4
# The slow modes then dominate, and these rough solves sort them out.
LATER_TOLERANCES = (0.03, 0.03)


class InverseIteration:
    """Solves by the generalised conjugate residual method, whose `kept` directions serve all the solves.

    Attributes:
        vector: The unit vector x with the least ‖matrix x‖ so far.
        least: That norm: an estimate, from above, of the least singular value.
    """

    def __init__(self, product: Product, rows: Rows, dtype: np.dtype, kept: int) -> None:
        self._product, self._rows = product, rows
        self._directions, self._images = (np.empty((rows.size, kept), dtype, order="F") for _ in range(2))
        self._count = 0
        self._tolerances = [OVERLOOKED / math.sqrt(rows.total), *LATER_TOLERANCES]
        self.vector, self.least = rows.random_signs(7)[:, None].astype(dtype) / math.sqrt(rows.total), math.inf
        self._residual, self._solution = self.vector.copy(), 0 * self.vector

    def run(self, precondition: Preconditioner, most: float) -> bool:
        """Whether the iteration has finished within `most` steps. If not, it can go on with another preconditioner."""
        steps = 0
        while wanted := self.wanted():
            steps += 1
            if steps > most or not self.step(precondition(*wanted)):
                self._note(self._solution, self._product(self._solution))
                return False
        return True

    def wanted(self) -> tuple[Block, float] | None:
        """What the next step needs solved, and the relative residual that would be enough; `None` at the end."""
        while self._tolerances:
            if (left := self._norm(self._residual)) > self._tolerances[0]:
                return self._residual, self._tolerances[0] / left
            self._note(self._solution, self._product(self._solution))
            del self._tolerances[0]
            self._residual, self._solution = self._solution / self._norm(self._solution), 0 * self._solution
            self._advance(slice(self._count))
        return None

    def step(self, direction: Block) -> bool:
        """With a rough solution for what was wanted. Says whether that has brought anything new."""
        image = self._product(direction)
        self._note(direction, image)
        count = self._count = self._count % self._images.shape[1]
        overlap = self._rows.inner(self._images[:, :count], image)
        image, direction = (np.array(vector, self._images.dtype) for vector in (image, direction))
        subtract(image, self._images[:, :count], overlap)
        subtract(direction, self._directions[:, :count], overlap)
        if not 0 < (size := self._norm(image)) < math.inf:
            return False
        self._images[:, count], self._directions[:, count] = image[:, 0] / size, direction[:, 0] / size
        self._count += 1
        self._advance(slice(count, count + 1))
        return True

    def _advance(self, columns: slice) -> None:
        weights = self._rows.inner(self._images[:, columns], self._residual)
        self._solution += combine(self._directions[:, columns], weights)
        subtract(self._residual, self._images[:, columns], weights)

    def _note(self, vector: Block, image: Block) -> None:
        size = self._norm(vector)
        if 0 < size < math.inf and (ratio := self._norm(image) / size) < self.least:
            self.vector, self.least = vector / size, ratio

    def _norm(self, vector: Block) -> float:
        return float(self._rows.norms(vector)[0])
