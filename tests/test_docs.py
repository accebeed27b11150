"""Runs the examples of the README and of every page of the manual, in a scratch folder that has a copy of data/.

`python` blocks share one namespace a page, and `sh` blocks stop at the first command that fails. A `toml` block with a
title is written to that file. No other block is run.
"""

import ast
import dataclasses
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

from qlbig.options import CHOICES, Options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)([^\n]*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
NOT_RUN = {"bash", "text", "toml", "json", "matlab"}
SHELL_SECONDS = 300


def run_page(page):
    """Runs in the working folder. A traceback points at the page's own line."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    for block in FENCE.finditer(text):
        language, code = block[2], textwrap.dedent(block[4])
        line = text.count("\n", 0, block.start(4))
        if language == "python":
            exec(compile("\n" * line + code, str(page), "exec"), namespace)
        elif language == "sh":
            done = subprocess.run(
                ["sh", "-ec", code],
                env=os.environ | {"PATH": path, "MPLBACKEND": "agg"},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=SHELL_SECONDS,
            )
            assert done.returncode == 0, f"{page}:{line} failed:\n{code}\n{done.stdout}\n{done.stderr}"
        elif language == "toml" and (title := re.search(r'title="([^"]+)"', block[3])):
            Path(title[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(title[1]).write_text(code, encoding="utf-8")
        else:
            assert language in NOT_RUN, f"{page}:{line}: mark the block python or sh to run it, or one of {NOT_RUN}"


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield tmp_path
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, scratch):
    run_page(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = [target for target in re.findall(r"\]\(([^)#\s]+)[^)]*\)", prose) if ":" not in target]
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("block", "error"),
    [("python\n1 / 0", ZeroDivisionError), ("sh\nfalse\ntrue", AssertionError), ("pyhton\npass", AssertionError)],
)
def test_a_broken_example_fails(block, error, scratch):
    (scratch / "page.md").write_text(f"```{block}\n```\n")
    with pytest.raises(error):
        run_page(scratch / "page.md")


def test_the_table_of_options_is_the_codes():
    rows = re.findall(r"^\| `(\w+)` \| `(.*?)` \|(.*)$", (ROOT / "docs/options.md").read_text("utf-8"), re.MULTILINE)
    assert {name: ast.literal_eval(default) for name, default, _ in rows} == dataclasses.asdict(Options())
    named = {name: {"auto", *re.findall(r'`"(.*?)"`', text)} for name, _, text in rows if name in CHOICES}
    assert named == {name: set(choices) for name, choices in CHOICES.items()}
