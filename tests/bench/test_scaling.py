"""The benchmark's own bookkeeping: how a row is decided, stored and shown. Nothing is timed."""

import json
import sys

import pytest

from bench import __main__ as command
from bench.cases import FULL

OWN = {"seconds": 2.0, "linear_seconds": 1.0, "converged": True, "checked_residual": 5e-9, "solver": "amg"}
OWN |= {"rank": 30, "peak": 2e8, "trace": [[0.1, 1e8]]}


@pytest.fixture
def bench(monkeypatch, tmp_path):
    """Runs the command with made-up times in place of the processes, and gives its status and the jobs it began."""

    def run(*arguments, factorisation=(1.0, 2.0), pymor=30.0, residual=5e-9):
        jobs = []

        def job(case, scratch, rtol, name, limit=0.0, ordering=None, **settings):
            jobs.append((name, ordering))
            if name == "make":
                return {}
            if name == "qlbig":
                return OWN | {"n": case.arguments[0] ** 2, "checked_residual": residual}
            seconds = pymor if name == "pymor" else factorisation[ordering == "COLAMD"]
            return {"seconds": seconds, "peak": 1e9} if seconds < limit else {"over": limit, "decided_by": "clock"}

        monkeypatch.setattr(command, "_run_job", job)
        monkeypatch.setattr(sys, "argv", ["bench", "--output", str(tmp_path), *arguments])
        return command.main(), jobs

    monkeypatch.setattr(command.report, "plot", lambda records, path: None)
    return run


def last_cells(folder):
    rows = [line.split("|") for line in (folder / "scaling.md").read_text("utf-8").splitlines()[2:]]
    return {cells[1].strip(" `"): (cells[-3].strip(), cells[-2].strip()) for cells in rows}


@pytest.mark.parametrize(
    ("factorisation", "ordering"), [((1, 2), "MMD_AT_PLUS_A"), ((2, 1), "COLAMD"), ((900, 40), "COLAMD")]
)
def test_pymor_gets_the_faster_ordering(bench, tmp_path, factorisation, ordering):
    _, jobs = bench("--only", "heat(316)", factorisation=factorisation)
    assert jobs[-1] == ("pymor", ordering)
    assert last_cells(tmp_path) == {"heat(316)": ("30", "15")}


def test_each_way_of_being_over_the_limit_is_told_apart(bench, tmp_path):
    bench("--only", "heat(316)", pymor=700)
    _, jobs = bench("--only", "heat(60,3)", "--only", "heat(100,3)", factorisation=(51, 80))
    assert [name for name, _ in jobs] == ["make", "qlbig", "factorise", "factorise", "make", "qlbig"]
    bench("--only", "heat(30,3)")
    assert last_cells(tmp_path) == {
        "heat(316)": ("over ten minutes", "over 300"),
        "heat(30,3)": ("30", "15"),
        "heat(60,3)": ("over ten minutes†", ""),
        "heat(100,3)": ("over ten minutes‡", ""),
    }


def test_a_shorter_limit_decides_nothing_about_a_longer_one(bench, tmp_path):
    bench("--only", "heat(316)", "--patience", "20")
    bench("--only", "heat(1000)")
    assert last_cells(tmp_path) == {"heat(316)": ("over 20", "over 10"), "heat(1000)": ("30", "15")}


def test_pieces_are_merged_in_order_and_drawn_again_without_measuring(bench, tmp_path, capsys):
    for name, seconds in [("heat(1000)", 8), ("heat(316)", 1), ("heat(316)", 6)]:
        bench("--only", name, pymor=seconds)
    (tmp_path / "scaling.md").unlink()
    capsys.readouterr()
    assert bench("--redraw") == (0, [])
    assert list(last_cells(tmp_path).items()) == [("heat(316)", ("6", "3")), ("heat(1000)", ("8", "4"))]
    assert "At worst qlbig is 3 times as fast as pyMOR, on `heat(316)`" in capsys.readouterr().out


def test_rows_of_another_tolerance_are_neither_mixed_nor_lost(bench, tmp_path):
    bench("--only", "heat(316)")
    with pytest.raises(SystemExit, match="differ in rtol"):
        bench("--only", "heat(1000)", "--rtol", "1e-6")
    assert [row["name"] for row in json.loads((tmp_path / "scaling.json").read_text())["cases"]] == ["heat(316)"]


def test_a_wrong_answer_fails_the_run(bench, tmp_path):
    status, _ = bench("--only", "heat(316)", residual=2e-8)
    assert status == 1
    assert "FAILED" in (tmp_path / "scaling.md").read_text("utf-8")


def test_a_comparison_knows_its_cases_by_name():
    assert {case.name for case in command.against.CASES} <= {case.name for case in FULL}


def test_short_runs_take_turns_and_give_their_medians():
    order, times = [], {"qlbig": iter([0.9, 0.1] * 4), "pymor": iter([0.2] * 5 + [0.8] * 3)}

    def job(name):
        return lambda: order.append(name) or {"seconds": next(times[name])}

    first = {"qlbig": {"seconds": 0.5}, "pymor": {"seconds": 0.7}, "scipy": {"seconds": 21.0}}
    record = command._with_medians(first, {name: job(name) for name in first})
    assert order == ["qlbig", "pymor"] * 8
    assert [record[name]["seconds"] for name in first] == [0.5, 0.2, 21.0]
