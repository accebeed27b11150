"""Two MPI ranks against a serial run on two threads, and the cost model against counts: `python -m bench.mpi`.

It needs mpi4py and petsc4py; `make bench-mpi` runs it in an environment that has them.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import qlbig
from bench import field
from bench.report import Record, machine

POINTS, QUICK_POINTS = {"heat": 100, "mesh_heat": 60}, 20
COMPARED_POINTS = 60
HYPRE = "-pc_type hypre -ksp_type cg -ksp_norm_type unpreconditioned"
# hypre's defaults make dense coarse levels in 3-D; these make sparser ones.
SPARSE = " -pc_hypre_boomeramg_".join(["", "coarsen_type HMIS", "interp_type ext+i", "P_max 4", "agg_nl 1"])
PRECONDITIONERS = {"default": "", "GAMG": "-pc_type gamg", "BoomerAMG": HYPRE, "BoomerAMG for 3-D": HYPRE + SPARSE}
COUNTED = ((30, 2), (45, 2), (45, 3), (60, 2))  # points and ranks
# The cost model's constants, which docs/mpi.md explains.
FACE_BYTES, FIXED_BYTES, ROW_BYTES = 120, 80e6, 2100
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
PLAIN_PYTHON = Path(__file__).parents[1] / ".venv" / "bin" / "python"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.mpi", description=__doc__)
    parser.add_argument("part", nargs="?", default="ratios", choices=["ratios", "preconditioners", "counts"])
    parser.add_argument("--quick", action="store_true", help="small grids, once, to check the answers")
    parser.add_argument("--only", choices=POINTS, help="one of the problems for the ratios")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--serial-python", default=PLAIN_PYTHON, help="that of a plain install; by default .venv's")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results", metavar="FOLDER")
    options = parser.parse_args()
    options.repeats = 1 if options.quick else options.repeats
    with tempfile.TemporaryDirectory() as scratch:
        part = {"ratios": _ratios, "preconditioners": _preconditioners, "counts": _counts}[options.part]
        document = {"machine": machine(), options.part: part(options, Path(scratch))}
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / f"mpi-{options.part}{'-quick' * options.quick}.json"
    path.write_text(json.dumps(document))
    print(f"Wrote {path}")
    return 0


def _ratios(options: argparse.Namespace, folder: Path) -> Record:
    launches = {"serial": {"ranks": 0, "python": options.serial_python}, "two ranks": {"ranks": 2}}
    _leave_bytecode(folder, *launches.values())
    records = {}
    for name, points in POINTS.items():
        if options.only not in (None, name):
            continue
        points = QUICK_POINTS if options.quick else points
        print(f"{name}({points}, 3)")
        runs = _compared((_heat if name == "heat" else _mesh_heat)(folder, points), launches, options.repeats)
        ratio = runs["two ranks"]["median"] / runs["serial"]["median"]
        print(f"  ratio {ratio:.2f}", flush=True)
        records[name] = runs | {"points": points, "ratio": ratio}
    return records


def _preconditioners(options: argparse.Namespace, folder: Path) -> Record:
    points = QUICK_POINTS if options.quick else COMPARED_POINTS
    print(f"heat({points}, 3) on two ranks")
    launches = {name: {"ranks": 2, "petsc": flags} for name, flags in PRECONDITIONERS.items()}
    _leave_bytecode(folder, launches["default"])
    return _compared(_heat(folder, points), launches | {"default on one rank": {"ranks": 1}}, options.repeats)


def _leave_bytecode(folder: Path, *launches: Record) -> None:
    """An installed package has it; here runs that are not timed compile it."""
    for launch in launches:
        _run(_heat(folder, QUICK_POINTS), **launch)


def _compared(problem: Path, launches: dict[str, Record], repeats: int) -> Record:
    """The launches take turns, so that a change in the machine's speed falls on all alike."""
    rounds = [{name: _run(problem, **launch) for name, launch in launches.items()} for _ in range(repeats)]
    first, records = next(iter(rounds[0].values())), {}
    for name in launches:
        runs = [each[name] for each in rounds]
        if abs(runs[0]["sigma"] - first["sigma"]) > runs[0]["sigma_error"] + first["sigma_error"]:
            sys.exit(f"{name} finds σ = {runs[0]['sigma']}, not {first['sigma']}")
        seconds = [run["command_seconds"] for run in runs]
        records[name] = {"median": statistics.median(seconds), "runs": runs}
        each = ", ".join(f"{value:.2f}" for value in seconds)
        print(f"  {name}: {records[name]['median']:.2f} s ({each}), {runs[0]['peak'] / 1e6:.0f} MB a process")
    return records


