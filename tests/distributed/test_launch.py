"""What needs no MPI."""

import os
import subprocess
import sys

import pytest

import qlbig
from qlbig.distributed import launch
from qlbig.gallery import heat


def test_petsc_options_are_taken_out_with_their_values(monkeypatch):
    monkeypatch.setattr(launch, "petsc_options", [])
    arguments = "solve -ksp_view a_b.toml -pc_gamg_threshold -1 -options_left -o out_1.h5 --sigma0 -2 -pc_type asm"
    assert " ".join(launch.take_petsc_options(arguments.split())) == "solve a_b.toml -o out_1.h5 --sigma0 -2"
    assert " ".join(launch.petsc_options) == "-ksp_view -pc_gamg_threshold -1 -options_left -pc_type asm"


STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
PTY, PMI = STEP | {"SLURM_PTY_PORT": "40000"}, {"PMI_SIZE": "4", "PMI_RANK": "0"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.parametrize(
    ("variables", "is_task", "expected"),
    [
        pytest.param(STEP, True, (4, 0), id="srun"),
        pytest.param(PTY, False, (1, 0), id="typed in the shell"),
        pytest.param(PTY | PMI, False, (1, 0), id="typed in a shell with PMI-2"),
        pytest.param(PTY | PMI, True, (4, 0), id="srun from the shell"),
        pytest.param(PTY | {"SLURM_PROCID": "3"}, False, (4, 3), id="a later task"),
        pytest.param(PTY | PMI | {"MPI_LOCALNRANKS": "4"}, False, (4, 0), id="MPICH from the shell"),
        pytest.param(
            PTY | PMI | {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}, False, (2, 1), id="Open MPI"
        ),
    ],
)
def test_an_interactive_slurm_shell_is_no_launch(monkeypatch, variables, is_task, expected):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, process_group=0) as shell:
        monkeypatch.setattr(os, "environ", variables | {"SLURM_TASK_PID": str(os.getpid() if is_task else shell.pid)})
        assert launch.launched() == expected
        monkeypatch.undo()


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "petsc4py", None)
    with pytest.raises(qlbig.InputError, match=r"pip install 'qlbig\[mpi\]'"):
        qlbig.solve(heat(5), backend="petsc")
