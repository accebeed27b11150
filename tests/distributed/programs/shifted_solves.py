"""Shifted solves on three ranks, against SciPy's on the whole matrix. Rank 0 writes the outcomes to a JSON file."""

import json
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve

import qlbig
from qlbig.distributed import matrix as matrices
from qlbig.distributed import multigrid, numbering, solves
from qlbig.distributed.matrix import SplitMatrix
from qlbig.distributed.team import team_of
from qlbig.linsolve.base import SingularShift
from qlbig.linsolve.iteration import LaneSystems
from qlbig.matrices.pencil import Pencil

POINTS = 48
N = POINTS**2
multigrid.GATHERED_ROWS = solves.GATHERED_ROWS = 150  # so that so small a matrix has two levels that are split
matrices.KERNEL_ENTRIES = 0
team, generator = team_of(), np.random.default_rng(0)
iterations, advance = [], LaneSystems._advance


def counted(self, *arguments):
    iterations.append(1)
    return advance(self, *arguments)


def line(*values):
    return sp.diags_array(values, offsets=[-1, 0, 1], shape=(POINTS, POINTS), dtype=float)


def solved(matrix, mass=None, shift=0.01, sizes=None, few_ranks=numbering.FEW_RANKS):
    numbering.FEW_RANKS = few_ranks
    rows = team.rows(sizes) if sizes else team.even_rows(N)
    own = slice(rows.start, rows.stop)
    parts = [
        None if part is None else SplitMatrix.from_rows(part.tocsr()[own], (rows, rows)) for part in (matrix, mass)
    ]
    shifted = sp.csc_array(matrix + shift * (sp.eye_array(N) if mass is None else mass))
    block = generator.standard_normal((N, 2)).astype(shifted.dtype)
    backend = solves.PetscSolves(Pencil(*parts), "auto")
    iterations.clear()
    found, exact = rows.whole(backend.prepare(shift)(block[own], np.full(2, 1e-10))), spsolve(shifted, block)
    used = backend._numbering.pencil
    inner = used.matrix.local[:, used.rows.start : used.rows.stop]
    return {
        "name": backend.name,
        "error": np.linalg.norm(found - exact) / np.linalg.norm(exact),
        "iterations": len(iterations),
        "cut": 1 - rows.sum(inner.nnz) / used.matrix.nnz,
    }


def without_multigrid():
    """An indefinite A, shifted by little: a whole equation, whose residual is taken with full matrices."""
    waves, B = sp.csr_array(A - 2.1 * sp.eye_array(N)), sp.diags_array(np.linspace(1e-3, 2e-3, 600), format="csr")
    left, right = generator.standard_normal((N, 1)), np.ones((600, 1))
    result = qlbig.solve_sylvester(waves, B, qlbig.LowRank(left, right), backend="petsc", method="rational")
    X, D = result.X.toarray(), left @ right.T
    return {"name": result.linear_solver, "residual": np.linalg.norm(waves @ X + X @ B - D) / np.linalg.norm(D)}


def after_a_singular_shift():
    rows, free = team.even_rows(N), sp.block_diag([[[0.0]], A.tocsr()[1:, 1:]], format="csr")
    backend = solves.PetscSolves(
        Pencil(SplitMatrix.from_rows(free[rows.start : rows.stop], (rows, rows)), None), "auto"
    )
    try:
        backend.prepare(0.0)
    except SingularShift:
        return backend.name


def scattered_products():
    """The largest error of products by lanes, and which of a symmetric matrix and one with a changed sign is so."""
    rows, changed = team.even_rows(N), mixed_E.copy()
    changed.data[1] *= -1
    own, block = slice(rows.start, rows.stop), generator.standard_normal((N, 11))
    flow, *others = (SplitMatrix.from_rows(matrix[own], (rows, rows)) for matrix in (mixed_flow, mixed_E, changed))
    error = np.abs(rows.whole(flow @ block[own]) - mixed_flow @ block).max()
    return {"error": error, "by lanes": bool(flow._by_lanes), "symmetric": [each.T is each for each in others]}


def large_parcel():
    """Pages of zeros take no memory until they are written, so only the receiver holds this."""
    parcels = [np.zeros(2**31 + 8 if (team.rank, rank) == (1, 0) else 1, np.uint8) for rank in range(team.size)]
    parcels[0][-1] = 7
    return [[len(parcel), int(parcel[-1])] for parcel in team.exchange(parcels)]


LaneSystems._advance = counted
A, E = sp.kronsum(line(-1, 2, -1), line(-1, 2, -1)), sp.kron(line(0.2, 1, 0.2), line(0.2, 1, 0.2))
flow, order = sp.kronsum(line(-1.2, 2, -0.8), line(-1.1, 2, -0.9)), generator.permutation(N)
mixed_A, mixed_E, mixed_flow = (sp.csr_array(matrix)[order][:, order] for matrix in (A, E, flow))
TRIALS = {
    "grid": lambda: solved(A),
    "negative": lambda: solved(-A, shift=-0.01),
    "mass": lambda: solved(A, E),
    "large shift": lambda: solved(A, shift=50.0),
    "complex shift": lambda: solved(A, E, 0.01 + 0.02j),
    "complex matrix": lambda: solved(A + 0.01j * E),
    "flow": lambda: solved(flow),
    "uneven": lambda: solved(A, sizes=[1, N - 101, 100]),
    "a rank without rows": lambda: solved(A, sizes=[0, N - 900, 900]),
    "shuffled": lambda: solved(mixed_A, mixed_E),
    "shuffled flow": lambda: solved(mixed_flow, shift=0.01 + 0.02j),
    "partitioned": lambda: solved(mixed_flow, mixed_E, few_ranks=1),
    "without multigrid": lambda: PETSc.Sys.hasExternalPackage("mumps") and without_multigrid(),
    "after a singular shift": after_a_singular_shift,
    "scattered products": scattered_products,
    "large parcel": large_parcel,
    "packages": lambda: list(filter(PETSc.Sys.hasExternalPackage, ["mumps", *numbering.PARTITIONERS])),
}
outcomes = {name: trial() for name, trial in TRIALS.items()}
if team.rank == 0:
    Path(sys.argv[1]).write_text(json.dumps(outcomes))
