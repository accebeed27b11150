import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import qlbig
from qlbig.cli import main
from qlbig.io.problem import read_document
from qlbig.linsolve.base import Direct
from qlbig.runtime.signals import Listener
from qlbig.sweep.folder import Folder
from qlbig.sweep.grid import cases_of, read_axes
from qlbig.sweep.table import cell
from qlbig.sweep.task import tasks_for
from qlbig.sweep.worker import solved_cases

GALLERY = '[equation]\ngallery = { name = "heat", points = 21 }\n'


def grid(*vary, problem="heat.toml", **flags):
    document = read_document(problem)
    return cases_of(document, Path(problem), read_axes(document, vary), flags)


def sweep(capsys, *arguments):
    status = main(["sweep", *arguments, "-o", "out", "--json"])
    return status, json.loads(capsys.readouterr().out)


def test_a_sweep_gives_each_result_and_skips_them_next_time(capsys, table, dense_parts):
    with open("heat.toml", "a") as stream:
        stream.write('[sweep]\nf = ["-trace(X)", "=1+1", "trace(X)"]\nC.scale = [-1, 2]\n')
    status, summary = sweep(capsys, "heat.toml")
    assert status == 1 and summary["statuses"] == {"converged": 4, "input_error": 2}
    rows = table()
    assert [row["f"] for row in rows[::2]] == ["'-trace(X)", "'=1+1", "trace(X)"]
    M, N = dense_parts(qlbig.Equation(*heat_matrices()))
    for row, sign in zip([*rows[:2], *rows[4:]], (-1, -1, 1, 1), strict=True):
        exact = sign * np.trace(M) / (1 - sign * float(row["C.scale"]) * np.trace(N))
        assert float(row["sigma"]) == qlbig.load(Path("out", row["result"])).sigma == pytest.approx(exact, rel=1e-6)
    assert all(row["message"] and not row["result"] for row in rows[2:4])

    stamps = {row["result"]: Path("out", row["result"]).stat().st_mtime_ns for row in rows if row["result"]}
    os.remove(Path("out", stamps.popitem()[0]))
    status, summary = sweep(capsys, "heat.toml", "--vary", "f=trace(X),-trace(X)", "--vary", "C.scale=-1,2,3")
    assert (status, summary["solved"], summary["skipped"]) == (0, 6, 3)
    assert stamps == {name: Path("out", name).stat().st_mtime_ns for name in stamps}
    assert {path.suffix for path in Path("out").iterdir()} == {".csv", ".h5", ".json"}


def heat_matrices():
    A = qlbig.read_matrix("laplacian.mtx")
    return A, A, qlbig.LowRank(qlbig.read_matrix("c.mtx")), qlbig.LowRank(np.load("d.npy"))


def test_a_case_keeps_its_name_only_while_its_inputs_stay():
    name = grid("C.scale=2")[0].name
    assert grid("C.scale=1,2", checkpoint_every=5.0)[1].name == name
    Path("heat.toml").write_text("# a comment\n" + Path("heat.toml").read_text())
    os.utime("d.npy", (0, 0))
    assert grid("C.scale=2")[0].name == name
    assert grid("C.scale=2", rtol=1e-9)[0].name != name
    np.save("d.npy", 2 * np.load("d.npy"))
    assert grid("C.scale=2")[0].name != name


def test_a_matrix_that_changes_under_a_sweep_fails_its_cases(folder):
    (task,) = tasks_for(Path("heat.toml"), Folder(folder), grid("C.scale=2"))
    np.save("d.npy", 2 * np.load("d.npy"))
    (case,) = solved_cases(task, Listener())
    assert "has changed" in task.folder.record(case)["message"] and not task.folder.is_finished(case)


def test_cases_share_factorisations_and_bases(folder, monkeypatch):
    Path("grid.toml").write_text(GALLERY + "[solver]\npoles = [40, 900]\n")
    cases = grid("rtol=1e-8,1e-5", "maxiter=100,200", "C.scale=1,2", "f=trace(X),-trace(X)", problem="grid.toml")
    shifts, prepare = [], Direct.prepare
    monkeypatch.setattr(Direct, "prepare", lambda self, shift: shifts.append(shift) or prepare(self, shift))
    (task,) = tasks_for(Path("grid.toml"), Folder(folder), cases)
    records = [task.folder.record(case) for case in solved_cases(task, Listener())]
    assert len(records) == 16 and sorted(shifts) == [40, 900]
    assert sum(record["steps"] > 1 for record in records) == 2
    assert all(record["residual"] <= record["problem"]["solver"]["rtol"] for record in records)


