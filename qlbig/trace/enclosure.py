"""Where eigenvalues may lie that a Krylov space has not yet met, and Gauss-Radau rules that put a node there.

Successive Gauss rules can agree on a wrong value for hundreds of steps. A rule with a node beyond the spectrum errs to
the other side if the operator is Hermitian and ψ's derivatives keep their signs, as those of inv, log, sqrt and exp do.

One long recurrence finds such nodes. Its orthonormal polynomial p has |p(λ)|² w ≤ 1 at every eigenvalue λ, where w is
the start vector's share of it, and a random vector's share is seldom far below 1 / n.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qlbig.trace.operators import Operator, uniform
from qlbig.trace.psi import ZERO, Psi
from qlbig.trace.recurrences import GROWTH, hessenberg, polynomial

# The chance that the start vector is too nearly orthogonal to an eigenvector to show it.
RISK = 1e-3
# The node that stands for 0, relative to the norm: the least that `Psi.terms` does not round to it.
LEAST = 4 * ZERO
# The distances beyond the last Ritz value that are tried, relative to the norm.
GAPS = np.geomspace(LEAST, 1e4, 160)
# Fewer steps than the first rule out nothing. After the second, a spectrum that may touch the edge of ψ's domain at 0
# is taken to do so.
FEWEST, PATIENCE = 6, 80


class Enclosure(NamedTuple):
    """The nodes for Gauss-Radau rules, and how far ψ strays there, in units of its range over the Ritz values."""

    nodes: list[float]
    looseness: float


def enclose(operator: Operator, psi: Psi, longest: int) -> Enclosure:
    """Lengthen the recurrence until ψ can hold no surprise at the eigenvalues that it may have missed."""
    start, columns, check = uniform(operator.rows, 1), [], FEWEST
    for _, column in polynomial(operator, start / operator.rows.norms(start)):
        columns.append(column)
        last = len(columns) >= longest or not column[-1].any()
        if last or len(columns) >= check:
            check, found = int(GROWTH * len(columns)) + 1, _enclosure(operator, psi, columns)
            if last or found.looseness <= 1:
                break
    return found


def held(T: np.ndarray, node: float, width: int = 1) -> np.ndarray | None:
    """T, or each of a stack, with its last diagonal block changed so that `node` is an eigenvalue `width` times."""
    identity, changed = np.eye(T.shape[-1]), T.copy()
    try:
        with np.errstate(all="ignore"):
            corner = np.linalg.solve(T - node * identity, identity[:, -width:])[..., -width:, :]
            changed[..., -width:, -width:] -= np.linalg.inv(corner)
    except np.linalg.LinAlgError:
        return None
    return changed if np.isfinite(changed).all() else None


def _enclosure(operator: Operator, psi: Psi, columns: list[np.ndarray]) -> Enclosure:
    diagonal, below = np.array([column[-2:, 0].real for column in columns]).T
    if operator.hermitian:
        ritz = scipy.linalg.eigvalsh_tridiagonal(diagonal, below[:-1], lapack_driver="sterf")
    else:
        ritz = np.linalg.eigvals(hessenberg(columns)[0]).astype(complex)
    radius, low, high = np.abs(ritz).max(), ritz.real.min(), ritz.real.max()
    met = psi.terms(ritz, radius, real=False).values
    if not radius or np.isnan(met).any():
        return Enclosure([], 0.0 if operator.hermitian or not radius else math.inf)
    least = math.copysign(LEAST * radius, low + high)

    def possible(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            height = np.log(np.abs(points[:, None] - ritz)).sum(axis=1) - np.log(below).sum()
        return ~(height > math.log(math.sqrt(operator.rows.total) / RISK))

    groups = []
    for end, side in ((low, -1), (high, 1)):
        points = end + side * radius * GAPS
        points = points[: np.flatnonzero(possible(points)).max(initial=-1) + 2]
        groups.append(np.append(points, [least] * int(0 < side * (least - end) < side * (points[-1] - end))))
    if low <= least <= high and np.isnan(psi.at_zero) and possible(np.array([least]))[0]:
        groups.append(np.array([least]))
    nodes, looseness = [], 0.0
    extent = np.abs(met - met[0]).max() + ZERO * np.abs(met).max()
    for points in groups:
        values = psi.terms(points.astype(ritz.dtype), radius, real=False).values
        strays = np.abs(values[:, None] - met).min(axis=1)
        undefined = np.isnan(strays)
        if (undefined & ((points * least > 0) | (len(columns) < PATIENCE))).any():
            looseness = math.inf
        if not undefined.all():
            # Of equal strays the farthest is taken, which is beyond the spectrum.
            nodes.append(float(points[::-1][np.nanargmax(strays[::-1])]))
            looseness = max(looseness, float(np.nanmax(strays)) / (float(extent) or math.ulp(0)))
    return Enclosure(nodes, looseness)
