"""Running a command in a fresh process, and recording its time and memory."""

from __future__ import annotations

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from memory_profiler import memory_usage

SAMPLE_SECONDS = 0.1


@dataclass(frozen=True)
class Measured:
    """
    Attributes:
        output: The JSON that the command printed last, or `None`.
        peak: `ru_maxrss`, in bytes.
        trace: (seconds, resident bytes), from memory_profiler.
        status: The exit status, or minus the signal that ended it.
    """

    output: Any
    errors: str
    seconds: float
    peak: int
    trace: list[tuple[float, int]]
    status: int


def measure(arguments: Sequence[object]) -> Measured:
    """Run `python -m` with these arguments."""
    trace: list[tuple[float, int]] = []
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], stdout=output, stderr=errors)
        ended = threading.Event()
        sampler = threading.Thread(target=_sample, args=(process.pid, started, ended, trace))
        sampler.start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - started
            process.returncode = os.waitstatus_to_exitcode(status)
        finally:
            ended.set()
            sampler.join()
        output.seek(0)
        errors.seek(0)
        lines = output.read().splitlines()
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        message = errors.read().strip() or f"exit status {process.returncode}"
        return Measured(json.loads(lines[-1]) if lines else None, message, seconds, peak, trace, process.returncode)


def unpack(commit: str, folder: Path) -> None:
    """Put a commit's package into the folder. Where git or the commit is missing, the jobs that need it say so."""
    with suppress(OSError, subprocess.CalledProcessError):
        command = ["git", "-C", Path(__file__).parents[1], "archive", commit, "qlbig"]
        with tarfile.open(
            fileobj=io.BytesIO(subprocess.run(command, capture_output=True, check=True).stdout)
        ) as archive:
            archive.extractall(folder, filter="data")


def _sample(pid: int, started: float, ended: threading.Event, trace: list[tuple[float, int]]) -> None:
    while not ended.wait(SAMPLE_SECONDS):
        with suppress(psutil.Error, TypeError):
            mebibytes = memory_usage(pid, interval=1e-4, max_iterations=1)[0]
            if mebibytes > 0:
                trace.append((round(time.perf_counter() - started, 2), int(mebibytes * 2**20)))
