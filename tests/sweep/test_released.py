"""`version-0.1.0` holds what that release wrote: a sweep with one of two cases solved, and a Slurm job of both."""

import json
import shutil
from pathlib import Path

import pytest

import qlbig
from qlbig.cli import main

RELEASED = Path(__file__).with_name("version-0.1.0")


@pytest.fixture(autouse=True)
def released(folder):
    shutil.copytree(RELEASED, folder, dirs_exist_ok=True)


def test_a_released_folder_is_read_and_completed(capsys, table, heat_sigma):
    assert main(["sweep", "grid.toml", "-o", "out", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["skipped"] == 1
    assert table()[0].items() >= table(RELEASED / "out/table.csv")[0].items()
    assert [qlbig.load(Path("out", row["result"])).sigma for row in table()] == [heat_sigma(4, 1), heat_sigma(4, 2)]


def test_a_released_job_still_runs(heat_sigma):
    submitit = pytest.importorskip("submitit")
    assert b"qlbig.batch.slurm" in Path("job.pkl").read_bytes()
    submitit.helpers.DelayedSubmission.load("job.pkl").result()
    assert sorted(qlbig.load(path).sigma for path in Path("out").glob("*.h5")) == [heat_sigma(4, 2), heat_sigma(4, 1)]
