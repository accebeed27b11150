"""What a container, a batch system or `ulimit` allows this process."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cgroup_memory(root: Path = CGROUPS, membership: Path = MEMBERSHIP) -> int | None:
    """The tightest limit, in bytes. Beyond `memory.high` a process is not killed, but nearly stopped."""
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    readings = [text_of(folder / name).strip() for folder in _groups("memory", root, membership) for name in names]
    return min((int(reading) for reading in readings if reading.isdecimal()), default=None)


def cgroup_cores(root: Path = CGROUPS, membership: Path = MEMBERSHIP) -> int | None:
    """The tightest quota of processor time, as from `docker --cpus`, rounded up to whole cores."""
    cores = []
    for folder in _groups("cpu", root, membership):
        first_version = f"{text_of(folder / 'cpu.cfs_quota_us')} {text_of(folder / 'cpu.cfs_period_us')}"
        words = text_of(folder / "cpu.max").split() or first_version.split()
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            cores.append(math.ceil(int(words[0]) / int(words[1])))
    return min(cores, default=None)


def address_space_left() -> float:
    """The bytes that may still be reserved under `ulimit -v` or `-d`, whether or not they are ever used."""
    if sys.platform != "linux":
        return math.inf
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    limits = [limit for limit in limits if limit != resource.RLIM_INFINITY]
    return min(limits) - psutil.Process().memory_info().vms if limits else math.inf


def text_of(path: Path) -> str:
    """Nothing if it cannot be read."""
    try:
        return path.read_text()
    except OSError:
        return ""


def _groups(controller: str, root: Path, membership: Path) -> Iterator[Path]:
    """The folders of this process's control group and of its ancestors, in version 1 or 2."""
    for line in text_of(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount, relative = root / controller if controllers else root, Path(group.lstrip("/"))
            yield from (mount / folder for folder in (relative, *relative.parents))
