"""The implicit method: its time and memory at scale, its error bars, and large twins of the paper's examples.

Every answer is checked. The tridiagonal matrices here are all diagonal in the sine basis, so that their σ is a sum over
known eigenvalues; the solver does not know that.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

import qlbig
from qlbig.runtime.memory import peak_resident
from qlbig.solver.planning import DENSE_LIMIT

RESULTS = Path(__file__).parent / "results"
PSI = {"trace(X)": np.positive, "trace(log(X))": np.log, "trace(inv(X))": np.reciprocal}
# heat(300) stands beside a million rows of the others.
HEAT, HEAT_SHARE = "heat", 0.09
PARTS = ("scale", "coverage", "twins")


def toeplitz(n: int, diagonal: float, beside: float) -> tuple[sp.csr_array, np.ndarray]:
    """A tridiagonal matrix and its eigenvalues."""
    matrix = sp.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], shape=(n, n), format="csr", dtype=float)
    return matrix, diagonal + 2 * beside * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))


def problem(name: str, n: int) -> tuple[qlbig.Equation, float]:
    """A row of the table, and its σ."""
    if name == HEAT:
        points = round(n**0.5)
        A, line = qlbig.gallery.heat(points).A, toeplitz(points, 2, -1)[1] * (points + 1) ** 2
        trace, identity = np.sum(1 / np.add.outer(line, line)), sp.eye_array(points**2)
        return qlbig.Equation(A, A, identity, identity), trace / (2 + trace)
    (A, a), (D, d) = toeplitz(n, 4, -1), toeplitz(n, 3, 0.5)
    c = (0.1 if name == "trace(inv(X))" else 1.0) / n
    sigma = brentq(lambda sigma: PSI[name]((d - sigma * c) / (2 * a)).sum() - sigma, -2 / c, 0.8 / c)
    return qlbig.Equation(A, A, c * sp.eye_array(n), D, name), sigma


def measure(name: str, n: int, method: str) -> dict:
    """One solve, in this process."""
    equation, sigma = problem(name, n)
    result = qlbig.solve(equation, method=method)
    figures = {key: getattr(result, key) for key in ("seconds", "linear_seconds", "sigma_error", "sigma_method")}
    right = result.converged and abs(result.sigma - sigma) <= 3 * result.sigma_error + 1e-10 * abs(sigma)
    steps = getattr(result.X, "steps", 0)
    return figures | {"memory": peak_resident(), "off": abs(result.sigma - sigma), "steps": steps, "right": bool(right)}


def scale(names: list[str], sizes: list[int], dense: int) -> tuple[dict, bool]:
    """Each run has a process of its own, for its peak memory."""
    report, right = {}, True
    for name in names:
        runs = [(round(n * HEAT_SHARE) if name == HEAT else n, "implicit") for n in sizes]
        rows = []
        for n, method in runs + [(dense, "dense")] * bool(dense):
            command = [sys.executable, "-m", "bench.implicit", "--one", name, str(n), method]
            row = json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)
            multiple = f"{row['seconds'] / row['linear_seconds']:.1f} × solves" if row["linear_seconds"] else ""
            print(
                f"{name:14} {method:8} n = {n:>9,} {row['seconds']:6.1f} s {multiple:13} {row['memory'] / 1e9:.2f} GB  "
                f"{row['steps']:2} steps  σ off by {row['off']:.1e} ± {row['sigma_error']:.1e}  {row['sigma_method']}",
                flush=True,
            )
            right &= row["right"]
            rows.append(row | {"n": n, "method": method})
        if len(sizes) == 2:
            growth = [rows[1][key] / rows[0][key] for key in ("seconds", "memory")]
            print(f"{name:14} ten times the size: {growth[0]:.1f} times the time, {growth[1]:.1f} times the memory")
        report[name] = rows
    return report, right


def banded(n: int, seed: int, diagonal: float, beside: float, symmetric: bool = True) -> sp.csr_array:
    generator = np.random.default_rng(seed)
    below, above = beside * generator.uniform(0.5, 1, (2, n - 1))
    bands = [below, diagonal * generator.uniform(0.9, 1.3, n), below if symmetric else -above / 2]
    return sp.diags_array(bands, offsets=[-1, 0, 1], format="csr")


def coverage(points: int, seeds: int) -> tuple[dict, bool]:
    """How often `sigma_error` covers the distance to the dense method's σ, on data that do not commute."""
    n = points**2
    A, C, D, H = banded(n, 0, 4, -1), banded(n, 1, 1, 0.3) / n, banded(n, 2, 3, 1), banded(n, 3, 1, 0.4)
    heat, names = qlbig.gallery.heat(points).A, {"H": H}
    texts = ["trace(X**2)", "norm(X)**2", "trace(inv(X)) / 10", "trace(log(X))", "trace(sqrt(X))", "trace(exp(-X))"]
    equations = {f: qlbig.Equation(A, A, C, D, f, names=names) for f in ["trace(X)", "log(trace(H @ X))", *texts]}
    skew = banded(n, 4, 4, -1, False), banded(n, 5, 4, -1, False)
    equations["two terms, B ≠ Aᵀ"] = qlbig.Equation(*skew, [C, H / n], D, ["trace(X)", "trace(H @ X)"], names=names)
    equations["mass"] = qlbig.Equation(A, A, C, D, mass=banded(n, 6, 1, 0.2))
    equations["complex"] = qlbig.Equation(A + 1j * H, A, 1j * C, D)
    equations["heat"] = qlbig.Equation(heat, heat, sp.eye_array(n), D)
    report = {}
    for name, equation in equations.items():
        exact = qlbig.solve(equation, method="dense").sigma
        # Naming the default turns off the refinement beyond it, so that the error bars are tried at their widest.
        results = [qlbig.solve(equation, method="implicit", sigma_rtol=1e-3, seed=seed) for seed in range(seeds)]
        ratios = np.array([np.max(np.abs(result.sigma - exact)) / result.sigma_error for result in results])
        converged = sum(result.converged for result in results)
        report[name] = {"covered": int((ratios <= 1).sum()), "worst": ratios.max(), "converged": converged}
        print(
            f"{name:20} covered {report[name]['covered']} of {seeds}, at worst {ratios.max():.2f} bars off", flush=True
        )
    share = sum(row["covered"] for row in report.values()) / (seeds * len(report))
    print(f"in all {share:.1%}")
    return report, share >= 0.95 and all(row["converged"] == seeds for row in report.values())