def test_tasks_follow_the_matrices_and_are_cut_on_request(folder):
    Path("grid.toml").write_text(GALLERY)
    cases = grid("C.scale=1,2,3,3", "gallery.points=5,6", problem="grid.toml")
    for least, sizes in [(1, [3, 3]), (3, [1, 2, 3]), (50, [1] * 6)]:
        tasks = tasks_for(Path("grid.toml"), Folder(folder), cases, least)
        assert [len(task.cases) for task in tasks] == sizes
        assert all(len({case.settings["gallery.points"] for case in task.cases}) == 1 for task in tasks)


@pytest.mark.parametrize(
    ("argument", "values"),
    [
        ("solver.seed=1,2", [1, 2]),
        ("C.scale=.5,-2.", [0.5, -2]),
        ("method=dense, rational", ["dense", "rational"]),
        ("bracket=[0,1],[1,2]", [[0, 1], [1, 2]]),
        ("A.scale={from=1,to=100,count=3,log=true}", [1, 10, 100]),
        ("D.scale={from=0.1,to=0.4,count=4}", [0.1, 0.2, 0.3, 0.4]),
        ("C.scale={imag=1},{imag=2}", [{"imag": 1}, {"imag": 2}]),
    ],
)
def test_ways_to_give_values(argument, values):
    cases = grid(argument)
    assert [value for case in cases for value in case.settings.values()] == values
    assert not any(case.complaint for case in cases)


def test_one_of_several_terms_is_varied():
    (case,) = grid("C.1.scale=7", problem="two_terms.toml")
    assert [term.get("scale") for term in case.document["equation"]["C"]] == [None, 7]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "nothing to vary"),
        ("--vary rtoll=1", "did you mean 'rtol'"),
        ("--vary rtol", "a key and its values"),
        ("--vary rtol=", "at least one value"),
        ("--vary C.scal=1,2", "did you mean 'scale'"),
        ("--vary rtol.x=1", "is no table"),
        ("--vary rtol=1e-3 --rtol 1e-4", "cannot also be fixed"),
        ("--vary C.scale={from=0,to=1,count=3,log=true}", "one sign"),
        ("--vary C.scale={from=0,to=1,count=999} --vary D.scale={from=0,to=1,count=999}", "limit"),
        ("--vary seed=1 --checkpoint state", "no --checkpoint"),
        ("--vary seed=1 --cpus 2", "go with --slurm"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(arguments, cause, capsys):
    status, summary = sweep(capsys, "heat.toml", *arguments.split())
    assert status == 2 and cause in summary["message"] and not Path("out").exists()


def test_cells_are_never_formulas():
    for text in ("=1", "+1", "-trace(X)", "@A1", "\t=1", "\r=1", " =1", "＝1", "'a"):
        assert cell(text) == "'" + text
    assert [cell(value) for value in (-1.5, "trace(X)", "", True, [1, 2])] == [-1.5, "trace(X)", "", "true", "[1, 2]"]


@pytest.fixture
def running(held):
    """A sweep in a process of its own, with the worker that waits at its third step."""
    Path("grid.toml").write_text(GALLERY + "[solver]\ncheckpoint_every = 0\n[sweep]\nC.scale = [1, 2]\n")
    with subprocess.Popen([sys.executable, "-m", "qlbig", "sweep", "grid.toml", "-o", "out"]) as process:
        while not held.exists():
            assert process.poll() is None
            time.sleep(0.01)
        yield process, *psutil.Process(process.pid).children()
        process.kill()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_sweep_resumes_from_its_checkpoints(number, running, capsys, table, heat_sigma):
    process, _ = running
    process.send_signal(number)
    if number == signal.SIGTERM:
        assert process.wait(60) == 75 and [row["status"] for row in table()] == ["unfinished"] * 2
    assert sweep(capsys, "grid.toml")[0] == 0
    assert [float(row["sigma"]) for row in table()] == [heat_sigma(21, 1), heat_sigma(21, 2)]
    assert (
        qlbig.load(Path("out", table()[0]["result"])).history[0].dimension
        == qlbig.solve(qlbig.gallery.heat(21)).history[2].dimension
    )


def test_a_crash_takes_only_its_case(running, table, heat_sigma):
    process, worker = running
    worker.kill()
    assert process.wait(60) == 1
    assert [row["status"] for row in table()] == ["crashed", "converged"]
    assert float(table()[1]["sigma"]) == heat_sigma(21, 2)


def test_the_progress_counts_every_case(capsys):
    Path("grid.toml").write_text(GALLERY.replace("21", "4"))
    main(["sweep", "grid.toml", "--vary", "rtol=1e-6"])
    capsys.readouterr()
    main(["sweep", "grid.toml", "--vary", "rtol=1e-6,1e-7,1e-7,-1,1e-8"])
    lines = capsys.readouterr().err.splitlines()
    assert [line.split()[1] for line in lines] == [f"{count}/5" for count in range(1, 6)]
    assert "earlier run" in lines[0] and "input error" in lines[1]
