"""How this process was started, as far as can be told before MPI is, and starting PETSc."""

import os
import re
import sys
from collections.abc import Sequence

from qlbig.errors import InputError

# The variables for the number of ranks and for this one's: Open MPI; MPICH, Intel MPI and srun with PMI-2; any srun.
OPEN_MPI, PMI, SLURM = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# One hyphen and an underscore, as in -ksp_type. None of qlbig's own flags looks like that.
PETSC_OPTION = re.compile(r"-[a-z][a-z0-9]*_\w+")
FLAG = re.compile(r"--?[A-Za-z]")

petsc_options: list[str] = []
"""PETSc's options among the command line's arguments."""


def launched() -> tuple[int, int]:
    """The number of ranks that a launcher has started, and this one's rank."""
    open_mpi, pmi, slurm = map(_size_and_rank, (OPEN_MPI, PMI, SLURM))
    if _is_typed_in_slurm_shell():
        # What srun has set describes the shell. MPICH's and Intel's mpiexec set the same names, and one of their own.
        pmi, slurm = None if pmi == slurm and "MPI_LOCALNRANKS" not in os.environ else pmi, None
    return open_mpi or pmi or slurm or (1, 0)


def _size_and_rank(names: tuple[str, str]) -> tuple[int, int] | None:
    size, rank = (os.environ.get(name, "") for name in names)
    return (int(size), int(rank)) if size.isdecimal() and rank.isdecimal() else None


def _is_typed_in_slurm_shell() -> bool:
    """Whether this is a command of the shell that `srun --pty` or `salloc` has opened, rather than a task of srun's.

    The tasks of an srun that was typed there inherit SLURM_PTY_PORT too. But a task shares its process group with
    what it runs, while an interactive shell gives each command its own.
    """
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID") != "0":
        return False
    try:
        return os.getpgid(int(os.environ["SLURM_TASK_PID"])) != os.getpgrp()
    except (KeyError, ValueError, OSError):
        return True


def take_petsc_options(arguments: Sequence[str]) -> list[str]:
    """The arguments of `qlbig solve` without PETSc's options and their values, which go to `petsc_options`."""
    petsc_options.clear()
    if "solve" not in arguments[:1]:
        return list(arguments)
    own: list[str] = []
    awaited = False
    for argument in arguments:
        is_option = bool(PETSC_OPTION.fullmatch(argument))
        is_value = awaited and not FLAG.match(argument) and not argument.endswith(".toml")
        (petsc_options if is_option or is_value else own).append(argument)
        awaited = is_option
    return own


def silence_followers(rank: int = 0) -> None:
    """From now on only what rank 0 prints is shown. Before MPI has started, the launcher tells the rank."""
    if rank or launched()[1]:
        sys.stdout = sys.stderr = open(os.devnull, "w", encoding="utf-8", errors="replace")  # noqa: SIM115


def start_petsc() -> None:
    """Start PETSc, unless the caller has done so."""
    try:
        import mpi4py  # noqa: F401
        import petsc4py

        if "petsc4py.PETSc" not in sys.modules:
            petsc4py.init(["qlbig", "-no_signal_handler", *petsc_options])  # signals act as in a serial run
        from mpi4py import MPI  # noqa: F401
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"backend 'petsc' needs mpi4py and petsc4py: pip install 'qlbig[mpi]' ({str(error).splitlines()[0]})"
        ) from None
    if PETSc.ScalarType.__name__ != "float64":
        raise InputError(
            f"backend 'petsc' needs a PETSc built for real doubles, but this one has {PETSc.ScalarType.__name__}; "
            "the real build solves complex equations too"
        )
