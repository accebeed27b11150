"""Write the matrices of the example problems in data/, or in the folder given: python scripts/make_data.py [FOLDER]."""

import sys
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from qlbig import gallery


def cantilever(elements: int = 30) -> dict[str, np.ndarray | sp.csc_array]:
    """A steel strip, 1 m × 30 mm × 3 mm, in SI units: Euler-Bernoulli elements, with a deflection and a slope a node.

    A force acts at 0.3 m from the clamp, and the output is the tip's deflection. The states are those of M ü + R u̇ +
    K u, and then their rates.
    """
    h, bending, density = 1 / elements, 210e9 * 0.03 * 0.003**3 / 12, 7850 * 0.03 * 0.003
    stiffness = bending / h**3 * np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    inertia = density * h / 420 * np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    size, lengths = 2 * elements, np.diag([1, h, 1, h])
    picks = [lengths @ sp.eye_array(4, size, k=2 * element - 2).toarray() for element in range(elements)]
    K, M = (sp.csc_array(sum(pick.T @ local @ pick for pick in picks)) for local in (stiffness, inertia))
    identity = sp.eye_array(size)
    return {
        "A": sp.block_array([[None, identity], [-K, -(0.5 * M + 1e-5 * K)]], format="csc"),
        "E": sp.block_diag([identity, M], format="csc"),
        "B": np.eye(2 * size, 1, -size - 2 * (round(0.3 * elements) - 1)),
        "C": np.eye(1, 2 * size, size - 2),
    }


def main(folder: Path) -> None:
    heat = gallery.heat(20)
    scipy.io.mmwrite(folder / "laplacian.mtx", heat.A, symmetry="symmetric")
    scipy.io.mmwrite(folder / "c.mtx", sp.coo_array(heat.C.left))
    np.save(folder / "d.npy", heat.D.left)

    # As control models are published: E x' = A x + B u, with a stable A and all inputs in one matrix.
    plate = gallery.finite_element(18)
    model = {"A": -plate.A, "E": plate.E, "B": np.hstack([plate.D.left, plate.C.left])}
    scipy.io.savemat(folder / "plate.mat", model, do_compression=True)
    scipy.io.savemat(folder / "cantilever.mat", cantilever(), do_compression=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent.parent / "data")
