"""rslab can end a process, so most of these tests start one."""

import os
import subprocess
import sys

import numpy as np
import pytest

from qlbig.linsolve.supernodal import Supernodal
from qlbig.matrices.pencil import Pencil
from tests.kronecker import distance, grid_laplacian

rslab = pytest.importorskip("rslab")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's limits")

SCRIPT = """
import os, resource, sys
import numpy as np, psutil, qlbig
from qlbig.linsolve.choice import direct_backend
from qlbig.matrices.pencil import Pencil
A, process = qlbig.gallery.convection(70).A, psutil.Process()
def limit(megabytes):
    resource.setrlimit(resource.RLIMIT_AS, (process.memory_info().vms + megabytes * 2**20, resource.RLIM_INFINITY))
def solved(backend):
    x = backend.factorise(1.0).solve(np.ones((4900, 2)))
    assert np.allclose(A @ x + x, 1)
    return backend.name
"""


def output_of(code, **variables):
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | variables
    process = subprocess.run([sys.executable, "-c", SCRIPT + code], capture_output=True, text=True, env=environment)
    assert (process.returncode, process.stderr) == (0, "")
    return process.stdout.split()


@on_linux
@pytest.mark.parametrize(("megabytes", "name"), [(400, "superlu"), (1800, "rslab")])
def test_limited_address_space_is_used_only_if_it_is_enough(megabytes, name):
    code = f"limit({megabytes}); print(solved(direct_backend(Pencil(A, None))), 'rslab' in sys.modules)"
    assert output_of(code) == [name, str(name == "rslab")]


@on_linux
def test_address_space_may_run_out_after_the_choice():
    assert output_of("backend = direct_backend(Pencil(A, None)); limit(150); backend.analyse(); print(solved(backend))")


@on_linux
def test_its_threads_keep_to_our_limit_and_leave_the_variables_alone():
    code = "solved(direct_backend(Pencil(A, None))); print(process.num_threads(), 'RAYON_NUM_THREADS' in os.environ)"
    (ours, changed), (with_one, _) = output_of(code), output_of(code, RAYON_NUM_THREADS="1")
    assert (ours, changed) == (with_one, "False")


def test_superlu_takes_over_after_a_panic(monkeypatch):
    def panic(*arguments, **settings):
        raise type("PanicException", (BaseException,), {})("failed to spawn a thread")

    backend, block = Supernodal(Pencil(grid_laplacian(10), None)), np.ones((100, 1))
    monkeypatch.setattr(rslab, "analyze", panic)
    monkeypatch.setattr(rslab, "lu", panic)
    backend.analyse()
    assert distance(grid_laplacian(10) @ backend.factorise(0.0).solve(block), block) < 1e-12
