"""The few kinds of thing that flow through the layers."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

Block = np.ndarray
"""Long vectors side by side: the rows of them that this process holds."""

Sigma = complex | np.ndarray
"""σ: a number, or an array with one entry a term."""


class Matrix(Protocol):
    """An operator: an array, a sparse matrix, a `LowRank`, a `LinearOperator`, or one that is split over ranks."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def T(self) -> "Matrix": ...

    def __matmul__(self, other: Any, /) -> Any: ...


MatrixLike = Matrix | ArrayLike
"""A matrix or a vector as the caller gives it, not yet checked."""
