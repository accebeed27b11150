"""Running tasks in processes of this machine, so that a case that crashes takes only itself down."""

from __future__ import annotations

import dataclasses
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import IO, Any

from qlbig.errors import InputError
from qlbig.runtime.signals import REQUEUE_SIGNALS, STOP_SIGNALS, Listener
from qlbig.sweep.grid import Case
from qlbig.sweep.task import Task

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
# How soon a signal is passed on to the workers.
POLL_SECONDS = 0.05


def run_tasks(tasks: Sequence[Task], jobs: int, cores: int, listener: Listener, ended: Callable[[Case], None]) -> None:
    """At most `jobs` at a time, which share the cores. After a signal it returns once the workers have saved."""
    jobs = max(1, min(jobs, len(tasks)))
    workers = _Workers(max(1, cores // jobs), ended)
    with ThreadPoolExecutor(jobs) as executor:
        try:
            futures = [executor.submit(workers.see_through, task) for task in tasks]
            while not listener.received and wait(futures, POLL_SECONDS).not_done:
                pass
        finally:
            workers.stop()
    for future in futures:
        future.result()


class _Workers:
    def __init__(self, threads: int, ended: Callable[[Case], None]) -> None:
        # The path makes a worker import what this process did, and nothing from the folder that it happens to be in.
        search = {"PYTHONPATH": os.pathsep.join(sys.path)}
        self._environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads)) | search
        self._ended = ended
        self._lock = threading.Lock()
        self._inputs: set[IO[bytes]] = set()
        self._stopping = False

    def see_through(self, task: Task) -> None:
        """After a crash, a new process takes the cases that remain."""
        left = list(task.cases)
        while left and not self._stopping:
            code = self._run(dataclasses.replace(task, cases=list(left)), left)
            if not code or not left or -code in (*STOP_SIGNALS, *REQUEUE_SIGNALS):
                return
            case = left.pop(0)
            cause = f"was killed by signal {-code}, perhaps for lack of memory" if code < 0 else f"exited with {code}"
            if not task.folder.is_finished(case):
                with suppress(InputError):  # a full disk; the case then stays unfinished
                    task.folder.keep_failure(case, "crashed", f"its process {cause}")
            self._tell(case)

    def stop(self) -> None:
        with self._lock:
            self._stopping = True
            for stream in self._inputs:
                with suppress(OSError):
                    stream.close()

    def _run(self, task: Task, left: list[Case]) -> int:
        """The process's exit status. Cases leave `left` as they end."""
        command = [sys.executable, "-P", "-m", "qlbig.sweep.worker"]
        process: Any = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=self._environment)
        with suppress(BrokenPipeError), process:
            process.stdin.write(task.to_json().encode() + b"\n")
            process.stdin.flush()
            with self._lock:
                self._inputs.add(process.stdin)
                if self._stopping:
                    process.stdin.close()
            for line in process.stdout:
                if left and line.strip() == left[0].name.encode():
                    self._tell(left.pop(0))
            with self._lock:
                self._inputs.discard(process.stdin)
        return int(process.wait())

    def _tell(self, case: Case) -> None:
        with self._lock:
            self._ended(case)
