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
from qlbig.runtime.memory import cgroup_limit
from qlbig.runtime.rows import Rows

SCRIPT = """
import json, sys, warnings
import psutil, qlbig
from qlbig.runtime.memory import peak_resident
warnings.simplefilter("ignore")
qlbig.solve(qlbig.gallery.heat(70), linear_solver="amg")  # loads the kernels, whose share has a test of its own
equation = qlbig.gallery.heat(250)
limit = psutil.Process().memory_info().rss + int(sys.argv[1]) * 10**6
result = qlbig.solve(equation, max_memory=limit, linear_solver=sys.argv[2])
peak = peak_resident()
true = qlbig.residual(equation, result.X).norm() / equation.D.norm()
print(json.dumps({"status": result.status.value, "share": peak / limit, "residual": true, "message": result.message}))
"""


def run_with(megabytes, linear_solver="auto"):
    command = [sys.executable, "-c", SCRIPT, str(megabytes), linear_solver]
    return json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def test_tight_limit_is_kept_and_still_converges(two_threads):
    outcome = run_with(175)
    assert outcome["status"] == "converged"
    assert outcome["share"] <= 1
    assert outcome["residual"] <= 1e-8


def test_restarts_keep_within_the_limit(two_threads):
    outcome = run_with(135)
    assert outcome["share"] <= 1
    assert outcome["residual"] <= 1e-4


def test_impossible_limit_stops_with_its_name():
    outcome = run_with(60, "superlu")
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


@pytest.mark.parametrize(
    ("line", "folder", "file"),
    [("0::/slurm/job", "slurm", "memory.max"), ("5:cpu,memory:/slurm/job", "memory/slurm", "memory.limit_in_bytes")],
)
def test_cgroup_limit_of_an_ancestor(tmp_path, line, folder, file):
    (tmp_path / folder / "job").mkdir(parents=True)
    (tmp_path / folder / file).write_text("1000000\n")
    (tmp_path / folder / "job" / file).write_text("max\n")
    (tmp_path / "membership").write_text(f"1:pids:/other\n{line}\n")
    assert cgroup_limit(tmp_path, tmp_path / "membership") == 1_000_000


@pytest.mark.parametrize(("job", "room"), [(None, 2), (64, 2), (16, 1)])
def test_ranks_share_the_free_memory_and_count_their_own_once(monkeypatch, job, room):
    """Four ranks hold 3 GiB each, and 8 GiB are free."""
    monkeypatch.setattr(memory, "resident", lambda: 3 * 2**30)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(available=8 * 2**30))
    monkeypatch.setattr(memory, "cgroup_limit", lambda: job and job * 2**30)
    rows = Rows(1)
    rows.neighbours = 4
    assert memory.Budget.now(None).among(rows).room == room * 2**30
