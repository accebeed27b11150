"""Counts the verdicts on seeded random equations: `python -m bench.trust --draws 10000`."""

import argparse
import importlib.util
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import qlbig
from bench.trust_draws import draw

# A converged result is wrong if it is off by more than this many times its stated error.
ALLOWANCE = 3.0
LEAST_CONVERGED = 0.98


def verdict(seed: int) -> tuple[str, str]:
    """ "right", "wrong", "false error" or "stopped", and the particulars."""
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", qlbig.ConvergenceWarning)
        warnings.simplefilter("ignore", qlbig.MultipleSolutionsWarning)
        drawn = draw(seed)
        if drawn.options["linear_solver"] == "pardiso" and not importlib.util.find_spec("pypardiso"):
            drawn.options["linear_solver"] = "auto"
        label, started = (
            f"{seed}: {' '.join(f'{key}={value}' for key, value in drawn.traits.items())}",
            time.process_time(),
        )
        try:
            result = qlbig.solve(drawn.equation, **drawn.options)
        except Exception as error:
            return "false error", f"{label}: {error!r}"
        label += f" ({time.process_time() - started:.1f} s)"
        if result.status is not qlbig.Status.CONVERGED:
            return "false error" if result.converged else "stopped", f"{label}: {result.message}"
        sigma, X, doubt = drawn.answer(result.sigma)
        of_sigma = max(np.max(np.abs(result.sigma - sigma)) - doubt, 0)
        of_X = np.linalg.norm(result.X.toarray() - X) / np.linalg.norm(X)
        of_X = max(of_X - (doubt and doubt / abs(sigma)), 0)
        right = of_sigma <= ALLOWANCE * result.sigma_error and of_X <= ALLOWANCE * result.error
        figures = f"σ off by {of_sigma:.1e} of {result.sigma_error:.1e}, X by {of_X:.1e} of {result.error:.1e}"
        return "right" if right else "wrong", f"{label}: {figures}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    counts = Counter({"right": 0, "stopped": 0, "wrong": 0, "false error": 0})
    with ProcessPoolExecutor(arguments.processes) as pool:
        for name, text in pool.map(verdict, range(arguments.first, arguments.first + arguments.draws), chunksize=10):
            counts[name] += 1
            if name != "right":
                print(f"{name:<11} {text}", flush=True)
    print(", ".join(f"{count} {name}" for name, count in counts.items()))
    return int(counts["wrong"] + counts["false error"] > 0 or counts["right"] < LEAST_CONVERGED * arguments.draws)


if __name__ == "__main__":
    raise SystemExit(main())
