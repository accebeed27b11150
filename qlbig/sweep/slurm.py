"""Running tasks as a Slurm array job, through submitit."""

from __future__ import annotations

import dataclasses
import getpass
import hashlib
import os
import re
import shlex
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from qlbig.errors import InputError
from qlbig.runtime import threads
from qlbig.runtime.signals import REQUEUE_SIGNALS, Listener, listening
from qlbig.sweep.folder import Folder
from qlbig.sweep.local import run_tasks
from qlbig.sweep.task import Task

# Slurm's default MaxArraySize; more tasks than this share array elements.
MAX_ARRAY = 1000
# A job that has met its time limit this often is more likely stuck in one step than making progress.
MAX_REQUEUES = 20
# The notice that a job gets before its time limit, to end a step and save; at most a third of the limit.
NOTICE_SECONDS = 120
# The controller is asked at first every second, then ever less often, up to this interval.
LONGEST_POLL_SECONDS = 30
# A busy controller misses a question now and then.
MAX_FAILED_POLLS = 5
# The sweep sets these itself, and another value would break it.
RESERVED = ("array", "signal", "output", "error", "job-name", "wrap", "nodes", "ntasks", "time", "cpus-per-task")
# In sbatch's environment these would win over the script's settings of the same.
OVERRIDING = re.compile("SBATCH_(ARRAY_INX|SIGNAL|OUTPUT|ERROR|JOB_NAME|TIMELIMIT)$")
# These describe the job that the command runs in. submitit's `clean_env` would also hide the ones that say where and
# how to submit, such as SLURM_CONF and SBATCH_ACCOUNT.
INHERITED = re.compile("SLURM_(?!(CONF|CONF_SERVER|CLUSTERS|JWT)$)|SLURMD_|SRUN_|SUBMITIT_|PMIX?_")
# In squeue's environment these would hide jobs of the sweep, or show those that have ended.
FILTERS = re.compile("SQUEUE_|SLURM_CLUSTERS$")


@dataclass(frozen=True)
class Allocation:
    """What each element of the array asks for.

    Attributes:
        settings: Further options of sbatch, each as "name=value" or "name".
    """

    minutes: int
    cpus: int
    settings: Sequence[str] = ()

    @property
    def clusters(self) -> str:
        """Where sbatch will send the jobs; empty for the local cluster. Its environment wins over its script."""
        settings = [setting.removeprefix("--").partition("=") for setting in self.settings]
        named = [value for name, _, value in settings if name in ("cluster", "clusters")]
        return os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS") or "".join(named[-1:])

    def parameters(self) -> dict[str, object]:
        """For submitit, which quotes the values."""
        more: dict[str, object] = {}
        for setting in self.settings:
            name, equals, value = setting.removeprefix("--").partition("=")
            if not re.fullmatch(r"[a-z][a-z-]*", name):
                raise InputError(f"--sbatch takes an option of sbatch, such as partition=short, not {setting!r}")
            if name in ("nodes", "ntasks") and value == "1":
                continue
            # sbatch accepts abbreviations.
            if taken := [each for each in RESERVED if each.startswith(name)]:
                raise InputError(
                    f"--sbatch cannot set {taken[0]}, which the sweep sets: each job is one task on one node, "
                    "with --minutes and --cpus"
                )
            more[name] = _one_line(value, f"--sbatch {name}", "\\") if equals else True
        return {
            "time": self.minutes,
            "cpus_per_task": self.cpus,
            "srun_args": ["--ntasks=1", f"--cpus-per-task={self.cpus}"],  # since Slurm 22.05 srun needs the cores
            "signal_delay_s": min(NOTICE_SECONDS, 20 * self.minutes),
            "stderr_to_stdout": True,
            "additional_parameters": {"ntasks": 1} | ({} if "no-requeue" in more else {"requeue": True}) | more,
        }


class Element:
    """What one element of the array runs."""

    def __call__(self, text: str) -> None:
        task = Task.from_json(text)
        cores = int(os.environ.get("SLURM_CPUS_PER_TASK") or threads.allowed_threads())
        # submitit's own handler would requeue at once, in the middle of a step, so it gets the signal afterwards.
        with listening(REQUEUE_SIGNALS) as listener:
            run_tasks([task], 1, cores, listener, lambda case: print(case.name, task.folder.record(case)["status"]))
        if listener.received in REQUEUE_SIGNALS and not all(map(task.folder.is_finished, task.cases)):
            signal.raise_signal(listener.received)

    def checkpoint(self, text: str) -> object:
        """submitit's question what to run after a requeue: the same, as the state is in the folder."""
        return _submitit().helpers.DelayedSubmission(self, text)


