"""What a nonlinear f costs beside a linear one, on the heat problem with a million rows."""

from __future__ import annotations

import argparse
import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp

import qlbig

RESULTS = Path(__file__).parent / "results"
LINEAR, EXPONENTIAL, LOGARITHM = "trace(X)", "trace(exp(-X))", "trace(log(X + H))"
# Each f with its options.
CASES: dict[str, dict[str, Any]] = {
    LINEAR: {},
    EXPONENTIAL: {},
    LOGARITHM: {"estimator": "hutch++", "sigma_rtol": 1e-4},
}
SEVERAL = {
    "linear": ["trace(X)", "v.T @ X @ v", "u.T @ X @ u"],
    "nonlinear": ["trace(tanh(X))", "norm(X)**2", "sin(u.T @ X @ u)"],
}


def heat(points: int, f: str, scale: float = 1.0) -> qlbig.Equation:
    """C is negated, so that N is positive semidefinite; D's factors are scaled; H has its spectrum in [1, 3]."""
    equation = qlbig.gallery.heat(points)
    H = sp.eye_array(points**2) + equation.A / (4 * (points + 1) ** 2)
    return replace(equation, C=-equation.C, D=scale**2 * equation.D, f=f, names={"H": H})


def recomputed(f: str, X: qlbig.LowRank, points: int) -> float:
    """f from the factors, without qlbig's functionals. The sine transform diagonalises H."""
    if f != LOGARITHM:
        values = np.linalg.eigvals(X.core @ (X.right.T @ X.left)).real
        return values.sum() if f == LINEAR else points**2 + np.expm1(-values).sum()
    line = np.sin(np.arange(1, points + 1) * np.pi / (2 * points + 2)) ** 2
    spectrum = 1 + np.add.outer(line, line).ravel()
    left, right = (
        scipy.fft.dstn(factor.T.reshape(-1, points, points), 1, axes=(1, 2), norm="ortho").reshape(-1, points**2)
        for factor in (X.left, X.right)
    )
    return np.log(spectrum).sum() + np.linalg.slogdet(np.eye(X.rank) + X.core @ ((right / spectrum) @ left.T))[1]


def measure(f: str, points: int) -> dict[str, Any]:
    result = qlbig.solve(heat(points, f), **CASES[f])
    misfit = abs(recomputed(f, result.X, points) - result.sigma)
    # A 95% interval is missed one time in twenty, and twice its width almost never.
    allowed = 2 * result.sigma_error if f == LOGARITHM else 1e-10 * abs(result.sigma)
    fields = {name: getattr(result, name) for name in ("seconds", "sigma", "sigma_error", "sigma_method", "residual")}
    return fields | {"misfit": float(misfit), "right": bool(result.converged and misfit <= allowed)}


def several_terms(points: int) -> dict[str, Any]:
    """Three nonlinear terms against three linear ones with the same matrices, so that M and the Nᵢ are the same.

    Each is solved twice and the shorter time counts, as the first solve of a process also loads its libraries.
    """
    base = qlbig.gallery.heat(points)
    c, d = base.C.left[:, 0], base.D.left
    C = [base.C, qlbig.LowRank(d[:, 0]), qlbig.LowRank(d[:, -1] + c)]
    names = {"v": c / np.linalg.norm(c), "u": d[:, 0] / np.linalg.norm(d[:, 0])}
    report = {label: {"seconds": np.inf, "right": True} for label in SEVERAL}
    for label, f in 2 * list(SEVERAL.items()):
        result = qlbig.solve(replace(base, C=C, f=f, names=names))
        X = result.X
        values = np.linalg.eigvals(X.core @ (X.right.T @ X.left)).real
        v, u = (names[name] @ X.left @ X.core @ (names[name] @ X.right) for name in "vu")
        exact = [values.sum(), v, u] if label == "linear" else [np.tanh(values).sum(), np.sum(values**2), np.sin(u)]
        right = bool(result.converged and np.allclose(result.sigma, exact, rtol=1e-9, atol=0))
        report[label] = {
            "seconds": min(result.seconds, report[label]["seconds"]),
            "right": right and report[label]["right"],
        }
        print(f"three {label:9} terms {result.seconds:6.2f} s  σ = {result.sigma}" + ("" if right else "  WRONG"))
        del result, X  # or the next solve would run beside this one's bases
    print(f"ratio {report['nonlinear']['seconds'] / report['linear']['seconds']:.2f}")
    return report


def single_terms(points: int) -> dict[str, Any]:
    report: dict[str, Any] = {}
    for f in CASES:
        row = report[f] = measure(f, points)
        row["ratio"] = row["seconds"] / report[LINEAR]["seconds"]
        print(
            f"{f:18} {row['seconds']:6.2f} s  ratio {row['ratio']:.2f}  σ = {row['sigma']:.9g} ± "
            f"{row['sigma_error']:.1e}  |f(X) − σ| = {row['misfit']:.1e}  {row['sigma_method']}"
            + ("" if row["right"] else "  WRONG")
        )
    return report


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10,000 rows")
    parser.add_argument("--terms", choices=("one", "three"), help="only the cases with so many terms")
    arguments = parser.parse_args()
    points, report = 100 if arguments.quick else 1000, {}
    if arguments.terms != "three":
        report |= single_terms(points)
    if arguments.terms != "one":
        report |= several_terms(points)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "nonlinear.json").write_text(json.dumps({"points": points, "cases": report}, indent=1))
    return sum(not row["right"] for row in report.values())


if __name__ == "__main__":
    sys.exit(main())
