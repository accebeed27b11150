"""Time and memory of `read_matrix` beside SciPy's readers: `python -m bench.readers [--quick]`."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

import qlbig
from qlbig.runtime.memory import peak_resident

REPEATS = 2


def write_samples(folder: Path, points: int) -> None:
    generator = np.random.default_rng(0)
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points))
    A, B = sp.kronsum(line, line, format="csc"), generator.normal(size=(points**2 // 2, 8))
    A.data *= generator.uniform(1, 2, A.nnz)
    scipy.io.mmwrite(folder / "sparse.mtx", A, symmetry="general")
    scipy.io.mmwrite(folder / "symmetric.mtx", A + A.T, symmetry="symmetric")
    scipy.io.mmwrite(folder / "dense.mtx", B)
    for name, matrix in {"sparse": A, "dense": B}.items():
        scipy.io.savemat(folder / f"{name}.mat", {"A": matrix})
        scipy.io.savemat(folder / f"{name}-compressed.mat", {"A": matrix}, do_compression=True)


def read(reader: str, path: str) -> dict[str, float]:
    """`read_matrix` gives compressed rows, so SciPy is timed both without and with that conversion."""
    times = []
    for _ in range(REPEATS):
        started = time.perf_counter()
        if reader == "qlbig":
            matrix = qlbig.read_matrix(path)
        else:
            matrix = scipy.io.mmread(path) if path.endswith(".mtx") else scipy.io.loadmat(path)["A"]
        bare = time.perf_counter() - started
        matrix = matrix.tocsr() if sp.issparse(matrix) else matrix
        times.append((bare, time.perf_counter() - started))
        del matrix
    bare, whole = map(min, zip(*times, strict=True))
    return {"bare": bare, "seconds": whole, "peak": peak_resident()}


def in_new_process(*arguments: object) -> dict[str, float]:
    command = [sys.executable, "-m", "bench.readers", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small files")
    parser.add_argument("--read", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--write", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.read or arguments.write:
        folder, points = arguments.write or ("", 0)
        print(json.dumps(read(*arguments.read) if arguments.read else write_samples(Path(folder), int(points))))
        return 0
    with tempfile.TemporaryDirectory() as folder:
        in_new_process("--write", folder, 100 if arguments.quick else 1000)  # a child would inherit this one's peak
        print(f"{'file':<22} {'MB':>4} {'seconds':>8} {'× SciPy':>8} {'unconverted':>12} {'peak MB':>8} {'× SciPy':>8}")
        for path in sorted(Path(folder).glob("sparse.*" if arguments.quick else "*")):
            ours, theirs = (in_new_process("--read", reader, path) for reader in ("qlbig", "scipy"))
            slower, larger = (ours[name] / theirs[name] for name in ("seconds", "peak"))
            print(
                f"{path.name:<22} {path.stat().st_size / 1e6:4.0f} {ours['seconds']:8.3f} {slower:8.2f} "
                f"{ours['seconds'] / theirs['bare']:12.2f} {ours['peak'] / 1e6:8.0f} {larger:8.2f}"
            )
    return 0


if __name__ == "__main__":
    sys.exit(main())
