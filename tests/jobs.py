"""Fixtures that the tests of checkpoints and of sweeps share."""

import csv
import os
import shutil
import signal
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from scipy.sparse.linalg import splu

import qlbig

# Run at the start of every Python process: the first solve to save its third step waits there for a signal.
HOLD = """
import pathlib, sys, time

if {"qlbig.sweep.worker", "solve"} & set(sys.orig_argv):
    from qlbig.checkpoint.saving import Checkpoint

    def hold(self, run, original=Checkpoint.stepped):
        original(self, run)
        if run.steps == 3 and not pathlib.Path("held").exists():
            pathlib.Path("held").touch()
            deadline = time.monotonic() + 120
            while not self.listener.received and time.monotonic() < deadline:
                time.sleep(0.01)

    Checkpoint.stepped = hold
"""


@pytest.fixture
def held(folder, monkeypatch):
    """The file that appears once another process's solve waits at its third step."""
    (folder / "site").mkdir()
    (folder / "site/sitecustomize.py").write_text(HOLD)
    monkeypatch.setenv("PYTHONPATH", str(folder / "site"), prepend=os.pathsep)
    return folder / "held"


@pytest.fixture(scope="session")
def heat_sigma():
    """σ of the gallery's heat problem with C scaled: for B = A, trace(L⁻¹(G)) = trace(A⁻¹ G) / 2."""

    def heat_sigma(points, scale=1):
        equation = qlbig.gallery.heat(points)
        solve = splu(equation.A.tocsc()).solve
        c, d = (np.sum(G.left * solve(G.left)) / 2 for G in (equation.C, equation.D))
        return pytest.approx(d / (1 + scale * c), rel=1e-6)

    return heat_sigma


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "data", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def interrupt():
    """Solves with a checkpoint until this process gets a signal, after that many records."""

    def interrupt(equation, path, records, number=signal.SIGTERM, **options):
        seen = []

        def count(step):
            seen.append(step)
            if len(seen) == records:
                signal.raise_signal(number)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qlbig.ConvergenceWarning)
            return qlbig.solve(equation, checkpoint=path, callback=count, **options)

    return interrupt


@pytest.fixture(scope="session")
def dense_parts():
    """M and N of an equation without mass matrices, from SciPy."""

    def dense_parts(equation):
        A, B = equation.A.toarray(), equation.B.toarray()
        if np.array_equal(A, B) and np.array_equal(A, A.T):
            values, Q = np.linalg.eigh(A)
            return [Q @ (Q.T @ (G @ Q) / np.add.outer(values, values)) @ Q.T for G in (equation.D, -equation.C)]
        return [scipy.linalg.solve_sylvester(A, B, G.toarray()) for G in (equation.D, -equation.C)]

    return dense_parts


@pytest.fixture
def table():
    def table(path="out/table.csv"):
        with open(path, newline="", encoding="utf-8") as stream:
            return list(csv.DictReader(stream))

    return table
