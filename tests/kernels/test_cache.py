"""What is compiled, stored and imported belongs to a whole process, so these tests start some."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qlbig
from qlbig.kernels.kernel import can_compile

pytestmark = pytest.mark.skipif(not can_compile(), reason="needs Numba")

SCRIPT = """
import sys, numpy as np
from qlbig.kernels import blocks
x, dots = np.arange(16.0).reshape(2, 8), np.zeros((1, 8))
blocks.inner(0, 2, x, x, dots, compiled=True)
assert dots[0].tolist() == [lane**2 + (lane + 8) ** 2 for lane in range(8)]
print("numba" in sys.modules)
"""


def start(code=SCRIPT, folder=None, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {name: str(value) for name, value in variables.items()}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, cwd=folder, **pipes)


def outcome(process):
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    return output.strip(), errors


def test_processes_fill_the_cache_together_and_later_ones_do_without_numba(tmp_path):
    outcomes = [outcome(process) for process in [start(NUMBA_CACHE_DIR=tmp_path) for _ in range(2)]]
    assert any("compiling" in errors for _, errors in outcomes)
    (stored,) = (tmp_path / "qlbig").iterdir()
    assert outcome(start(NUMBA_CACHE_DIR=tmp_path)) == ("False", "")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert "compiling" in outcome(start(NUMBA_CACHE_DIR=tmp_path))[1]


def test_an_install_that_cannot_be_written_uses_the_users_cache(tmp_path):
    shutil.copytree(Path(qlbig.__file__).parent, tmp_path / "qlbig", ignore=shutil.ignore_patterns("*.kernel"))
    shutil.rmtree(tmp_path / "qlbig/kernels/__pycache__", ignore_errors=True)
    (tmp_path / "qlbig/kernels/__pycache__").touch()  # unlike a missing permission, this stops root too
    assert "compiling" in outcome(start(folder=tmp_path, XDG_CACHE_HOME=tmp_path / "cache"))[1]
    assert len(list((tmp_path / "cache/qlbig/kernels").iterdir())) == 1
    blocked = start(folder=tmp_path, XDG_CACHE_HOME=tmp_path / "qlbig/__init__.py")
    assert "NUMBA_CACHE_DIR" in outcome(blocked)[1]


def test_the_formulas_run_where_numba_does_not_load(tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs NumPy 1.0 or less')")
    output, errors = outcome(start(folder=tmp_path, NUMBA_CACHE_DIR=tmp_path))
    assert output == "False" and "NumPy 1.0 or less" in errors


def test_a_small_problem_loads_no_compiler():
    code = "import sys, qlbig; qlbig.solve(qlbig.gallery.heat(100)); print({'numba', 'llvmlite'} & set(sys.modules))"
    assert outcome(start(code)) == ("set()", "")
