"""How accurate the sampled σ is, and whether its error bar holds, against dense answers."""

from __future__ import annotations

import argparse
import collections
import itertools
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import scipy.sparse as sp

import qlbig
from bench.nonlinear import EXPONENTIAL, LOGARITHM, RESULTS, heat
from bench.paper import conclude

ESTIMATORS = {"hutchinson": qlbig.trace.hutchinson, "hutch++": qlbig.trace.hutchpp}
WITH_OFFSET = {LOGARITHM: np.log, "trace(exp(-(X + H)))": lambda values: np.exp(-values)}
FUNCTIONS = {
    "inv": np.reciprocal,
    "log": np.log,
    "sqrt": np.sqrt,
    "exp(-t)": lambda values: np.exp(-values),
    "t / (t + 0.001)": lambda values: values / (values + 1e-3),
}
# Two functions, and how large each σᵢ Nᵢ is beside M.
PAIRS = {
    "log and exp(-t)": ((np.log, FUNCTIONS["exp(-t)"]), (1.0, 0.5)),
    "sqrt and inv": ((np.sqrt, np.reciprocal), (0.2, 3.0)),
}
# Hutch++ should be this many times as accurate as Hutchinson at this many probes.
ADVANTAGE, COMPARED_PROBES = 1000, 60
# An error bar should cover the answer this often, and be at most this many times the RMS error.
COVERAGE, PADDING = 0.9, 4.0


def dense_ansatz(equation: qlbig.Equation) -> list[np.ndarray]:
    """M and N, by A's eigenvectors."""
    values, Q = np.linalg.eigh(equation.A.toarray())
    return [Q @ (Q.T @ (part @ Q) / np.add.outer(values, values)) @ Q.T for part in (equation.D, -equation.C)]


def dense_sigma(equation: qlbig.Equation, psi: Callable[[np.ndarray], np.ndarray], offset: Any = 0.0) -> float:
    """By Brent's method."""
    M, N = dense_ansatz(equation)
    return scipy.optimize.brentq(
        lambda sigma: psi(np.linalg.eigvalsh(M + offset + sigma * N)).sum() - sigma, 0, 2 * len(M), xtol=1e-13
    )


def errors_and_bars(equation: qlbig.Equation, exact: Any, seeds: int, **options: Any) -> np.ndarray:
    """An unconverged run counts as infinitely wrong."""
    results = (qlbig.solve(equation, seed=seed, **options) for seed in range(seeds))
    pairs = [(np.abs(each.sigma - exact).max() if each.converged else np.inf, each.sigma_error) for each in results]
    return np.array(pairs).T


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def accuracy(points: int, seeds: int, counts: list[int]) -> tuple[dict[str, Any], bool]:
    """σ's error against the products with X that one evaluation of f takes."""
    equation = heat(points, EXPONENTIAL)
    exact, solution = dense_sigma(equation, lambda values: np.exp(-values)), qlbig.solve(equation)
    # The small core is Wᵀ X V: one product for each column of X's factors.
    report: dict[str, Any] = {"exact": {"products": [solution.X.rank], "error": [abs(solution.sigma - exact)]}}
    for name, estimator in ESTIMATORS.items():
        report[name] = {
            "probes": counts,
            "products": [estimator(solution.X, "exp_neg", probes=count).products for count in counts],
            "error": [
                rms(errors_and_bars(equation, exact, seeds, estimator=name, probes=count)[0]) for count in counts
            ],
        }
    plain, deflated = (report[name]["error"][counts.index(COMPARED_PROBES)] for name in ESTIMATORS)
    print(
        f"{EXPONENTIAL}, RMS error of σ at {COMPARED_PROBES} probes: Hutchinson {plain:.1e}, Hutch++ {deflated:.1e}, "
        f"ratio {plain / deflated:.1e}; exact formula {report['exact']['error'][0]:.1e}"
    )
    canvas, panel = plt.subplots(figsize=(6, 4), layout="constrained")
    for name, label in (("hutchinson", "Hutchinson"), ("hutch++", "Hutch++"), ("exact", "exact small-core formula")):
        panel.loglog(report[name]["products"], report[name]["error"], "*" if name == "exact" else "o-", label=label)
    panel.set(xlabel="products with X in one evaluation of f", ylabel=f"error of σ (RMS over {seeds} seeds)")
    panel.set_title(f"{EXPONENTIAL}, n = {points**2}, σ = {exact:.1f}")
    panel.legend()
    canvas.savefig(RESULTS / "estimators.png", dpi=120)
    return report, ADVANTAGE * deflated <= plain < np.inf


def coverage(points: int, seeds: int, least: float) -> tuple[list[dict[str, Any]], bool]:
    report = []
    for f, psi in WITH_OFFSET.items():
        equation = heat(points, f, scale=300)
        exact = dense_sigma(equation, psi, (equation.names or {})["H"].toarray())
        for name in ESTIMATORS:
            errors, bars = errors_and_bars(equation, exact, seeds, estimator=name)
            covered, padding = float(np.mean(errors <= bars)), float(np.median(bars) / rms(errors))
            print(
                f"{f:21} {name:10} σ = {exact:.4f}  RMS error {rms(errors):.1e}  "
                f"covered {covered:.1%} of {seeds}  median bar / RMS {padding:.2f}"
            )
            report.append({"f": f, "estimator": name, "rms": rms(errors), "covered": covered, "padding": padding})
    return report, all(row["covered"] >= least and 0 < row["padding"] <= PADDING for row in report)


