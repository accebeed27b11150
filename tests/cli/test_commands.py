import dataclasses
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import qlbig
from bench import yardstick
from qlbig import Status
from qlbig.cli import main
from qlbig.cli.flags import SOLVER_FLAGS
from qlbig.io import exports
from qlbig.options import Options

ROOT = Path(__file__).parents[2]
SAVED = ROOT / "tests/io/result-version-1.h5"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(capsys):
    """Runs a command; with --json its output comes back parsed, strictly."""

    def run(line, *more):
        status = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return status, json.loads(out, parse_constant=pytest.fail) if "--json" in line else out, err

    return run


@pytest.fixture
def solver_returns(monkeypatch):
    """Replaces the solver by one that returns a changed result, and gives the list of its calls' options."""

    def install(**changes):
        calls, result = [], dataclasses.replace(qlbig.load(SAVED), **changes)
        monkeypatch.setattr(qlbig, "solve", lambda _, **options: calls.append(options) or result)
        return calls

    return install


def small_problem(f="trace(X)", **matrices):
    for name, matrix in matrices.items():
        np.save(f"{name}.npy", matrix)
    Path("small.toml").write_text("\n".join(["[equation]", f"f = '{f}'", *(f"{x} = '{x}.npy'" for x in matrices)]))


def test_solve_agrees_with_scipy_and_saves_the_result(run):
    status, record, err = run("solve heat.toml -o result.h5 --json --rtol 1e-10")
    A, c, d = (scipy.io.mmread("laplacian.mtx").toarray(), scipy.io.mmread("c.mtx").toarray(), np.load("d.npy"))
    values, vectors = scipy.linalg.eigh(A)
    M, N = (vectors @ (vectors.T @ x @ x.T @ vectors / np.add.outer(values, values)) @ vectors.T for x in (d, c))
    sigma, result = np.trace(M) / (1 + np.trace(N)), qlbig.load("result.h5")
    assert (status, record["status"], record["converged"]) == (0, "converged", True)
    assert record["sigma"] == pytest.approx(sigma, rel=1e-8)
    assert (record["sigma"], record["residual"], record["rank"]) == (result.sigma, result.residual, result.X.rank)
    np.testing.assert_allclose(result.X.toarray(), M - sigma * N, atol=1e-11)
    assert "residual" in err and "\x1b" not in err


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "data").glob("*.toml")))
def test_every_example_is_solved(run, name):
    status, out, err = run("solve --no-progress --rtol 1e-4", name)
    assert (status, out.split()[:2], err) == (0, ["status", "converged"], "")


def test_the_example_matrices_are_the_scripts(folder):
    (folder / "fresh").mkdir()
    specification = {"__name__": "make_data"}
    exec((ROOT / "scripts/make_data.py").read_text(encoding="utf-8"), specification)
    specification["main"](folder / "fresh")
    for file, name in [("laplacian.mtx", None), ("c.mtx", None), ("d.npy", None), *(("plate.mat", x) for x in "AEB")]:
        assert abs(qlbig.read_matrix(file, name) - qlbig.read_matrix(f"fresh/{file}", name)).max() < 1e-12


def test_rail_as_a_real_process(shared):
    model = shared / "benchmarks/rail/rail_20209.mat"
    Path("rail.toml").write_text(f"""
        [equation]
        A = {{ file = '{model}', name = "A", scale = -1 }}
        mass = {{ file = '{model}', name = "E" }}
        C = {{ left = {{ file = '{model}', name = "B", columns = [6] }} }}
        D = {{ left = {{ file = '{model}', name = "B", columns = [0, 1, 2, 3, 4, 5] }} }}
        f = "trace(X)"
    """)
    command = [sys.executable, "-m", "qlbig", "solve", "rail.toml", "-o", "rail.h5", "--json"]
    process = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert process.returncode == 0, process.stderr
    sigma, X = json.loads(process.stdout)["sigma"], qlbig.load("rail.h5").X
    assert sigma == pytest.approx(0.02838858, rel=2e-6)
    assert yardstick.relative_residual(yardstick.rail(model), (X.left @ X.core, X.right), sigma) <= 1e-8


def test_every_option_is_a_flag_that_wins_over_the_file(run, solver_returns):
    assert set(SOLVER_FLAGS) == {option.name for option in dataclasses.fields(Options)} - {"callback"}
    calls = solver_returns()
    Path("heat.toml").write_text(Path("heat.toml").read_text() + "seed = 5\nmaxiter = 7\nprogress = true\npoles = [1]")
    run("solve heat.toml --rtol 1e-3 --seed 0 --no-progress --poles 1,2+3j --poles -4 --bracket -1 2 --sigma0 -0.5")
    run("solve heat.toml --method extended --max-memory 2GB")
    flags = {"rtol": 1e-3, "seed": 0, "progress": False, "poles": [1, 2 + 3j, -4], "bracket": (-1, 2), "sigma0": -0.5}
    assert calls[0] == flags | {"maxiter": 7}
    assert calls[1] == {
        "rtol": 1e-8,
        "seed": 5,
        "maxiter": 7,
        "progress": True,
        "method": "extended",
        "max_memory": "2GB",
    }


