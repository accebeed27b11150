"""Real processes, stopped or killed from outside and started again."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse as sp

import qlbig
from qlbig.cli import main

# The command, made to wait at its n-th call of a function, so that the signal finds it at a known point.
PAUSING = """
import importlib, sys
from qlbig.cli import main

module, name, count = importlib.import_module(sys.argv[1]), sys.argv[2], int(sys.argv[3])
original, calls = getattr(module, name), []

def pause(*arguments):
    outcome = original(*arguments)
    calls.append(name)
    if len(calls) == count:
        print("paused", flush=True)
        sys.stdin.read()
    return outcome

setattr(module, name, pause)
sys.exit(main(sys.argv[4:]))
"""
COMMAND = ["solve", "problem.toml", "-o", "result.h5", "--json", "--checkpoint", "state", "--checkpoint-every", "0"]
AT_STEP_4 = ["qlbig.runtime.progress", "_print_line", "4"]
EQUATION = qlbig.gallery.heat(21)
F = {
    "trace(X)": np.trace,
    "trace(X**2)": lambda X: np.sum(X * X),
    "trace(exp(-X))": lambda X: np.exp(-np.linalg.eigvalsh(X)).sum(),
    "trace(log(X + H))": lambda X: np.log(np.linalg.eigvalsh(X + np.diag(np.linspace(1, 2, len(X))))).sum(),
}


def write_problem(f="trace(X)"):
    scipy.io.mmwrite("H.mtx", sp.diags_array(np.linspace(1, 2, 441)))
    gallery = 'gallery = { name = "heat", points = 21 }\nC = { scale = 0.001 }'
    Path("problem.toml").write_text(f'[equation]\n{gallery}\nf = "{f}"\nnames = {{ H = "H.mtx" }}\n')


def signalled(number, where):
    command = [sys.executable, "-c", PAUSING, *where, *COMMAND]
    with subprocess.Popen(command, text=True, stdin=-1, stdout=-1, stderr=-1) as process:
        assert process.stdout.readline() == "paused\n", process.stderr.read()
        process.send_signal(number)
        out, err = process.communicate(timeout=60)
    assert "Traceback" not in err
    return process.returncode, out, err


@pytest.mark.filterwarnings("ignore::qlbig.MultipleSolutionsWarning")
@pytest.mark.parametrize(
    ("f", "number"),
    [
        ("trace(X)", signal.SIGINT),
        ("trace(X**2)", signal.SIGTERM),
        ("trace(exp(-X))", signal.SIGKILL),
        ("trace(log(X + H))", signal.SIGUSR1),
    ],
)
def test_the_same_command_resumes_to_the_same_sigma(f, number, dense_parts, capsys):
    write_problem(f)
    status, out, err = signalled(number, AT_STEP_4)
    assert not Path("result.h5").exists() and err.count(" s  dimension") == 4
    if number != signal.SIGKILL:
        assert status == 75 and json.loads(out)["status"] == "interrupted"
    reached = qlbig.load("state").X.rank
    assert main(COMMAND) == 0
    resumed, whole = qlbig.load("result.h5"), qlbig.solve(qlbig.load_problem("problem.toml").equation)
    assert resumed.history[0].dimension == reached == whole.history[3].dimension
    assert abs(resumed.sigma - whole.sigma) <= resumed.sigma_error
    M, N = dense_parts(EQUATION)
    exact = scipy.optimize.newton(lambda sigma: F[f](M + 0.001 * sigma * N) - sigma, F[f](M), tol=1e-11)
    assert abs(resumed.sigma - exact) <= 2 * resumed.sigma_error + 1e-12 * abs(exact)


@pytest.mark.parametrize(("writes", "steps"), [(1, 0), (3, 2)])
def test_a_kill_in_the_middle_of_a_save_leaves_the_one_before(writes, steps, folder, capsys):
    write_problem()
    before = set(os.listdir())
    signalled(signal.SIGKILL, ["qlbig.io.checkpoints.records", "write_record", str(writes)])
    assert Path("state").exists() == bool(steps)
    assert main(COMMAND) == 0
    whole = qlbig.solve(qlbig.load_problem("problem.toml").equation)
    assert qlbig.load("result.h5").history[0].dimension == whole.history[max(steps - 1, 0)].dimension
    assert set(os.listdir()) - before == {"state", "result.h5"}


def test_a_signal_while_the_problem_is_read_ends_with_75():
    write_problem()
    before = set(os.listdir())
    status, out, _ = signalled(signal.SIGTERM, ["qlbig.io.problem.assemble", "read_as", "1"])
    assert status == 75 and json.loads(out)["status"] == "interrupted"
    assert set(os.listdir()) == before


def test_a_signal_while_the_result_is_written_lets_it_finish():
    write_problem()
    status, _, _ = signalled(signal.SIGTERM, ["qlbig.io.results", "_write_array", "1"])
    assert status == 0 and qlbig.load("result.h5").converged


def test_the_commands_read_a_checkpoint(interrupt, capsys):
    stopped = interrupt(EQUATION, "state", 3)
    assert main(["info", "state", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["kind"], record["sigma"]) == ("checkpoint", stopped.sigma)
    assert main(["export", "state", "-o", "X.npz"]) == 0
    with np.load("X.npz") as file:
        np.testing.assert_allclose(file["left"] @ file["core"] @ file["right"].T, stopped.X.toarray(), atol=1e-15)
    assert main(["solve", "heat.toml", "--checkpoint", "state"]) == 2
    assert "state: is the checkpoint of another problem" in capsys.readouterr().err
