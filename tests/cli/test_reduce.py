import json
import re

import numpy as np
import pytest
import scipy.io

from qlbig.cli import main
from qlbig.control import System
from tests.control.models import exact_gramians, exact_response, largest_gain, random_system

SYSTEM = random_system(with_mass=True)
VALUES = exact_gramians(SYSTEM)[2]


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("model.mat", {name: getattr(SYSTEM, name) for name in "ABCDE"})


def test_reduces_saves_and_draws(tmp_path, capsys):
    assert main(["reduce", "model.mat", "--order", "4", "-o", "small.mat", "--plot", "hankel.png"]) == 0
    printed, saved = capsys.readouterr().out, scipy.io.loadmat("small.mat")
    small, frequencies = System(*(saved[name] for name in "ABCD")), np.geomspace(1e-2, 1e2, 200)
    error = largest_gain(exact_response(small, frequencies) - exact_response(SYSTEM, frequencies))
    assert small.order == 4
    assert f"{VALUES[0]:.4e}" in printed
    assert f"{2 * VALUES[4:].sum():.3e}" in printed
    assert float(re.search(r"measured error +([^,]+)", printed)[1]) == pytest.approx(error, 0.02)
    assert (tmp_path / "hankel.png").read_bytes().startswith(b"\x89PNG")


def test_suggests_an_order(capsys):
    assert main(["reduce", "model.mat"]) == 0
    order = next(order for order in range(13) if 2 * VALUES[order:].sum() <= 0.01 * VALUES[0])
    assert f"--order {order}," in capsys.readouterr().out


def test_json_with_solver_flags(capsys):
    assert main(["reduce", "model.mat", "--tol", "0.5", "--json", "--method", "rational"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["hankel_values"][:6] == pytest.approx(VALUES[:6])
    assert record["measured_error"] <= record["error_bound"] <= 0.5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--discrete", "unstable"),
        ("--order 0", "at least 1"),
        ("--order 2 --tol 1", "either order"),
        ("-o small.mat", "needs --order"),
        ("--order 2 -o small.h5", "must end in"),
        ("--order 2 -o model.mat", "would overwrite"),
        ("--plot nowhere/hankel.png", "no folder"),
    ],
)
def test_bad_input_writes_nothing(arguments, cause, tmp_path, capsys):
    assert main(["reduce", "model.mat", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err
    assert [file.name for file in tmp_path.iterdir()] == ["model.mat"]


def test_a_complex_system_is_measured_at_negative_frequencies_too(capsys):
    A = np.diag([-0.1 - 5j, -0.1 - 9j, -1 - 2j, -0.2 - 20j])
    np.savez("complex.npz", A=A, B=np.ones((4, 1)), C=np.ones((1, 4)))
    assert main(["reduce", "complex.npz", "--order", "2", "--json", "--plot", "hankel.png"]) == 0
    assert json.loads(capsys.readouterr().out)["measured_error"] == pytest.approx(5.011, rel=1e-3)


def test_an_error_above_the_bound_is_a_failure(monkeypatch, capsys):
    monkeypatch.setattr("qlbig.control.bound.ErrorBound.at", lambda self, order: 1e-9)
    assert main(["reduce", "model.mat", "--order", "4", "-o", "small.mat"]) == 1
    assert "is above the bound 1.000e-09" in capsys.readouterr().err
    assert not scipy.io.loadmat("small.mat")["converged"]
