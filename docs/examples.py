"""Runs the examples of the README and the manual. `python docs/examples.py` renews the pictures that they draw.

`python` blocks share one namespace a page, and `sh` blocks stop at the first command that fails. A `toml` block is
parsed, and written to the file that its title names. A `bash` block is for commands that cannot run in a test.
"""

from __future__ import annotations

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
import tomllib
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

from qlbig import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)([^\n]*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
# Formulas, output, and another program's language.
NOT_RUN = {"text", "json", "matlab"}
# These install something, need a cluster, or are the project's own tests and benchmarks.
CANNOT_RUN = re.compile(r"\b(pip|conda|make|mpiexec|sbatch)\s|--slurm\b|-m bench\b")
# A qlbig command that needs nothing of a shell.
PLAIN_COMMAND = re.compile(r"qlbig [\w .,=/+-]*")
SHELL_SECONDS = 300


class ExampleError(Exception):
    """A command has failed, or a block would not be run."""


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A new working folder with a copy of data/."""
    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "data", "data")
        try:
            yield Path(folder)
        finally:
            plt.close("all")


def run_page(page: Path) -> None:
    """Runs in the working folder. A traceback points at the page's own line."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    if re.search("```|~~~", FENCE.sub("", text)):
        raise ExampleError(f"{page} has a block that is not fenced by two lines of three backticks")
    for block in FENCE.finditer(text):
        language, code = block[2], textwrap.dedent(block[4])
        line = text.count("\n", 0, block.start(4))
        if language == "python":
            exec(compile("\n" * line + code, str(page), "exec"), namespace)
        elif language == "sh":
            if status := _exit_status(code):
                raise ExampleError(f"{page}:{line} ended with status {status}:\n{code}")
        elif language == "toml":
            tomllib.loads(code)
            if title := re.search(r'title="([^"]+)"', block[3]):
                Path(title[1]).parent.mkdir(parents=True, exist_ok=True)
                Path(title[1]).write_text(code, encoding="utf-8")
        elif language == "bash":
            if not all(map(CANNOT_RUN.search, code.replace("\\\n", "").splitlines())):
                raise ExampleError(f"{page}:{line}: put the commands that a test can run into a block marked sh")
        elif language not in NOT_RUN:
            raise ExampleError(f"{page}:{line}: mark the block python or sh to run it, or one of {NOT_RUN}")


def pictures_of(page: Path) -> list[Path]:
    """Those that the page's examples must draw, under the same names. The benchmarks draw their own."""
    if page.name == "benchmarks.md":
        return []
    return [page.parent / target for target in re.findall(r"!\[[^]]*]\((.*?)\)", page.read_text(encoding="utf-8"))]


def _exit_status(code: str) -> int:
    """Plain commands run in this process, since starting Python would take longer than they do."""
    commands = code.splitlines()
    if all(map(PLAIN_COMMAND.fullmatch, commands)):
        for command in commands:
            if status := cli.main(shlex.split(command)[1:]):
                return status
        return 0
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    shell = subprocess.run(["sh", "-ec", code], env=environment, stdin=subprocess.DEVNULL, timeout=SHELL_SECONDS)
    return shell.returncode


def renew_pictures() -> None:
    for page in filter(pictures_of, PAGES):
        with scratch_folder():
            run_page(page)
            for picture in pictures_of(page):
                shutil.copyfile(picture.name, picture)


if __name__ == "__main__":
    renew_pictures()
