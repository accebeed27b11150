"""Model problems of any size, for examples, tests and benchmarks."""

from __future__ import annotations

from qlbig.equation import Equation
from qlbig.gallery import problems
from qlbig.gallery.grid import Assembly

__all__ = ["convection", "finite_element", "heat", "stokes"]


def heat(points: int, dimensions: int = 2) -> Equation:
    """A X + X A + trace(X) c cᵀ = d dᵀ, where A is the negative Laplacian with Dirichlet conditions.

    A comes from central differences on the unit square or cube. The one column of c is a patch, and the two of d are
    a strip and a Gaussian bump.

    Args:
        points: Interior grid points along each axis, so that n = points ** dimensions.
        dimensions: 2, 3 or 4.
    """
    return problems.heat(Assembly(), points, dimensions)


def convection(points: int) -> Equation:
    """A X + X B + trace(H X) C = D with two nonsymmetric convection-diffusion operators on two grids.

    A has the flow (10 x, 100 y) and Bᵀ a rotating one. C and D are the sources of `heat` on each grid, and f is a
    scaled sum of X's entries.

    Args:
        points: Interior points along each axis of A's grid, so that n = points². B's grid has four fifths as many.
    """
    return problems.convection(Assembly(), points)


def finite_element(points: int) -> Equation:
    """A X E + E X A + trace(E X) c cᵀ = d dᵀ, with the stiffness matrix A and the mass matrix E.

    This is the problem of `heat` in bilinear elements on a mesh that is finer towards the boundary, so σ has the
    same limit.

    Args:
        points: Interior nodes along each axis, so that n = points².
    """
    return problems.finite_element(Assembly(), points)


def stokes(points: int) -> Equation:
    """A X E + E X A + trace(E X) c cᵀ = d dᵀ for Stokes flow in the unit square; solve it with `descriptor=True`.

    The unknowns are the horizontal velocities, the vertical ones and the pressures on a staggered grid. E is zero for
    the pressures, and the index is 2. The sources of `heat` act as horizontal forces. The strip runs from wall to wall,
    so the pressure alone would balance it, and it is cut to its lower half.

    Args:
        points: Cells along each axis, so that n = 3 points² − 2 points − 1.
    """
    return problems.stokes(Assembly(), points)
