"""The command, with a fault on all ranks but the first: `failing.py FAULT ARGUMENT ...`."""

import resource
import signal
import sys

from mpi4py import MPI

from qlbig.cli import main
from qlbig.distributed import solves, system, team
from qlbig.linsolve.multigrid import Cycle


def run_out_of_memory(*arguments):
    raise MemoryError("no room on this rank")


fault, leads = sys.argv[1], MPI.COMM_WORLD.rank == 0
if fault == "between exchanges" and not leads:
    system.System.solve = run_out_of_memory
if fault == "inside PETSc" and not leads:  # rank 0 is left waiting in KSPSolve
    system.System._iterate, team.PATIENCE = run_out_of_memory, 1.0
if fault == "inside the cycle":
    solves.GATHERED_ROWS = 0
    Cycle.__call__ = run_out_of_memory
if fault == "full disk" and leads:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
if fault == "signal" and not leads:
    solve, calls = system.System.solve, []

    def solve_and_signal(*arguments):
        calls.append(None)
        if len(calls) == 5:
            signal.raise_signal(signal.SIGUSR1)
        return solve(*arguments)

    system.System.solve = solve_and_signal
statuses = set(MPI.COMM_WORLD.allgather(main(sys.argv[2:])))
sys.exit(statuses.pop() if len(statuses) == 1 else 99)  # the launcher would hide a disagreement