def test_json_is_strict(run, solver_returns):
    solver_returns(sigma=np.array([1 / 3 + 2j, np.nan]), sigma_error=np.inf, residual=np.nan, status=Status.DIVERGED)
    status, record, _ = run("solve heat.toml --json")
    assert (status, record["converged"], record["sigma_error"], record["residual"]) == (1, False, None, None)
    assert record["sigma"] == [{"real": 1 / 3, "imag": 2}, {"real": None, "imag": 0}]


def test_a_run_that_stops_short_warns_in_a_line_and_keeps_its_best(run):
    status, record, err = run("solve heat.toml --json --no-progress --method rational --maxiter 2 -o best.h5")
    assert (status, record["status"], qlbig.load("best.h5").status) == (1, "max_iterations", Status.MAX_ITERATIONS)
    assert err.startswith("qlbig: warning: ") and err.count("\n") == 1


@pytest.mark.parametrize(("flags", "expected"), [("--checkpoint state", 75), ("", 1)])
def test_an_interrupted_run_writes_no_result(run, solver_returns, flags, expected):
    solver_returns(status=Status.INTERRUPTED)
    assert run(f"solve heat.toml -o result.h5 {flags}")[0] == expected
    assert not Path("result.h5").exists()


@pytest.mark.parametrize(("B", "expected"), [(np.diag([-1, 3]), "singular"), (np.eye(2), "no_solution")])
def test_an_unsolvable_equation_leaves_the_earlier_result(run, B, expected):
    small_problem(A=np.eye(2), B=B, C=-np.eye(2), D=np.eye(2))
    Path("result.h5").write_text("earlier")
    status, record, _ = run("solve small.toml -o result.h5 --json")
    assert (status, record["status"], Path("result.h5").read_text()) == (1, expected, "earlier")


def test_all_saves_each_root(run):
    small_problem("trace(X**2)", A=[[0.5]], C=[[1]], D=[[6]])  # x + x² = 6
    status, record, _ = run("solve small.toml --all --json -o x.h5")
    assert status == 0
    assert sorted(each["sigma"] for each in record["solutions"]) == pytest.approx([4, 9])
    assert sorted(qlbig.load(f"x-{number}.h5").X.trace() for number in (1, 2)) == pytest.approx([-3, 2])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve [red]absent[/x].toml", "[red]absent[/x].toml: no such file"),
        ("solve \x07.toml", r"\x07.toml"),
        ("solve plate.mat", "plate.mat"),
        ("solve .", "folder"),
        ("solve", "PROBLEM"),
        ("solve heat.toml --rtoll 1", "--rtol"),
        ("solve heat.toml --rtol small", "--rtol"),
        ("solve heat.toml --rtol nan", "rtol must be a positive number"),
        ("solve heat.toml --poles 1;2", "--poles"),
        ("solve heat.toml --method [/b]", "'[/b]'"),
        ("solve heat.toml -o missing/x.h5", "no folder"),
        ("solve heat.toml --all -o .", "folder"),
        ("solve heat.toml -o heat.toml", "would overwrite"),
        ("solve plate.toml -o ./plate.mat", "would overwrite"),
        ("solve heat.toml -o x.h5 --checkpoint x.h5", "would overwrite"),
        ("solve heat.toml --checkpoint d.npy", "would overwrite"),
        ("demo --points 0", "points"),
        ("check c.mtx", "not a valid TOML"),
        ("info README.md", "README.md"),
        ("slove", "slove"),
    ],
)
def test_bad_input_is_one_line_before_any_solve(run, folder, solver_returns, line, message):
    calls, before = solver_returns(), {path: path.read_bytes() for path in folder.iterdir()}
    status, record, err = run(f"{line} --json")
    assert (status, record["status"], record["converged"], calls) == (2, "input_error", False, [])
    assert err.startswith("qlbig: error: ") and message in err and err.count("\n") == 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_sigma_is_printed_even_if_the_result_cannot_be_saved(run, solver_returns, monkeypatch):
    def no_space(descriptor):
        raise OSError(28, "")

    solver_returns()
    monkeypatch.setattr(os, "fsync", no_space)
    status, record, err = run("solve heat.toml -o x.h5 --json")
    assert (status, record["sigma"], record["output"]) == (2, 0.75, None)
    assert "No space left" in err


@pytest.mark.parametrize(("error", "expected"), [(BrokenPipeError(32, "Broken pipe"), 0), (OSError(28, "Full"), 2)])
def test_the_result_is_saved_even_if_nothing_can_be_printed(solver_returns, monkeypatch, error, expected):
    class Closed:
        def write(self, text):
            raise error

    solver_returns()
    monkeypatch.setattr(sys, "stdout", Closed())
    assert main(["solve", "heat.toml", "-o", "x.h5", "--json"]) == expected
    assert qlbig.load("x.h5").sigma == 0.75


