"""Counts the verdicts on seeded random equations: `python -m bench.trust --draws 10000`.

`--kind NAME` takes the equations from `draw(seed)` in `bench/trust_NAME.py`. A kind that is not judged by the result
of `solve` has a `verdict(seed, **options)` there instead, which answers as `verdict` does here.
"""

import argparse
import importlib.util
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import qlbig
from bench.trust_draws import Draw

# A converged result is wrong if it is off by more than this many times its stated error.
ALLOWANCE = 3.0
LEAST_CONVERGED = 0.98
# A tenth of the default draws are large: those whose seed ends in this digit.
LARGE_DIGIT = 5


def verdict(seed: int, kind: str = "draws", **options: Any) -> tuple[str, str]:
    """ "right", "wrong", "false error" or "stopped", and the particulars. `options` replace those that are drawn."""
    if kind == "draws" and seed % 10 == LARGE_DIGIT:
        kind = "large"
    source = importlib.import_module(f"bench.trust_{kind}")
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", qlbig.ConvergenceWarning)
        warnings.simplefilter("ignore", qlbig.MultipleSolutionsWarning)
        if hasattr(source, "verdict"):
            return source.verdict(seed, **options)
        return _judged(seed, source.draw(seed), options)


def _judged(seed: int, drawn: Draw, chosen: dict[str, Any]) -> tuple[str, str]:
    options = drawn.options | chosen
    if any(f.needs_full_rank for f, _ in drawn.equation.terms):  # which no low-rank method can serve
        options["method"] = drawn.options.get("method", "auto")
    if options.get("linear_solver") == "pardiso" and not importlib.util.find_spec("pypardiso"):
        options["linear_solver"] = "auto"
    label = f"{seed}: {' '.join(f'{key}={value}' for key, value in (drawn.traits | chosen).items())}"
    started = time.process_time()
    try:
        result = qlbig.solve(drawn.equation, **options)
    except Exception as error:
        return "false error", f"{label}: {error!r}"
    label += f" ({time.process_time() - started:.1f} s)"
    if result.status is not qlbig.Status.CONVERGED:
        return "false error" if result.converged else "stopped", f"{label}: {result.message}"
    sigma, X, doubt = drawn.answer(result.sigma)
    of_sigma = max(np.max(np.abs(result.sigma - sigma)) - doubt, 0)
    of_X = np.linalg.norm(result.X.toarray() - X) / np.linalg.norm(X)
    of_X = max(of_X - (doubt and doubt / np.max(np.abs(sigma))), 0)
    right = of_sigma <= ALLOWANCE * result.sigma_error and of_X <= ALLOWANCE * result.error
    figures = f"σ off by {of_sigma:.1e} of {result.sigma_error:.1e}, X by {of_X:.1e} of {result.error:.1e}"
    return "right" if right else "wrong", f"{label}: {figures}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=2)
    kinds = sorted(path.stem.removeprefix("trust_") for path in Path(__file__).parent.glob("trust_*.py"))
    parser.add_argument("--kind", choices=kinds, default="draws", help="what is drawn")
    parser.add_argument("--method", help="the method for every draw, in place of the one that is drawn")
    arguments = parser.parse_args()
    options = {"method": arguments.method} if arguments.method else {}
    judge = partial(verdict, kind=arguments.kind, **options)
    counts = Counter({"right": 0, "stopped": 0, "wrong": 0, "false error": 0})
    with ProcessPoolExecutor(arguments.processes) as pool:
        for name, text in pool.map(judge, range(arguments.first, arguments.first + arguments.draws), chunksize=10):
            counts[name] += 1
            if name != "right":
                print(f"{name:<11} {text}", flush=True)
    print(", ".join(f"{count} {name}" for name, count in counts.items()))
    return int(counts["wrong"] + counts["false error"] > 0 or counts["right"] < LEAST_CONVERGED * arguments.draws)


if __name__ == "__main__":
    raise SystemExit(main())
