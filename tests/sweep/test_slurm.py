"""The tests with the fixture `slurm` need the private cluster of scripts/slurm-run.sh; they never use another."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import qlbig
from qlbig.cli import main
from qlbig.sweep.folder import Folder
from qlbig.sweep.slurm import Allocation, Queue

EXAMPLES = Path(__file__).parents[2] / "examples"
PROBLEM = '[equation]\ngallery = { name = "heat", points = 21 }\n'


@pytest.fixture
def slurm():
    pytest.importorskip("submitit")
    if not os.environ.get("QLBIG_TEST_SLURM"):
        pytest.skip("no test Slurm is running; start the tests through scripts/slurm-run.sh")


def run(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "\n".join(
            [run("scontrol", "show", "job"), *(log.read_text() for log in Path().rglob("*.out"))]
        )
        time.sleep(0.02)


def release_when_requeued(job):
    """Slurm holds a requeued job back for a while. One that restarts within the same second can fail to launch."""
    wait_for(lambda: run("squeue", "--noheader", "--format=%T", f"--jobs={job}") == "PENDING")
    run("scontrol", "update", f"JobId={job}", "StartTime=now+3")


@pytest.mark.parametrize(
    "setting",
    ["comment=a\ntouch x", "comment=a\rb", "comment=a\\", "a b=1", "$(x)=1", "wrap=x", "arr=1-9", "ntasks=2", ""],
)
def test_a_setting_that_would_not_stay_text_is_refused(setting):
    with pytest.raises(qlbig.InputError, match="--sbatch"):
        Allocation(10, 1, [setting]).parameters()


@pytest.mark.parametrize("name", ["a\nb", "%j", "a\\b"])
def test_a_folder_that_slurm_would_misread_is_refused(name):
    with pytest.raises(qlbig.InputError, match="output folder"):
        Queue(Folder(Path(name)), Allocation(10, 1))


def test_a_missing_slurm_is_named(monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    assert main(["sweep", "heat.toml", "--vary", "seed=1", "--slurm"]) == 2
    assert "--slurm needs" in capsys.readouterr().err


def test_an_array_job_solves_the_grid_and_text_stays_text(slurm, heat_sigma, table, folder):
    out, comment = "it's $(touch hit) `touch hit`; #", 'a\'b "c" $(touch hit) #d'
    shutil.copy(EXAMPLES / "sweep.toml", ".")
    vary = ["--vary", "gallery.points=21,25", "--vary", "C.scale=1,2", "--vary", "f=trace(X),trace(Y)"]
    command = ["sweep", "sweep.toml", "-o", out, *vary, "--slurm", "--cpus", "2", "--sbatch", f"comment={comment}"]
    assert main([*command, "--no-wait"]) == 75
    assert run("squeue", "--noheader", "--array", "--format=%k").splitlines() == [comment] * 2
    assert main(command) == 1
    for row in table(Path(out, "table.csv")):
        if row["f"] == "trace(Y)":
            assert row["status"] == "input_error"
        else:
            assert float(row["sigma"]) == heat_sigma(int(row["gallery.points"]), float(row["C.scale"]))
    records = [json.loads(path.read_text()) for path in Path(out).glob("*.json")]
    assert [record["threads"] for record in records if "result" in record] == [min(2, os.cpu_count())] * 4
    assert not list(folder.rglob("hit"))


def test_a_refusal_by_sbatch_is_passed_on(slurm, capsys):
    assert main(["sweep", "heat.toml", "--vary", "seed=1", "--slurm", "--sbatch", "partition=none"]) == 2
    assert "partition" in capsys.readouterr().err


def test_an_element_requeues_from_its_checkpoint(slurm, heat_sigma, table, held):
    Path("grid.toml").write_text(PROBLEM)
    command = ["sweep", "grid.toml", "-o", "out", "--vary", "C.scale=1,2", "--slurm"]
    assert main([*command, "--no-wait"]) == 75
    job = run("squeue", "--noheader", "--format=%i")
    wait_for(held.exists)
    run("scancel", "--signal=USR2", job)  # the notice of the time limit
    release_when_requeued(job)
    assert main(command) == 0
    assert "Restarts=1" in run("scontrol", "show", "job", job)
    assert [float(row["sigma"]) for row in table()] == [heat_sigma(21, scale) for scale in (1, 2)]
    assert qlbig.load(Path("out", table()[0]["result"])).history[0].dimension > 3
    assert {json.loads(path.read_text())["threads"] for path in Path("out").glob("*.json")} == {1}


def test_the_example_script_requeues_and_finishes(slurm, heat_sigma, held, monkeypatch):
    Path("my problem.toml").write_text(PROBLEM)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    job = run(
        "sbatch", "--parsable", "--mem=0", "--cpus-per-task=1", EXAMPLES / "solve.sbatch", "my problem.toml", "x.h5"
    )
    wait_for(held.exists)
    run("scancel", "--signal=USR1", job)
    release_when_requeued(job)
    wait_for(lambda: "JobState=COMPLETED" in run("scontrol", "show", "job", job))
    result = qlbig.load("x.h5")
    assert result.sigma == heat_sigma(21) and result.history[0].dimension > 3
    assert not Path("x.h5.checkpoint").exists()


@pytest.mark.parametrize("inside", [False, True])
def test_what_sbatch_is_given(folder, monkeypatch, inside):
    pytest.importorskip("submitit")
    for name in ("sbatch", "srun", "squeue"):
        record = 'env >environment; cp "$1" script; echo Submitted batch job 7' * (name == "sbatch")
        Path(name).write_text(f"#!/bin/sh\n{record}\n")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    users, jobs = {"SLURM_CONF", "SBATCH_ACCOUNT"}, {"SLURM_MEM_PER_CPU", "SLURM_CPU_BIND", "PMI_RANK"}
    names = users | jobs | {"SBATCH_JOB_NAME"} | ({"SLURM_JOB_ID"} if inside else set())
    for name in names:
        monkeypatch.setenv(name, "0")
    before = dict(os.environ)
    assert main(["sweep", "heat.toml", "--vary", "seed=1", "--slurm", "--no-wait", "--sbatch", "ntasks=1"]) == 75
    passed = {line.partition("=")[0] for line in Path("environment").read_text().splitlines()}
    assert passed & names == (users if inside else users | jobs) and os.environ == before
    assert "#SBATCH --ntasks=1\n" in Path("script").read_text()


def test_a_sweep_from_inside_a_job_of_two_tasks(slurm, heat_sigma, table):
    Path("grid.toml").write_text(PROBLEM)
    command = ["sweep", "grid.toml", "-o", "out", "--vary", "C.scale=2", "--slurm"]
    inner = shlex.join([sys.executable, "-m", "qlbig", *command, "--cpus", "2", "--no-wait"])
    assert subprocess.run(["sbatch", "--wait", "--ntasks=2", "--wrap", inner]).returncode == 75
    assert main(command) == 0 and float(table()[0]["sigma"]) == heat_sigma(21, 2)
    assert [json.loads(path.read_text())["threads"] for path in Path("out").glob("*.json")] == [min(2, os.cpu_count())]
    assert len(list(Path("out/slurm").glob("*_result.pkl"))) == 1


# One job, which squeue shows as the real one does: not through a filter, and not unless asked for its cluster and for
# hidden partitions.
SQUEUE = """#!/bin/sh
cluster=${SLURM_CLUSTERS:-local}
for word; do
    case $word in --clusters=*) cluster=${word#*=};; --all) all=1;; esac
done
[ $cluster = local ] || echo "CLUSTER: $cluster"
if [ -e job-on-$cluster ] && [ -n "$all" ] && [ -z "$SQUEUE_STATES$SQUEUE_PARTITION$SQUEUE_ACCOUNT" ]; then echo 7; fi
"""
SBATCH = """#!/bin/sh
cluster=${SBATCH_CLUSTERS:-${SLURM_CLUSTERS:-$(sed -n 's/^#SBATCH --clusters=//p' "$1")}}
echo 7 >>job-on-${cluster:-local}
echo Submitted batch job 7${cluster:+ on cluster $cluster}
"""


@pytest.mark.parametrize(
    ("variable", "flags"),
    [
        (name, [])
        for name in ("SQUEUE_STATES", "SQUEUE_PARTITION", "SQUEUE_ACCOUNT", "SLURM_CLUSTERS", "SBATCH_CLUSTERS")
    ]
    + [("UNRELATED", ["--sbatch", "clusters=far"])],
)
def test_a_rerun_finds_its_jobs(variable, flags, folder, monkeypatch):
    pytest.importorskip("submitit")
    for name, script in {"sbatch": SBATCH, "squeue": SQUEUE, "srun": "#!/bin/sh\n"}.items():
        Path(name).write_text(script)
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    monkeypatch.setenv(variable, "far")
    command = ["sweep", "heat.toml", "--vary", "seed=1", "--slurm", "--no-wait"]
    assert main([*command, *flags]) == main([*command, *flags]) == 75
    monkeypatch.delenv(variable)
    assert main(command) == 75
    [job] = folder.glob("job-on-*")
    assert job.read_text() == "7\n"
    job.unlink()
    assert main([*command, *flags]) == 75
    assert len(list(folder.glob("job-on-*"))) == 1