@pytest.mark.parametrize(
    ("error", "expected"), [(KeyboardInterrupt, (130, "interrupted")), (MemoryError, (1, "memory_limit"))]
)
def test_a_run_that_is_cut_off_still_answers_in_json(run, monkeypatch, error, expected):
    def cut_off(equation, **options):
        raise error

    monkeypatch.setattr(qlbig, "solve", cut_off)
    status, record, _ = run("solve heat.toml --json")
    assert (status, record["status"]) == expected


def test_a_result_too_large_for_matlab_is_kept_as_hdf5(run, solver_returns, monkeypatch):
    solver_returns()
    monkeypatch.setattr(exports, "MAX_MAT_BYTES", 1)
    assert run("solve heat.toml -o x.mat --json")[1]["output"] == "x.mat.h5"
    assert qlbig.load("x.mat.h5").sigma == 0.75


def test_demo(run):
    status, out, _ = run("demo --points 50")
    assert status == 0
    assert all(words in out for words in ("sigma", "rank", "residual", "seconds", "at the peak", "would take 50 MB"))
    assert "default: 500" in " ".join(run("demo --help")[1].split())


def test_check_estimates_without_solving(run, solver_returns):
    calls = solver_returns()
    status, record, _ = run("check convection.toml --json")
    assert (status, record["shape"], record["fits"], calls) == (0, [10_000, 6_400], True, [])
    assert 1e7 < record["memory"] < record["memory_limit"]
    assert "A X F + E X B + f(X) C = D" in run("check plate.toml")[1]


def test_info_tells_files_apart_by_content(run):
    shutil.copy("two_terms.toml", "problem.txt")
    shutil.copy(SAVED, "result")
    assert "f0(X) C0 + f1(X) C1" in run("info problem.txt")[1]
    assert "400 × 400, float64, sparse" in run("info laplacian.mtx")[1]
    assert [each["name"] for each in run("info plate.mat --json")[1]["variables"]] == ["A", "E", "B"]
    assert run("info result --json")[1].items() >= {"kind": "result", "sigma": 0.75, "rank": 2}.items()


def test_export(run):
    assert run("export -o x.mat", SAVED)[0] == 0
    data = scipy.io.loadmat("x.mat")
    np.testing.assert_array_equal(data["left"] @ data["core"] @ data["right"].T, np.diag([0.25, 0.5]))
    assert run("export -o x.csv", SAVED)[0] == run("export heat.toml -o x.npz")[0] == 2


def test_version_and_help(run):
    assert run("--version") == (0, f"qlbig {qlbig.__version__}\n", "")
    assert run("")[0] == 2
    assert "--linear-solver" in run("solve -h")[1]


@pytest.mark.parametrize("name", ["X.npy", "X.mtx", "X.CSV"])
def test_a_name_that_promises_another_format_is_doubted_before_the_solve(run, capsys, monkeypatch, name):
    before = []
    monkeypatch.setattr(qlbig, "solve", lambda *_, **__: before.append(capsys.readouterr().err) or qlbig.load(SAVED))
    assert run("solve heat.toml -o", name)[0] == run("demo --points 3 -o", name)[0] == run("demo --points 3 -o x.h5")[0]
    assert ["HDF5" in err and "qlbig export" in err for err in before] == [True, True, False]
    assert qlbig.load(name).sigma == 0.75


@pytest.mark.parametrize("command", ["solve", "check", "sweep"])
def test_a_matrix_file_in_the_place_of_a_problem(run, command):
    status, _, err = run(f"{command} plate.mat")
    assert status == 2 and "matrix file (MATLAB" in err and "qlbig reduce" in err
    assert "qlbig reduce" not in run(command, SAVED)[2]


def test_advice_names_flags_but_an_error_in_a_file_names_its_key(run):
    small_problem("trace(X**2)", A=[[0.5]], C=[[1]], D=[[6]])
    assert "Choose with --sigma0, or use --all" in run("solve small.toml")[2]
    assert "--poles" not in (err := run("solve small.toml --method dense --poles 1")[2]) and "--method rational" in err
    _, out, err = run("solve heat.toml --method rational --maxiter 2")
    assert "--maxiter 2 steps" in out and "--maxiter 2 steps" in err
    small_problem("trace(X**2)", A=[[0.5]], C=[[1]], D=[[-6]])
    assert "--all returns" in run("solve small.toml")[2]
    Path("small.toml").write_text(Path("small.toml").read_text() + "\n[solver]\nrtol = -1")
    assert "--rtol" not in run("solve small.toml")[2]


def test_check_takes_a_sweep_file(run):
    text = '[equation]\ngallery = { name = "heat", points = 5 }\n[sweep]\ngallery.points = [5, 30, 9]\n'
    Path("grid.toml").write_text(text + "C.scale = [1, 2]")
    status, record, _ = run("check grid.toml --json")
    assert (status, record["cases"], record["shape"]) == (0, 6, [900, 900])
    for axis, cause in [("f = ['trace(X)', 'trace(Y)']", "f = trace(Y)"), ("rtol = [0.1, -1]", "rtol = -1")]:
        Path("grid.toml").write_text(text + axis)
        status, _, err = run("check grid.toml")
        assert status == 2 and cause in err
