"""−Δu + g(∫u) c = d on the unit square, cube or 4-cube, with u = 0 on the boundary.

The first half of the coordinates number X's rows and the rest its columns, so that central differences give
A X + X B + g(∫u) C = D. A function on the domain is given as a sum of products, `[(p, q), ...]`: in 2-D it is
Σ p(x) q(y), in 3-D Σ p(x, y) q(z), and in 4-D Σ p(x, y) q(z, w). Each factor is a vectorised function or a number.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.functionals.function_of_trace import FunctionOfTrace
from qlbig.lowrank import LowRank
from qlbig.runtime.arrays import as_array, require_finite, shape_text

__all__ = ["equation", "sample"]

Factor = Callable[..., ArrayLike] | complex
Products = Sequence[tuple[Factor, Factor]]


def equation(
    g: Callable[[float], complex],
    c: Products,
    d: Products,
    points: int,
    dimensions: int = 2,
    *,
    domain: tuple[float | None, float | None] | None = None,
) -> Equation:
    """The discrete equation, for `qlbig.solve`: X holds u at the nodes, and σ is g(∫u) by the trapezoidal rule.

    Args:
        g: A function of one number.
        c: The nonlocal term's shape, as a sum of products.
        d: The source, likewise.
        points: Interior nodes along each axis, at 1 / (points + 1), 2 / (points + 1), …
        dimensions: 2, 3 or 4.
        domain: The interval on which g is defined, as in `FunctionOfTrace`.
    """
    halves = _halves(points, dimensions)
    C, D = _sample(c, "c", points, halves), _sample(d, "d", points, halves)
    A, B = (_laplacian(points, half) for half in halves)
    left, right = (np.full(points**half, (points + 1.0) ** -half) for half in halves)
    return Equation(A, B, C, D, f=FunctionOfTrace(g, H=LowRank(right, left), domain=domain))


def sample(function: Products, points: int, dimensions: int = 2) -> LowRank:
    """A sum of products at the nodes, laid out like X: the last coordinate runs fastest along rows and columns."""
    return _sample(function, "function", points, _halves(points, dimensions))


def _halves(points: object, dimensions: object) -> tuple[int, int]:
    """How many coordinates go to the rows, and how many to the columns."""
    if isinstance(points, bool) or not isinstance(points, Integral) or points < 1:
        raise InputError(f"points must be a whole number of at least 1, not {points!r}")
    if not isinstance(dimensions, Integral) or int(dimensions) not in (2, 3, 4):
        raise InputError(f"dimensions must be 2, 3 or 4, not {dimensions!r}")
    return (int(dimensions) + 1) // 2, int(dimensions) // 2


def _laplacian(points: int, dimensions: int) -> sp.csr_array:
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points)) * (points + 1.0) ** 2
    return sp.csr_array(line if dimensions == 1 else sp.kronsum(line, line))


def _sample(function: Products, name: str, points: int, halves: tuple[int, int]) -> LowRank:
    pairs = function if isinstance(function, list | tuple) else ()
    if not pairs or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(f"{name} must be a list of pairs [(p, q), ...], which stands for the sum of the products p q")
    nodes = np.arange(1, points + 1) / (points + 1)
    factors = []
    for side, half in enumerate(halves):
        columns = [_values(pair[side], f"{name}[{index}][{side}]", nodes, half) for index, pair in enumerate(pairs)]
        factors.append(np.column_stack(columns))
    return LowRank(*factors)


def _values(factor: Factor, name: str, nodes: np.ndarray, dimensions: int) -> np.ndarray:
    coordinates = [axis.ravel() for axis in np.meshgrid(*[nodes] * dimensions, indexing="ij")]
    try:
        # NumPy would take a second coordinate for the array to write np.sin's result to.
        if isinstance(factor, np.ufunc) and factor.nin != dimensions:
            raise TypeError(f"{factor.__name__} takes {factor.nin}")
        values = as_array(factor(*coordinates) if callable(factor) else factor, name)
    except TypeError as error:
        raise InputError(f"{name} must take {dimensions} array(s) of coordinates: {error}") from error
    if values.shape not in ((), coordinates[0].shape):
        raise InputError(f"{name} must give one value, or {len(coordinates[0])}, not {shape_text(values.shape)}")
    values = np.broadcast_to(values, coordinates[0].shape)
    require_finite(values, name)
    return values
