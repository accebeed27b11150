"""`mpiexec qlbig solve`."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import qlbig
from qlbig.gallery import convection, finite_element, heat

FAILING = Path(__file__).parent / "programs" / "failing.py"


@pytest.fixture
def solve(mpiexec, tmp_path):
    def run(ranks, *arguments, fault=None, **variables):
        program = [FAILING, fault] if fault else ["-m", "qlbig"]
        return mpiexec(ranks, *program, "solve", "problem.toml", *arguments, folder=tmp_path, **variables)

    name_gallery(tmp_path, "heat", 24)
    return run


def name_gallery(folder, name, points):
    (folder / "problem.toml").write_text(f'[equation]\ngallery = {{ name = "{name}", points = {points} }}\n')


def write_petsc(path, matrix):
    if sp.issparse(matrix):
        parts = [[1211216, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices]
    else:
        parts = [[1211216, *matrix.shape, -1] if matrix.ndim == 2 else [1211214, len(matrix)]]
    values = matrix.data if sp.issparse(matrix) else matrix
    path.write_bytes(np.concatenate(parts).astype(">i4").tobytes() + values.astype(">f8").tobytes())


def structure(path):
    """Every object's name, type and attributes' names, and which datasets are the same one."""
    with h5py.File(path) as file:
        names = [f"{group}/{name}" for group in file for name in file[group]]
        links = {(first, second) for first in names for second in names if file[first] == file[second]}
        return sorted(file.attrs), {name: (file[name].dtype, sorted(file[name].attrs)) for name in names}, links


@pytest.mark.parametrize(("ranks", "model"), [(1, heat), (2, convection), (3, finite_element)])
def test_a_gallery_problem_gives_the_serial_result_file(solve, tmp_path, ranks, model):
    name_gallery(tmp_path, model.__name__, 24)
    process = solve(ranks, "-o", "result.h5", "--backend", "petsc", "--json")
    assert process.returncode == 0, process.stderr
    serial = qlbig.solve(model(24))
    serial.save(tmp_path / "serial.h5")
    record, result = json.loads(process.stdout), qlbig.load(tmp_path / "result.h5")
    assert record["linear_solver"] == "petsc gamg"
    assert record["sigma"] == result.sigma == pytest.approx(serial.sigma, rel=1e-7)
    for name in "XMN":
        assert (getattr(result, name) - getattr(serial, name)).norm() <= 1e-6 * getattr(serial, name).norm()
    assert structure(tmp_path / "result.h5") == structure(tmp_path / "serial.h5")
    assert len(process.stderr.splitlines()) == len(result.history)


def test_petsc_files_are_read_by_rows_and_mpiexec_alone_chooses_petsc(solve, tmp_path):
    generator = np.random.default_rng(0)
    A = sp.diags_array([1.3, -3.0, 0.7], offsets=[-1, 0, 1], shape=(70, 70), format="csr")
    c, d, v = generator.standard_normal(70), generator.standard_normal((3, 70)), generator.standard_normal(70)
    for name, matrix in {"A": A, "c": c, "d": d, "v": v}.items():
        write_petsc(tmp_path / f"{name}.bin", matrix)
    (tmp_path / "problem.toml").write_text(
        """[equation]
        A = { file = "A.bin", scale = -1, transpose = true }
        C = { left = "c.bin" }
        D = { left = { file = "d.bin", transpose = true, columns = [0, 2] } }
        f = "v.T @ X @ v"
        names = { v = "v.bin" }"""
    )
    process = solve(2, "-o", "result.npz")
    assert process.returncode == 0, process.stderr
    assert process.stdout.count("petsc gamg") == 1
    M, N = (scipy.linalg.solve_continuous_lyapunov(-A.T.toarray(), D) for D in (d[::2].T @ d[::2], -np.outer(c, c)))
    with np.load(tmp_path / "result.npz") as saved:
        X = saved["left"] @ saved["core"] @ saved["right"].T
    np.testing.assert_allclose(X, M + v @ M @ v / (1 - v @ N @ v) * N, atol=1e-6)


def test_a_stored_triangle_is_completed(solve, tmp_path):
    A = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(70, 70), format="csr")
    write_petsc(tmp_path / "A.bin", sp.triu(A, format="csr"))
    write_petsc(tmp_path / "d.bin", np.ones(70))
    (tmp_path / "problem.toml").write_text(
        '[equation]\nA = { file = "A.bin", symmetry = "symmetric" }\nD = { left = "d.bin" }'
    )
    process = solve(2, "-o", "result.h5")
    assert process.returncode == 0, process.stderr
    exact = scipy.linalg.solve_continuous_lyapunov(A.toarray(), np.ones((70, 70)))
    np.testing.assert_allclose(qlbig.load(tmp_path / "result.h5").X.toarray(), exact, atol=1e-6)


def test_other_formats_are_read_whole(solve, tmp_path):
    data = Path(__file__).parents[2] / "data"
    shutil.copy(data / "plate.mat", tmp_path)
    shutil.copy(data / "plate.toml", tmp_path / "problem.toml")
    serial = qlbig.solve(qlbig.io.load_problem(data / "plate.toml").equation)
    assert json.loads(solve(2, "--json").stdout)["sigma"] == pytest.approx(serial.sigma, rel=1e-6)


def test_options_reach_petsc_from_the_command_line_and_the_environment(solve):
    process = solve(2, "-pc_type", "bjacobi", "-ksp_view", "--maxiter", "2", PETSC_OPTIONS="-ksp_type bcgs")
    assert process.returncode == 1
    assert "type: bcgs" in process.stdout
    assert "petsc bjacobi" in process.stdout


def test_a_checkpoint_resumes_on_another_number_of_ranks(solve, tmp_path):
    stopped = solve(2, "--checkpoint", "state", "-o", "result.h5", fault="signal")
    assert stopped.returncode == 75, stopped.stderr
    assert not (tmp_path / "result.h5").exists()
    resumed = solve(3, "--checkpoint", "state", "-o", "result.h5")
    assert resumed.returncode == 0, resumed.stderr
    result = qlbig.load(tmp_path / "result.h5")
    assert result.sigma == pytest.approx(qlbig.solve(heat(24)).sigma, rel=1e-7)
    assert int(resumed.stderr.split()[3]) > 15  # the first step starts from the stored basis, not from the data


@pytest.mark.parametrize(
    ("ranks", "arguments", "fault", "status", "message"),
    [
        (2, ["--no-such-flag"], None, 2, "--no-such-flag"),
        (2, ["-o", "absent/result.h5"], None, 2, "there is no folder"),
        (2, ["-pc_type", "nonsense"], None, 2, "nonsense"),
        (2, [], "between exchanges", 1, "no room on this rank"),
        (3, [], "inside PETSc", 1, "no room on this rank"),
        (2, [], "inside the cycle", 1, "no room on this rank"),
        (2, ["-o", "result.h5"], "full disk", 2, "cannot write result.h5"),
    ],
)
def test_an_error_ends_all_ranks_with_one_message(solve, tmp_path, ranks, arguments, fault, status, message):
    process = solve(ranks, "--no-progress", "--json", *arguments, fault=fault)
    (line,) = process.stderr.splitlines()
    assert line.startswith("qlbig: error: ")
    assert message in line
    assert process.returncode == status
    assert "status" in json.loads(process.stdout)
    assert [path.name for path in tmp_path.iterdir()] == ["problem.toml"]


def test_a_bad_entry_on_one_rank_is_named_by_its_global_position(solve, tmp_path):
    write_petsc(tmp_path / "A.bin", sp.diags_array([1.0, 2, 3, np.inf], format="csr"))
    (tmp_path / "problem.toml").write_text('[equation]\nA = "A.bin"\nD = "A.bin"')
    process = solve(2)
    (line,) = process.stderr.splitlines()
    assert "equation.A: A.bin has infinity at position (3, 3)" in line
    assert process.returncode == 2
