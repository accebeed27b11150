"""The formulas of the gallery's problems. Each builds only the rows that its `Assembly` gives this process."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from numbers import Integral

import numpy as np
import scipy.sparse as sp

from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.gallery.grid import Assembly, Grid
from qlbig.lowrank import LowRank
from qlbig.runtime.rows import Rows

# The finite-element mesh is 1 − GRADING times as wide as an even one at the boundary, and 1 + GRADING in the middle.
GRADING = 0.5


def heat(assembly: Assembly, points: int, dimensions: int = 2) -> Equation:
    # On fewer points, here and below, a source would fall between the nodes.
    grid = Grid(assembly, _whole(points, "points", 3), _whole(dimensions, "dimensions", 2, 4))
    A = grid.matrix(_diffusion(grid))
    c, d = _sources(grid.rows, grid.coordinate(0), grid.coordinate(1))
    layout = (grid.rows, grid.rows)
    return Equation(A, A, LowRank(c, layout=layout), LowRank(d, layout=layout))


def convection(assembly: Assembly, points: int) -> Equation:
    fine = Grid(assembly, _whole(points, "points", 4), 2)
    coarse = Grid(assembly, fine.points * 4 // 5, 2)
    x, y = fine.coordinate(0), fine.coordinate(1)
    A = fine.matrix(_transport(fine, 10 * x, 100 * y))
    c1, d1 = _sources(fine.rows, x, y)
    x, y = coarse.coordinate(0), coarse.coordinate(1)
    B = coarse.matrix(_transport(coarse, 40 * (y - 0.5), 40 * (0.5 - x))).T
    c2, d2 = _sources(coarse.rows, x, y)
    layout = (fine.rows, coarse.rows)
    H = LowRank(*(np.full(grid.rows.size, 10 / grid.points) for grid in (coarse, fine)), layout=layout[::-1])
    C, D = LowRank(c1, c2, layout=layout), LowRank(d1, d2, layout=layout)
    return Equation(A, B, C, D, f="trace(H @ X)", names={"H": H})


def finite_element(assembly: Assembly, points: int) -> Equation:
    grid = Grid(assembly, _whole(points, "points", 5), 2)
    even = np.linspace(0, 1, grid.points + 2)
    nodes = even - GRADING * np.sin(2 * np.pi * even) / (2 * np.pi)
    before, after = np.diff(nodes)[:-1], np.diff(nodes)[1:]
    # Linear elements on a line, by the step to the neighbour; bilinear ones are their tensor products.
    stiffness = {-1: -1 / before, 0: 1 / before + 1 / after, 1: -1 / after}
    mass = {-1: before / 6, 0: (before + after) / 3, 1: after / 6}
    i, j = grid.position(0), grid.position(1)
    steps = list(product(mass, repeat=2))
    A = grid.matrix({(p, q): stiffness[p][i] * mass[q][j] + mass[p][i] * stiffness[q][j] for p, q in steps})
    E = grid.matrix({(p, q): mass[p][i] * mass[q][j] for p, q in steps})
    width = (before + after) / 2
    c, d = _sources(grid.rows, nodes[i + 1], nodes[j + 1], area=(width[i] * width[j])[:, None])
    layout = (grid.rows, grid.rows)
    C, D = LowRank(c, layout=layout), LowRank(d, layout=layout)
    return Equation(A, A, C, D, f="trace(H @ X)", mass=(E, E), names={"H": E})


def stokes(assembly: Assembly, points: int) -> Equation:
    if assembly.rows(1).split:
        raise InputError("the gallery's stokes needs descriptor=True, which does not work under MPI")
    cells = Grid(assembly, _whole(points, "points", 5), 2).points
    # From the inner faces of a line of cells to the cells. A wall is half a cell from the velocities that run along it.
    difference = cells * sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells, cells - 1))
    walls = sp.diags_array(2.0 * cells**2 * np.isin(np.arange(cells), [0, cells - 1]))
    across, along, identity = difference.T @ difference, difference @ difference.T + walls, sp.eye_array(cells)
    viscosity = sp.block_diag([sp.kronsum(along, across), sp.kronsum(across, along)])
    # The pressure is fixed in the first cell, or the pencil would be singular.
    divergence = sp.hstack([sp.kron(difference, identity), sp.kron(identity, difference)], format="csr")[1:]
    A = sp.block_array([[viscosity, -divergence.T], [-divergence, None]], format="csr")
    E = sp.diags_array(1.0 * (np.arange(A.shape[0]) < viscosity.shape[0]), format="csr")
    face, cell = np.divmod(np.arange(cells * (cells - 1)), cells)
    forces = _sources(Rows(len(face)), (face + 1) / cells, (cell + 0.5) / cells)
    forces[1][cell >= cells // 2, 0] = 0
    C, D = (LowRank(np.pad(force, [(0, A.shape[0] - len(force)), (0, 0)])) for force in forces)
    return Equation(A, A, C, D, f="trace(H @ X)", mass=(E, E), names={"H": E})


PROBLEMS: dict[str, Callable[..., Equation]] = {
    "heat": heat,
    "convection": convection,
    "finite_element": finite_element,
    "stokes": stokes,
}


def _diffusion(grid: Grid) -> dict[tuple[int, ...], float | np.ndarray]:
    """−Δ by central differences."""
    weight = (grid.points + 1) ** 2
    neighbours = {grid.step(axis, direction): -weight for axis in range(grid.dimensions) for direction in (-1, 1)}
    return {**neighbours, grid.step(0, 0): 2 * grid.dimensions * weight}


def _transport(grid: Grid, *velocity: np.ndarray) -> dict[tuple[int, ...], float | np.ndarray]:
    """−Δ + velocity · ∇ by central differences."""
    stencil = _diffusion(grid)
    for axis, direction in product(range(grid.dimensions), (-1, 1)):
        stencil[grid.step(axis, direction)] += velocity[axis] * (direction * (grid.points + 1) / 2)
    return stencil


def _sources(rows: Rows, x: np.ndarray, y: np.ndarray, area: float | np.ndarray = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The factors of C and D: loads of functions with L² norms of 3, 1 and 1, where a node stands for `area`."""
    shapes = np.empty((len(x), 3), order="F")
    shapes[:, 0] = (x > 0.5) & (y > 0.7) & (y <= 0.9)
    shapes[:, 1] = (x > 0.1) & (x <= 0.3)
    shapes[:, 2] = np.exp(-30 * ((x - 0.6) ** 2 + (y - 0.4) ** 2))
    shapes *= np.sqrt(area)
    shapes *= np.array([3, 1, 1]) / rows.norms(shapes)
    shapes *= np.sqrt(area)
    return shapes[:, :1], shapes[:, 1:]


def _whole(value: object, name: str, least: int, most: int | None = None) -> int:
    if isinstance(value, Integral) and least <= int(value) <= (most or int(value)):
        return int(value)
    limits = f"from {least} to {most}" if most else f"of at least {least}"
    raise InputError(f"{name} must be a whole number {limits}, not {value!r}")
