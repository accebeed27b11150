import pytest

from qlbig.runtime import threads
from qlbig.runtime.limits import cgroup_cores, cgroup_memory


def control_group(root, line, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")
    (root / "membership").write_text(f"1:pids:/other\n{line}\n")
    return root, root / "membership"


@pytest.mark.parametrize(
    ("line", "files", "limit"),
    [
        ("0::/slurm/job", {"slurm/memory.max": "1000000", "slurm/job/memory.max": "max"}, 1_000_000),
        ("0::/slurm/job", {"slurm/memory.max": "1000000", "slurm/job/memory.high": "700000"}, 700_000),
        ("5:cpu,memory:/slurm/job", {"memory/slurm/memory.limit_in_bytes": "1000000"}, 1_000_000),
        ("0::/", {"memory.max": "max", "memory.high": "max"}, None),
    ],
)
def test_the_tightest_memory_limit_of_a_group_and_its_ancestors(tmp_path, line, files, limit):
    assert cgroup_memory(*control_group(tmp_path, line, files)) == limit


@pytest.mark.parametrize(
    ("line", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000"}, 1),
        ("4:cpu,cpuacct:/docker", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("4:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
    ],
)
def test_a_quota_of_processor_time_counts_as_cores(tmp_path, line, files, cores):
    assert cgroup_cores(*control_group(tmp_path, line, files)) == cores


def test_threads_keep_to_the_quota(monkeypatch, two_threads):
    monkeypatch.setattr(threads, "_quota", lambda: [1])
    assert threads.allowed_threads() == 1
