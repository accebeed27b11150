"""`max_memory` is a promise about a whole process, so these tests start one."""

import json
import subprocess
import sys
from types import SimpleNamespace

import pytest

import qlbig
from qlbig import Status
from qlbig.options import parse_bytes
from qlbig.runtime import memory
from qlbig.runtime.rows import Rows

SCRIPT = """
import json, sys, warnings
import psutil, qlbig
from qlbig.runtime.memory import peak_resident, return_freed_memory
warnings.simplefilter("ignore")
if sys.argv[3] == "True":
    qlbig.solve(qlbig.gallery.heat(220), rtol=1e-2)  # loads the kernels, whose share has a test of its own
equation = qlbig.gallery.heat(250)
return_freed_memory()
limit = psutil.Process().memory_info().rss + int(sys.argv[1]) * 10**6
result = qlbig.solve(equation, max_memory=limit, linear_solver=sys.argv[2], method=sys.argv[4])
peak = peak_resident()
true = qlbig.residual(equation, result.X).norm() / equation.D.norm()
print(json.dumps({"status": result.status.value, "share": peak / limit, "residual": true, "message": result.message}))
"""


def run_with(megabytes, linear_solver="auto", warm=True, method="auto"):
    command = [sys.executable, "-c", SCRIPT, str(megabytes), linear_solver, str(warm), method]
    return json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def test_tight_limit_is_kept_and_still_converges(two_threads):
    outcome = run_with(175)
    assert outcome["status"] == "converged"
    assert outcome["share"] <= 1
    assert outcome["residual"] <= 1e-8


def test_adi_gives_up_factorisations_to_keep_the_limit(two_threads):
    outcome = run_with(260, "superlu", method="adi")
    assert outcome["status"] == "converged"
    assert outcome["share"] <= 1
    assert outcome["residual"] <= 1e-8


def test_restarts_keep_within_the_limit(two_threads):
    outcome = run_with(135)
    assert outcome["share"] <= 1
    assert outcome["residual"] <= 1e-4


def test_a_first_run_keeps_the_limit_while_it_compiles(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    outcome = run_with(320, "amg", warm=False)
    assert outcome["status"] == "converged"
    assert outcome["share"] <= 1


def test_impossible_limit_stops_with_its_name():
    outcome = run_with(60, "superlu", warm=False)
    assert outcome["status"] == "memory_limit"
    assert outcome["share"] <= 1
    assert "max_memory" in outcome["message"]


@pytest.mark.parametrize("points", [5, 30])
def test_limit_below_the_interpreter(points):
    with pytest.warns(qlbig.ConvergenceWarning, match="max_memory of 1 MB"):
        result = qlbig.solve(qlbig.gallery.heat(points), max_memory="1MB")
    assert (result.status, result.residual) == (Status.MEMORY_LIMIT, pytest.approx(1))


def test_units():
    assert [parse_bytes(text) for text in ("2GB", "2 GiB", "1.5mb", 77)] == [2 * 10**9, 2**31, 1_500_000, 77]


@pytest.mark.parametrize(("job", "room"), [(None, 2), (64, 2), (16, 1)])
def test_ranks_share_the_free_memory_and_count_their_own_once(monkeypatch, job, room):
    """Four ranks hold 3 GiB each, and 8 GiB are free."""
    monkeypatch.setattr(memory, "resident", lambda: 3 * 2**30)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(available=8 * 2**30))
    monkeypatch.setattr(memory, "cgroup_memory", lambda: job and job * 2**30)
    rows = Rows(1)
    rows.neighbours = 4
    assert memory.Budget.now(None).among(rows).room == room * 2**30
