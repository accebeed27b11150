import json
import re
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from qlbig.cli import main
from qlbig.control import System
from tests.control.models import exact_gramians, exact_response, flow, largest_gain, random_system
from tests.structures import free_beam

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


@pytest.mark.parametrize(
    ("number", "place"), [(signal.SIGTERM, "observability Gramian  dimension"), (signal.SIGINT, "measuring")]
)
def test_a_signal_writes_nothing_and_the_command_carries_on(number, place, tmp_path, monkeypatch, capsys):
    system, lines, signals = flow(10), [], [number]
    scipy.io.savemat("flow.mat", {name: getattr(system, name) for name in "ABC"})
    (tmp_path / "small.mat").write_text("a good model")

    def show(seconds, text, share):
        lines.append((seconds, text))
        if signals and text.startswith(place):
            signal.raise_signal(signals.pop())

    monkeypatch.setattr("qlbig.runtime.progress._print_line", show)
    monkeypatch.setattr("qlbig.control.comparison.GRID_LIMITS", (4, 4))
    command = "reduce flow.mat --order 4 -o small.mat --checkpoint state --progress --json --method rational"
    assert main(command.split()) == 75
    assert json.loads(capsys.readouterr().out)["status"] == "interrupted"
    assert (tmp_path / "small.mat").read_text() == "a good model"
    clock, texts = zip(*lines, strict=True)
    assert list(clock) == sorted(clock)
    assert all(re.match("controllability|check of|observability|measuring", text) for text in texts)
    assert not re.search("sigma|step", " ".join(texts))
    lines.clear()
    assert main(command.split()) == 0
    assert lines[1][1] not in texts[:4]  # it does not start afresh
    record = json.loads(capsys.readouterr().out)
    assert record["status"] == "converged" and record["measured_error"] <= record["error_bound"]


def test_a_model_that_has_not_converged_says_so(capsys):
    scipy.io.savemat("model.mat", {"A": np.diag(-np.arange(1.0, 30)), "B": np.ones(29), "C": np.ones(29)})
    assert (
        main(["reduce", "model.mat", "--order=1", "-o", "small.mat", "--method=rational", "--maxiter=1", "--json"]) == 1
    )
    saved = scipy.io.loadmat("small.mat")
    assert not saved["converged"] and saved["status"] == json.loads(capsys.readouterr().out)["status"] != "converged"


def test_a_free_structure_from_its_file_to_its_projection(monkeypatch, capsys):
    monkeypatch.setattr("qlbig.control.comparison.GRID_LIMITS", (30, 30))
    (M, K), ends = free_beam(6), np.eye(14)[[0, -2]]
    scipy.io.savemat("beam.mat", {"M": M, "K": K, "B": ends[0], "C": ends[1]})
    command = ["reduce", "beam.mat", "--rayleigh", "0", "1e-3", "--order", "10", "-o", "small.npz"]
    assert main(command) == 2
    assert "--keep-unstable" in capsys.readouterr().err
    assert main([*command, "--keep-unstable", "--projection", "--json"]) == 0
    record, saved = json.loads(capsys.readouterr().out), np.load("small.npz")
    assert len(record["unstable_poles"]) == 4
    assert np.allclose(ends[1] @ saved["V"][:14], saved["C"])
    manual = (Path(__file__).parents[2] / "docs/control.md").read_text(encoding="utf-8")
    assert all(f"`{key}`" in manual[manual.index("`--json` prints") :].partition("\n\n")[0] for key in record)


def test_the_help_has_only_flags_that_apply(capsys):
    main(["reduce", "--help"])
    text = capsys.readouterr().out
    assert re.findall(r"1e-\d+", text) == ["1e-10"] and "sigma" not in text and "--max-memory" in text
    assert main(["reduce", "model.mat", "--sigma-rtol", "0.1"]) == 0
