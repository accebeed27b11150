"""Equations made of PETSc's objects, split unevenly. Each rank writes what it saw to a JSON file."""

import json
import sys
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

import qlbig
from qlbig import Equation, LowRank
from qlbig.distributed import distribute

N = 60
RANK = MPI.COMM_WORLD.rank
# Rank 0 has none of A's rows, and the other objects are split in another way.
UNEVEN, OTHER = (slice(*ends[RANK : RANK + 2]) for ends in ([0, 0, 7, N], [0, 30, N, N]))


def matrix(whole, rows=OTHER, kind="aij"):
    block = sp.csr_array(whole)[rows]
    columns = (block.shape[0], N) if whole.shape[1] == N else (PETSc.DECIDE, whole.shape[1])
    made = PETSc.Mat().createAIJ(((block.shape[0], N), columns), csr=(block.indptr, block.indices, block.data))
    return made.convert(kind)


def vector(whole, rows=OTHER):
    return PETSc.Vec().createWithArray(whole[rows].copy(), (len(whole[rows]), N))


def failing(error):
    def callback(step):
        if RANK == 1:
            raise error

    return callback


generator = np.random.default_rng(0)
A = sp.diags_array([-1.2, 2.5, -0.8], offsets=[-1, 0, 1], shape=(N, N)).toarray()
H = np.diag(np.linspace(1, 2, N)) + np.eye(N, k=3)
c, d, v = generator.standard_normal(N), generator.standard_normal((N, 2)), generator.standard_normal(N)
M, minus_N = (scipy.linalg.solve_sylvester(A, A.T, source) for source in (d @ d.T, np.outer(c, c)))
left, right = matrix(A, UNEVEN), matrix(A.T, kind="baij")
spoilt = np.where((np.arange(N) == 41)[:, None] & (A > 0), np.nan, A)


def solved(value=np.trace, C=None, D=None, options=None, **more):
    equation = Equation(left, right, C or LowRank(c), D or LowRank(d), **more)
    result = qlbig.solve(equation, **options or {})
    exact = M - value(M) / (1 + value(minus_N)) * minus_N
    assert result.X.shape == (N, N)
    assert len(result.X.left) == UNEVEN.stop - UNEVEN.start
    error = np.linalg.norm(result.X.toarray() - exact) / np.linalg.norm(exact)
    return {"error": error, "residual": qlbig.residual(equation, result.X).norm(), "sigma": result.sigma.hex()}


def with_H(X):
    return np.trace(H @ X)


def own_solver(matrix, mass, shift):
    rows = matrix.layout[0]
    inverse = np.linalg.inv(matrix.toarray() + shift * np.eye(N))
    return lambda block: (inverse @ rows.whole(block))[rows.start : rows.stop]


def on_some_ranks():
    """Two ranks solve one equation while the third solves another."""
    scale = 1 + RANK // 2
    equation = distribute(Equation(A, A.T, None, scale * LowRank(d)), MPI.COMM_WORLD.Split(scale))
    result = qlbig.solve(equation)
    return [len(result.X.left), np.linalg.norm(result.X.toarray() - scale * M) / np.linalg.norm(M)]


TRIALS = {
    "own solver": lambda: solved(options={"linear_solver": own_solver}),
    "some ranks": on_some_ranks,
    "PETSc factors": lambda: solved(C=LowRank(vector(c)), D=LowRank(matrix(d, kind="dense"))),
    "own rows": lambda: solved(C=LowRank(c[UNEVEN]), D=LowRank(d[OTHER], d)),
    "full PETSc data": lambda: solved(D=matrix(d @ d.T, kind="dense")),
    "named matrix": lambda: solved(with_H, f="trace(H @ X)", names={"H": matrix(H)}),
    "matrix in f": lambda: solved(with_H, f=qlbig.Trace(matrix(H))),
    "named vectors": lambda: solved(lambda X: v @ X @ c, f="v @ X @ u", names={"v": vector(v), "u": c[UNEVEN]}),
    "vectors in f": lambda: solved(lambda X: v @ X @ c, f=qlbig.Bilinear(vector(v), vector(c))),
    "mass": lambda: solved(mass=[matrix(np.eye(N)), None]),
    "NaN in a matrix": lambda: Equation(matrix(spoilt), right, None, LowRank(d)),
    "NaN in a factor": lambda: solved(D=LowRank(vector(spoilt[:, 41]))),
    "short factor": lambda: solved(D=LowRank(d[1:])),
    "not square": lambda: Equation(matrix(d), right, None, LowRank(d)),
    "different cores": lambda: solved(D=LowRank(d, core=[1, RANK])),
    "serial backend": lambda: solved(options={"backend": "scipy"}),
    "error in a callback": lambda: solved(options={"callback": failing(ZeroDivisionError("only here"))}),
    "different options": lambda: solved(options={"maxiter": 2 if RANK else 9}),
    "descriptor": lambda: solved(mass=matrix(np.eye(N)), options={"descriptor": True}),
    "implicit": lambda: solved(options={"method": "implicit"}),
    "after the errors": solved,
}

outcomes = {}
for name, trial in TRIALS.items():
    try:
        outcomes[name] = trial()
    except Exception as error:
        outcomes[name] = f"{type(error).__name__}: {error}"
(Path(sys.argv[1]) / f"{RANK}.json").write_text(json.dumps(outcomes))