def twins(n: int) -> tuple[dict, bool]:
    """X* is tridiagonal, and C is scaled to give the rate. The rate observed is that of the iterates' differences."""
    (A, a), (X, x) = toeplitz(n, 4, -1), toeplitz(n, 1, 0.2)
    cases: list[tuple[str, str, Callable, Callable, float]] = [
        ("§3", "trace(X**2)", np.square, lambda t: 2 * t, 0.5),
        ("§3", "norm(X)**2", np.square, lambda t: 2 * t, 0.5),
        ("§3", "trace(inv(X))", np.reciprocal, lambda t: -(t**-2), -0.335),
        ("§4", "trace(sqrt(X))", np.sqrt, lambda t: 0.5 / np.sqrt(t), 0.176),
    ]
    rates = (0.079, 0.176, 0.335, 0.570, 0.889, 1.296, 1.789)  # Table 1
    cases += [("§4", "trace(exp(-X))", lambda t: np.exp(-t), lambda t: -np.exp(-t), -rate) for rate in rates]
    cases += [("§5", f"exp(-trace(X) / {n})", np.positive, np.ones_like, -0.335)]
    print(f"{'':2} {'f':24} {'rate':>6} {'stated':>7} {'observed':>8} {'fixed point':>11} {'auto':>4}  σ's error")
    report, right = {}, True
    for section, f, psi, derivative, rate in cases:
        sigma, slope = psi(x).sum(), np.sum(derivative(x) / (2 * a))
        if section == "§5":
            sigma, slope = np.exp(-sigma / n), -np.exp(-sigma / n) / n * slope
        C = -rate / slope * sp.eye_array(n)
        equation = qlbig.Equation(A, A, C, A @ X + X @ A + sigma * C, f)
        limit = 200 if abs(rate) < 1 else 20
        auto, plain = (
            qlbig.solve(equation, method="implicit", sigma0=0.8 * sigma, sigma_maxiter=limit, iteration=iteration)
            for iteration in ("auto", "fixed-point")
        )
        moves = np.diff([step.sigma for step in plain.history if step.phase == "sigma"])
        observed = moves[2] / moves[1] if len(moves) > 3 else np.nan
        steps = "closed form" if not len(moves) else str(len(moves)) if plain.converged else "none"
        off = abs(auto.sigma - sigma)
        right &= auto.converged and off <= 3 * auto.sigma_error and abs(auto.rate - rate) < 0.02
        right &= plain.converged == (abs(rate) < 1)
        print(
            f"{section} {f:24} {rate:6.3f} {auto.rate:7.3f} {observed:8.3f} {steps:>11} {auto.evaluations:4}  "
            f"{off / sigma:.1e} ± {auto.sigma_error / sigma:.1e}",
            flush=True,
        )
        report[f"{f} at {rate}"] = {"stated": auto.rate, "observed": observed, "steps": steps, "auto": auto.evaluations}
    return report, right


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small sizes and few seeds")
    parser.add_argument("--rows", nargs="+", choices=[*PSI, HEAT], default=[*PSI, HEAT], help="for scale")
    parser.add_argument("--sizes", nargs="*", type=int, help="for scale; heat takes 9%% of each")
    parser.add_argument("--dense", type=int, help="for scale: the dense method's size, or 0 to leave it out")
    parser.add_argument("--seeds", type=int, default=40, help="for coverage")
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()}")
    warnings.simplefilter("ignore", qlbig.ConvergenceWarning)
    warnings.simplefilter("ignore", qlbig.MultipleSolutionsWarning)
    if given.one:
        print(json.dumps(measure(given.one[0], int(given.one[1]), given.one[2])))
        return 0
    quick = given.quick
    sizes = given.sizes if given.sizes is not None else [400] if quick else [100_000, 1_000_000]
    dense = given.dense if given.dense is not None else 0 if quick else DENSE_LIMIT
    parts = {
        "scale": lambda: scale(given.rows, sizes, dense),
        "coverage": lambda: coverage(*((10, 2) if quick else (39, given.seeds))),
        "twins": lambda: twins(200 if quick else 10_000),
    }
    outcomes = {name: parts[name]() for name in given.parts or PARTS}
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "implicit.json").write_text(
        json.dumps({name: report for name, (report, _) in outcomes.items()}, indent=1)
    )
    if wrong := [name for name, (_, right) in outcomes.items() if not right]:
        print("wrong:", ", ".join(wrong), file=sys.stderr)
    return len(wrong)


if __name__ == "__main__":
    sys.exit(main())