def _counts(options: argparse.Namespace, folder: Path) -> list[Record]:
    """The fullest rank's counts beside the cost model's."""
    records = []
    for points, ranks in [(QUICK_POINTS, 2)] if options.quick else COUNTED:
        problem = _heat(folder, points)
        run, idle = _run(problem, ranks, mode="count"), _run(problem, ranks, mode="idle")["peak"]
        dimension = qlbig.load(folder / "result.h5").history[-1].dimension
        figures = {
            "MB sent": (run["bytes"], run["iterations"] * min(ranks - 1, 2) * FACE_BYTES * points**2),
            "MB held": (run["peak"] - idle, FIXED_BYTES + (ROW_BYTES + 8 * dimension) * points**3 / ranks),
        }
        print(
            f"heat({points}, 3) on {ranks}: {dimension} basis vectors, {run['iterations']} iterations, "
            f"{run['messages']} messages, {idle / 1e6:.0f} MB idle"
        )
        print(*(f"  {name}: {found / 1e6:.0f} (model: {model / 1e6:.0f})" for name, (found, model) in figures.items()))
        records.append({"points": points, "ranks": ranks, "run": run, "measured_and_model": figures})
    return records


def _heat(folder: Path, points: int) -> Path:
    problem = folder / "heat.toml"
    problem.write_text(f'[equation]\ngallery = {{ name = "heat", points = {points}, dimensions = 3 }}\n')
    return problem


def _mesh_heat(folder: Path, points: int) -> Path:
    """In PETSc's binary files, which both runs read."""
    model = field.mesh_heat(points, 3)
    for name, given in {"A": model.A, "E": model.E, "c": model.C[0], "d": model.D[0], "w": model.H[0]}.items():
        matrix = sp.csr_array(given).sorted_indices()
        integers = np.concatenate([[1211216, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices])
        (folder / f"{name}.bin").write_bytes(integers.astype(">i4").tobytes() + matrix.data.astype(">f8").tobytes())
    problem = folder / "mesh.toml"
    problem.write_text(
        '[equation]\nA = "A.bin"\nmass = "E.bin"\nC = { left = "c.bin" }\nD = { left = "d.bin" }\n'
        'f = "trace(w.T @ X @ w)"\nnames = { w = "w.bin" }\n'
    )
    return problem


def _run(problem: Path, ranks: int, python: str = sys.executable, petsc: str = "", mode: str = "solve") -> Record:
    """The whole command, to the written result. No ranks stands for a serial run on two threads."""
    folder = problem.parent
    command = [python, "-m", "bench.mpi_rank", mode, folder, "solve", problem, "-o", folder / "result.h5", "--json"]
    environment = os.environ | dict.fromkeys(THREAD_LIMITS, "1" if ranks else "2") | {"PYTHONDONTWRITEBYTECODE": ""}
    if ranks:
        search = os.pathsep.join([str(Path(python).parent), os.environ["PATH"]])
        command = [shutil.which("mpiexec", path=search), "-n", ranks, *command, "--backend", "petsc", *petsc.split()]
    if ranks > (os.cpu_count() or 1):
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"  # or MPICH's waiting ranks starve the others
    for path in [*folder.glob("rank-*.json"), *([] if mode == "idle" else folder.glob("result.h5"))]:
        path.unlink()
    started = time.perf_counter()
    process = subprocess.run(list(map(str, command)), env=environment, capture_output=True, text=True)
    seconds = time.perf_counter() - started
    if process.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{process.stderr}")
    reports = [json.loads(path.read_text()) for path in folder.glob("rank-*.json")]
    fullest = {name: max(report[name] for report in reports) for name in reports[0]}
    return json.loads(process.stdout or "{}") | fullest | {"command_seconds": seconds}


if __name__ == "__main__":
    sys.exit(main())
