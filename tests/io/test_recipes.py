"""Implicit results in files, and through the commands."""

import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import qlbig
from qlbig import Equation, InputError, LowRank
from qlbig.cli import main
from tests.implicit.problems import MASS, OTHER, SIZE, SKEW, A, C, D, H
from tests.kronecker import dense, distance, kronecker_solve, laplacian

VERSION_2 = Path(__file__).with_name("result-version-2.h5")
v = np.linspace(0, 1, SIZE)
COMPLEX = SKEW + 1j * H


@pytest.mark.parametrize(
    "equation",
    [
        Equation(A, A, None, D),
        Equation(COMPLEX, COMPLEX.conj().T, C, dense(D), mass=MASS),
        Equation(SKEW, OTHER, [C, LowRank(v) / SIZE], D, ["trace(X)"] * 2, mass=(None, MASS)),
    ],
)
def test_a_result_loads_on_its_own(equation, tmp_path):
    result = qlbig.solve(equation, method="implicit", sigma_rtol=1e-2)
    result.save(tmp_path / "result.h5")
    loaded = qlbig.load(tmp_path / "result.h5")
    assert loaded.summary() == result.summary()
    matrices = [[each.X, each.M, *(each.N if equation.several_terms else [each.N])] for each in (loaded, result)]
    for first, second in zip(*matrices, strict=True):
        np.testing.assert_allclose(first @ v, second @ v, atol=1e-13)
        np.testing.assert_allclose(v @ first, v @ second, atol=1e-13)


def test_only_implicit_results_take_the_new_version(tmp_path):
    for method, version in (("implicit", 2), ("dense", 1)):
        qlbig.solve_lyapunov(A, D, method=method).save(tmp_path / "result.h5")
        with h5py.File(tmp_path / "result.h5") as file:
            assert file.attrs["format_version"] == version


def test_version_2_stays_readable():
    result, matrix = qlbig.load(VERSION_2), laplacian(6)
    exact = kronecker_solve(matrix, matrix, np.eye(6), [(np.eye(6), np.ones((6, 6)))])
    assert distance(result.X.toarray(), exact) <= result.error < 1e-6


def test_an_older_file_lacks_the_newer_figures():
    result = qlbig.load(VERSION_2.with_name("result-version-1.h5"))
    assert np.isnan([result.error, result.rtol]).all()
    assert not result.descriptor


def test_an_operator_cannot_be_saved(tmp_path):
    result = qlbig.solve_lyapunov(A, aslinearoperator(D))
    for name in ("result.h5", "result.npz"):
        with pytest.raises(InputError, match="LinearOperator"):
            result.save(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_an_export_holds_x_and_its_equation(tmp_path):
    result = qlbig.solve(Equation(SKEW, OTHER, LowRank(v) / SIZE, D), method="implicit")
    for name in ("X.mat", "X.npz"):
        result.save(tmp_path / name)
    data, arrays = scipy.io.loadmat(tmp_path / "X.mat"), np.load(tmp_path / "X.npz")
    X = sp.csr_array((arrays["X_data"], arrays["X_indices"], arrays["X_indptr"]), arrays["X_shape"])
    assert distance(X, result.X.toarray()) <= 1e-8
    assert distance(data["A"] @ X + X @ data["B"], data["S"] + data["left"] @ data["core"] @ data["right"].T) < 1e-7
    assert distance(data["X"], X) == 0
    assert arrays["error"] == result.error


def test_the_identity_in_a_problem_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", A)
    scipy.io.mmwrite("B.mtx", laplacian(5))
    text = '[equation]\nA = "A.mtx"\nC = "I"\nD = { file = "I", scale = 3 }\n'
    Path("problem.toml").write_text(text)
    equation = qlbig.load_problem("problem.toml").equation
    assert distance(equation.C, np.eye(SIZE)) == distance(equation.D, 3 * np.eye(SIZE)) == 0
    Path("oblong.toml").write_text(text + 'B = "B.mtx"')
    with pytest.raises(InputError, match='C = "I" needs a square X'):
        qlbig.load_problem("oblong.toml")
    Path("I").write_bytes(Path("A.mtx").read_bytes())
    assert distance(qlbig.load_problem("problem.toml").equation.C, A) < 1e-15


def test_the_commands_serve_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", A)
    Path("p.toml").write_text('[equation]\nA = "A.mtx"\nC = "I"\nD = "I"\n[solver]\nmethod = "implicit"\n')
    trace = np.trace(np.linalg.inv(dense(A))) / 2
    for command in ("check p.toml", "solve p.toml -o r.h5", "plot r.h5", "export r.h5 -o X.npz"):
        assert main(command.split()) == 0
    assert "implicit" in capsys.readouterr().out
    assert main(["info", "r.h5", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["sigma"] == pytest.approx(trace / (1 + trace), rel=1e-3)
    assert record["error"] > 0
    assert main(["sweep", "p.toml", "--vary", "C.scale=1,2", "-o", "cases", "--jobs", "1"]) == 0
    (table,) = Path("cases").glob("*.csv")
    sigmas = [float(row["sigma"]) for row in csv.DictReader(table.read_text().splitlines())]
    assert sigmas == pytest.approx([trace / (1 + trace), trace / (1 + 2 * trace)], rel=1e-3)