class Queue:
    """The jobs of one output folder. Their name tells them, so that a later command finds them again."""

    def __init__(self, folder: Folder, allocation: Allocation) -> None:
        self.logs = Path(_one_line(str(folder.path.resolve()), "on Slurm, the output folder's path", "%\\")) / "slurm"
        self.name = "qlbig-" + hashlib.sha256(os.fsencode(self.logs)).hexdigest()[:10]
        self._parameters = allocation.parameters()
        self._target = allocation.clusters
        # A later command may have other settings, so the folder notes where the last jobs were sent.
        self._sent_to = self.logs / "clusters.txt"
        _submitit()
        if missing := [command for command in ("sbatch", "srun", "squeue") if not shutil.which(command)]:
            raise InputError(f"--slurm needs Slurm's commands, but there is no {missing[0]} on the PATH")

    def submit(self, tasks: Sequence[Task], at_once: int | None) -> str:
        """The job's number."""
        submitit = _submitit()
        elements = [
            dataclasses.replace(task, cases=[case for each in tasks[first::MAX_ARRAY] for case in each.cases])
            for first, task in enumerate(tasks[:MAX_ARRAY])
        ]
        try:
            executor = submitit.SlurmExecutor(self.logs, max_num_timeout=MAX_REQUEUES)
            executor.update_parameters(job_name=self.name, array_parallelism=at_once or MAX_ARRAY, **self._parameters)
            with _own_environment():
                jobs = executor.map_array(Element(), [element.to_json() for element in elements])
            self._sent_to.write_text(self._target, encoding="utf-8")
        except (OSError, submitit.core.utils.FailedJobError, submitit.core.utils.FailedSubmissionError) as error:
            raise InputError(f"the sweep could not be submitted: {str(error).strip()}") from None
        return str(jobs[0].job_id).partition("_")[0]

    def is_busy(self) -> bool:
        return any(map(self._is_busy_on, self._clusters()))

    @property
    def cancel_command(self) -> str:
        return shlex.join(["scancel", *_cluster_option(self._clusters()[-1]), "--name", self.name])

    def _clusters(self) -> list[str]:
        """Those that may hold jobs of the sweep: where new ones would go, and where the last ones went."""
        try:
            last = self._sent_to.read_text(encoding="utf-8", errors="replace").strip()
        except OSError:
            last = self._target
        return list(dict.fromkeys([self._target, last]))

    def _is_busy_on(self, clusters: str) -> bool:
        command = ["squeue", "--all", "--noheader", "--format=%i", f"--name={self.name}", f"--user={getpass.getuser()}"]
        command += _cluster_option(clusters)
        plain = {name: value for name, value in os.environ.items() if not FILTERS.match(name)}
        answer = subprocess.run(command, env=plain, capture_output=True, text=True, errors="replace", check=False)
        if answer.returncode:
            raise InputError(f"cannot ask Slurm for the sweep's jobs: {answer.stderr.strip()}")
        # Even with --noheader, a line names each cluster.
        return any(not line.startswith("CLUSTER:") for line in answer.stdout.split("\n") if line.strip())

    def wait(self, listener: Listener, meanwhile: Callable[[], None]) -> None:
        """Until the queue holds none of the jobs. A signal raises `Stopped` and leaves them running."""
        pause, failures = 1.0, 0
        while True:
            try:
                with listener.stopping(at_once=True):
                    if not self.is_busy():
                        return
                failures = 0
            except InputError:
                if (failures := failures + 1) >= MAX_FAILED_POLLS:
                    raise
            meanwhile()
            with listener.stopping(at_once=True):
                time.sleep(pause)
            pause = min(1.1 * pause, LONGEST_POLL_SECONDS)


@contextmanager
def _own_environment() -> Iterator[None]:
    """A new job must not inherit the memory, cores and ranks of the job from which it is submitted."""
    inside = "SLURM_JOB_ID" in os.environ
    names = [name for name in os.environ if OVERRIDING.match(name) or (inside and INHERITED.match(name))]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _cluster_option(clusters: str) -> list[str]:
    return [f"--clusters={clusters}"] if clusters else []


def _one_line(text: str, what: str, special: str) -> str:
    """No quoting keeps a line break inside an #SBATCH comment, or stops Slurm from expanding its own escapes."""
    for character in text:
        if character in special or not character.isprintable():
            raise InputError(f"{what} cannot hold {character!r}, but is {text!r}")
    return text


def _submitit() -> ModuleType:
    try:
        import submitit
    except ImportError:
        raise InputError("--slurm needs submitit; install qlbig with its extra 'slurm'") from None
    return submitit