def joint_coverage(points: int, seeds: int, least: float, most: float) -> tuple[dict[str, float], bool]:
    """Two sampled terms, whose one `sigma_error` must cover both entries of σ."""
    base, report = heat(points, LOGARITHM, scale=300), {}
    H, second = (base.names or {})["H"].toarray(), qlbig.LowRank(base.D.left[:, 0])
    (M, first_N), (_, second_N) = dense_ansatz(base), dense_ansatz(replace(base, C=second))
    for label, (functions, shares) in PAIRS.items():
        # The solution is chosen, and each C scaled to fit it.
        weights = np.linalg.norm(M) * np.array(shares) / [np.linalg.norm(first_N), -np.linalg.norm(second_N)]
        values = np.linalg.eigvalsh(H + M + weights[0] * first_N + weights[1] * second_N)
        exact = np.array([psi(values).sum() for psi in functions])
        C = [matrix * weight for matrix, weight in zip((base.C, second), weights / exact, strict=True)]
        equation = replace(base, C=C, f=[qlbig.TraceOfFunction(psi, (base.names or {})["H"]) for psi in functions])
        for name in ESTIMATORS:
            errors, bars = errors_and_bars(equation, exact, seeds, estimator=name, method="rational")
            covered = report[f"{label}, {name}"] = float(np.mean(errors <= bars))
            print(
                f"{label:21} {name:10} RMS error {rms(errors):.1e}  "
                f"covered {covered:.1%} of {seeds}  median bar / RMS {np.median(bars) / rms(errors):.2f}"
            )
    return report, all(least <= covered <= most for covered in report.values())


def ill_conditioned_offsets(size: int) -> dict[str, np.ndarray | sp.csr_array]:
    """Three positive definite matrices whose condition numbers are about 1e10."""
    rng = np.random.default_rng(0)
    Q, sites = np.linalg.qr(rng.standard_normal((size, size)))[0], rng.random((size, 2))
    kernel = np.exp(-10 * np.sum((sites[:, None] - sites) ** 2, axis=2))
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    return {
        "graded": (Q * np.logspace(-5, 5, size)) @ Q.T,
        "kernel": kernel + 1e-10 * np.linalg.norm(kernel, 2) * np.eye(size),
        "beam": sp.csr_array(line @ line + 1e-9 * sp.eye_array(size)),
    }


def conditioning(points: int, seeds: int, least: float) -> tuple[dict[str, Any], bool]:
    """Coverage with ill-conditioned offsets. Every run has a seed of its own, so that the counts can be pooled."""
    base, fresh = heat(points, EXPONENTIAL, scale=300), itertools.count()
    (M, N), unconverged = dense_ansatz(base), 0
    covered: dict[str, list[bool]] = collections.defaultdict(list)
    for (kind, H), (label, psi) in itertools.product(ill_conditioned_offsets(points**2).items(), FUNCTIONS.items()):
        alone = psi(np.linalg.eigvalsh(H + 0 * M)).sum()
        # C is scaled so that σ N is as large as M.
        sigma = psi(np.linalg.eigvalsh(H + M + N * (size := np.linalg.norm(M) / np.linalg.norm(N)))).sum()
        equation = replace(base, C=base.C * (size / sigma), f=qlbig.TraceOfFunction(psi, H))
        for name, _ in itertools.product(ESTIMATORS, range(seeds)):
            estimate = ESTIMATORS[name](H, psi, seed=next(fresh))
            result = qlbig.solve(equation, estimator=name, probes=60, seed=next(fresh), sigma0=sigma / 2)
            hits = {
                f"{name} alone": estimate.settled and abs(estimate.value - alone) <= estimate.error,
                f"{name} in a solve": abs(result.sigma - sigma) <= result.sigma_error < abs(sigma),
            }
            unconverged += not result.converged
            for use, hit in hits.items():
                for group in (use, kind, label, "all"):
                    covered[group].append(bool(hit))
    report = {group: float(np.mean(hits)) for group, hits in covered.items()}
    for group, share in sorted(report.items()):
        print(f"condition 1e10, {group:22} covered {share:.1%} of {len(covered[group])}")
    print(f"condition 1e10, {unconverged} of the solves did not converge")
    return report, report["all"] >= least


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="n = 225 and a few seeds, of which one may miss its error bar"
    )
    parser.add_argument("--only", choices=["accuracy", "coverage", "two terms", "conditioning"], help="one part")
    arguments = parser.parse_args()
    quick = arguments.quick
    RESULTS.mkdir(exist_ok=True)
    plt.switch_backend("agg")
    parts = {
        "accuracy": lambda: accuracy(15, 2, [12, 60]) if quick else accuracy(30, 20, [6, 12, 24, 36, 48, 60, 120]),
        "coverage": lambda: coverage(15, 8, 7 / 8) if quick else coverage(30, 200, COVERAGE),
        "two terms": lambda: joint_coverage(15, 4, 3 / 4, 1.0) if quick else joint_coverage(20, 200, 0.93, 0.99),
        "conditioning": lambda: conditioning(6, 1, 0.85) if quick else conditioning(12, 5, 0.94),
    }
    return conclude("estimators", {name: part() for name, part in parts.items() if arguments.only in (None, name)})


if __name__ == "__main__":
    sys.exit(main())
