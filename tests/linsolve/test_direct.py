import ctypes
import os
import signal
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import qlbig
from qlbig.linsolve import superlu
from qlbig.linsolve.base import SingularShift
from qlbig.linsolve.choice import BACKENDS, choose_backend, direct_backend
from qlbig.linsolve.supernodal import Supernodal
from qlbig.matrices.pencil import Pencil
from qlbig.runtime import threads
from tests.kronecker import distance, grid_laplacian, random_array, random_mass, random_stable

pytestmark = pytest.mark.usefixtures("two_threads")


def backend_for(name, matrix, mass=None):
    if name != "superlu":
        pytest.importorskip({"pardiso": "pypardiso"}.get(name, name))
    return BACKENDS[name](Pencil(matrix, mass))


def pencils(generator, size):
    """Definite, indefinite, general and complex ones, a saddle point and an oscillator."""
    definite, mass = random_stable(generator, size, hermitian=True), random_mass(generator, size)
    yield definite, mass
    yield definite - 5 * mass, None
    yield random_stable(generator, size), mass
    yield random_stable(generator, size, is_complex=True, hermitian=True), mass
    yield definite * (1 + 1j), mass
    constraints = random_stable(generator, size)[: size // 3]
    nothing = sp.csr_array((size // 3, size // 3))
    yield sp.block_array([[definite, constraints.T], [constraints, None]]), sp.block_diag([mass, nothing])
    yield sp.block_array([[None, -sp.eye_array(size)], [definite, 0.01 * mass]]), None


@pytest.mark.parametrize(("name", "seed"), [("superlu", 0), ("pardiso", 0), *(("rslab", seed) for seed in range(4))])
def test_factors_solve_with_the_pencil_and_its_transpose(name, seed):
    generator = np.random.default_rng(seed)
    for matrix, mass in pencils(generator, 30 + 20 * seed):
        backend, size = backend_for(name, matrix, mass), matrix.shape[0]
        for shift in (0.0, 3.0, 0.5 + 40j):
            system = matrix.toarray() + shift * (np.eye(size) if mass is None else mass.toarray())
            block, factors = random_array(generator, (size, 11), np.iscomplexobj(system)), backend.factorise(shift)
            assert distance(factors.solve(block), np.linalg.solve(system, block)) < 1e-9
            assert distance(factors.solve_transposed(block), np.linalg.solve(system.T, block)) < 1e-9


@pytest.mark.parametrize("diagonal", [1e-3, 1e-7, 1e-13])
def test_small_pivots_are_mended(diagonal):
    """An odd number of points would make it singular. Within its supernodes rslab finds only tiny pivots."""
    line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(40, 40))
    matrix = sp.csr_array(sp.kronsum(line, 0.7 * line) + diagonal * sp.eye_array(1600))
    block = random_array(np.random.default_rng(0), (1600, 1))
    solution = backend_for("rslab", matrix).factorise(0.0).solve(block)
    assert distance(matrix @ solution, block) < 1e-8


def test_superlu_takes_over_where_rslab_fails(monkeypatch):
    def fail(self, shift):
        raise RuntimeError("matrix is numerically rank-deficient")

    backend, block = backend_for("rslab", grid_laplacian(10)), np.ones((100, 1))
    monkeypatch.setattr(Supernodal, "_with_shared_analysis", fail)
    monkeypatch.setattr(Supernodal, "_with_delayed_pivots", fail)
    assert distance(grid_laplacian(10) @ backend.factorise(0.0).solve(block), block) < 1e-12


def test_superlu_takes_over_where_rslab_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "rslab", None)
    assert direct_backend(Pencil(grid_laplacian(50), None)).name == "superlu"
    with pytest.raises(qlbig.InputError, match="pip install rslab"):
        qlbig.solve(qlbig.gallery.heat(50), linear_solver="rslab")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_does_not_wait_for_lost_threads():
    backend, block = backend_for("rslab", grid_laplacian(60)), np.ones((3600, 1))
    backend.factorise(0.0)
    if not (child := os.fork()):
        status = 1
        try:
            signal.alarm(120)
            solutions = [each.factorise(0.0).solve(block) for each in (backend, direct_backend(backend.pencil))]
            status = int(distance(grid_laplacian(60) @ np.hstack(solutions), np.tile(block, 2)) > 1e-10)
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("name", ["rslab", "superlu", "pardiso"])
def test_a_singular_shift_is_reported_quietly(name, capfd):
    with pytest.raises(SingularShift):
        backend_for(name, sp.csr_array(np.diag([1.0, 2.0, 3.0]))).factorise(-2.0)
    assert capfd.readouterr() == ("", "")


def test_one_analysis_serves_every_shift_and_foretells_the_memory(monkeypatch):
    rslab = pytest.importorskip("rslab")
    analyses, analyze = [], rslab.analyze
    monkeypatch.setattr(rslab, "analyze", lambda *given, **named: analyses.append(1) or analyze(*given, **named))
    backend = choose_backend(Pencil(grid_laplacian(70), None), "rslab", 3, np.inf)
    with threads.pool():
        threads.each(backend.factorise, [1.0, 1e3, 10j])
    assert len(analyses) == 1
    assert 1 <= backend.costs().kept / rslab.ldlt(grid_laplacian(70), ordering="amf").heap_bytes < 2


def test_the_number_of_threads_does_not_change_the_bits():
    solutions = []
    for count in (1, 3):
        backend = backend_for("rslab", qlbig.gallery.heat(24, 3).A)
        backend.threads = count
        solutions.append(backend.factorise(5.0).solve(np.ones((24**3, 2))))
    assert np.array_equal(*solutions)


def test_superlu_names_the_limit_of_its_indices(monkeypatch):
    monkeypatch.setattr(superlu, "MOST_ENTRIES", 400)
    with pytest.raises(qlbig.InputError, match=r"460 entries.*32 bits"):
        backend_for("superlu", grid_laplacian(10)).factorise(1.0)
    monkeypatch.setitem(sys.modules, "rslab", None)
    assert choose_backend(Pencil(grid_laplacian(10), None), "auto", 3, np.inf).iterative


@pytest.mark.parametrize(
    ("code", "error", "cause"),
    [(-2, MemoryError, "memory"), (-8, qlbig.InputError, "32-bit"), (-4, SingularShift, "-4")],
)
def test_pardiso_tells_its_errors_apart(monkeypatch, code, error, cause):
    backend = backend_for("pardiso", grid_laplacian(5))
    from pypardiso import pardiso_wrapper

    def fail(self, matrix):
        raise pardiso_wrapper.PyPardisoError(code)

    monkeypatch.setattr(pardiso_wrapper.PyPardisoSolver, "factorize", fail)
    with pytest.raises(error, match=cause):
        backend.factorise(1.0)


def test_pardiso_has_the_threads_that_blas_gives_up(monkeypatch):
    backend = backend_for("pardiso", grid_laplacian(5))
    from pypardiso import PyPardisoSolver

    mkl: ctypes.CDLL = PyPardisoSolver().libmkl
    seen, factorize, before = [], PyPardisoSolver.factorize, mkl.MKL_Get_Max_Threads()
    monkeypatch.setattr(
        PyPardisoSolver, "factorize", lambda *given: seen.append(mkl.MKL_Get_Max_Threads()) or factorize(*given)
    )
    with threads.pool():
        own = mkl.MKL_Set_Num_Threads_Local(1)
        try:
            backend.factorise(1.0)
            assert seen == [min(threads.count(), before)] and mkl.MKL_Get_Max_Threads() == 1
        finally:
            mkl.MKL_Set_Num_Threads_Local(own)
