"""The solver's options, checked."""

from __future__ import annotations

import cmath
import dataclasses
import difflib
import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Complex, Integral, Real
from typing import Any

import numpy as np

from qlbig.errors import InputError
from qlbig.status import Step

CHOICES = {
    "method": ("auto", "rational", "extended", "adi", "dense", "implicit"),
    "linear_solver": ("auto", "rslab", "superlu", "amg", "jacobi", "pardiso"),
    "iteration": ("auto", "fixed-point", "newton"),
    "estimator": ("auto", "exact", "hutchinson", "hutch++"),
    "backend": ("auto", "scipy", "petsc"),
}

# Sampling error falls with the root of the work, so a sampled f cannot be held to √rtol by default.
SAMPLED_SIGMA_RTOL = 1e-3


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords that every solving function takes.

    Attributes:
        rtol: Bound on ‖R‖ / max(‖D‖, ‖σ C‖), in Frobenius norms; several terms put their sum for σ C.
        sigma_rtol: Bound on `sigma_error` / max(|σ|, ‖M‖ / ‖N‖); √rtol by default, or 1e-3 for a sampled f.
        method: "auto", "rational", "extended", "adi", "dense" or "implicit".
        descriptor: Whether to solve the equation projected onto the finite eigenvalues, for a singular mass matrix.
        linear_solver: "auto", "rslab", "superlu", "amg", "jacobi", "pardiso", or a function
            `(matrix, mass, shift) -> solve`, where `solve(block)` solves with matrix + shift · mass.
        poles: The shifts of the rational method, used in turn; chosen by the solver by default.
        iteration: How σ is found for nonlinear f: "auto", "fixed-point" or "newton".
        estimator: How trace(ψ(X)) is evaluated: "auto", "exact", "hutchinson" or "hutch++".
        probes: The number of probe vectors in all; by default as many as `sigma_rtol` needs.
        seed: Seeds the probes.
        sigma0: A start for σ, which chooses among several solutions; for several terms a vector, or one number for all.
        bracket: An interval in which the σ of each nonlinear term is sought.
        maxiter: The most steps of a Krylov method or of ADI.
        sigma_maxiter: The most steps of the iteration for σ.
        max_memory: The process's peak resident memory, in bytes or as text such as "2GB" or "2GiB".
        backend: "auto", "scipy" or "petsc".
        callback: Called with each history record.
        progress: Whether to show progress on standard error.
        checkpoint: A file to save the solver's state to, and to resume from.
        checkpoint_every: Seconds between checkpoints.
    """

    rtol: float = 1e-8
    sigma_rtol: float | None = None
    method: str = "auto"
    descriptor: bool = False
    linear_solver: str | Callable[..., Callable[[np.ndarray], np.ndarray]] = "auto"
    poles: tuple[complex, ...] | None = None
    iteration: str = "auto"
    estimator: str = "auto"
    probes: int | None = None
    seed: int = 0
    sigma0: Any = None
    bracket: tuple[float, float] | None = None
    maxiter: int = 500
    sigma_maxiter: int = 500
    max_memory: int | None = None
    backend: str = "auto"
    callback: Callable[[Step], object] | None = None
    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 60.0

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Options:
        """Checked options; `None` stands for an option's default."""
        known = [option.name for option in dataclasses.fields(cls)]
        for name in keywords.keys() - known:
            nearest = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"the options are {', '.join(known)}"
            if name in ("E", "F", "M"):
                hint = "an equation takes its mass matrices as mass=E, or mass=(E, F)"
            raise InputError(f"unknown option {name!r}; {hint}")
        options = cls(**{name: _checked(name, value) for name, value in keywords.items() if value is not None})
        if options.poles is not None and options.method in ("extended", "adi", "dense"):
            raise InputError(f"poles belong to method='rational', but method is {options.method!r}")
        return options

    def for_terms(self, count: int) -> Options:
        """These options for an equation with so many terms: a `sigma0` for one term is a number."""
        if not isinstance(self.sigma0, tuple) or not count:
            return self
        if len(self.sigma0) != count:
            raise InputError(f"sigma0 must have one entry for each term, {count}, but has {len(self.sigma0)}")
        return dataclasses.replace(self, sigma0=self.sigma0[0]) if count == 1 else self

    def sigma_tolerance(self, sampled: bool) -> float:
        """`sigma_rtol`, or its default."""
        if self.sigma_rtol is not None:
            return self.sigma_rtol
        return SAMPLED_SIGMA_RTOL if sampled else math.sqrt(self.rtol)


def parse_bytes(value: float | str) -> int:
    """Bytes from a number, or from text such as "2GB" (2 · 10⁹) or "2GiB" (2 · 2³⁰)."""
    size = math.nan
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d{1,2})?|\.\d+)\s*(?:([kmgt])(i?)b|b?)\s*", value.lower())
        if match:
            number, prefix, binary = match.groups()
            size = float(number) * (1024 if binary else 1000) ** ("kmgt".index(prefix) + 1 if prefix else 0)
    elif _is(value, Real):
        size = value
    if not 1 <= size < math.inf:
        raise InputError(f"max_memory must be a number of bytes or text such as '2GB' or '2GiB', not {value!r}")
    return int(size)


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _is_finite(value: Any, kind: type) -> bool:
    try:
        return _is(value, kind) and cmath.isfinite(value)
    except OverflowError:
        return False


def _numbers(value: object, kind: type) -> tuple[Any, ...]:
    """The finite numbers of a sequence, or nothing if it holds anything else."""
    items = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(items) if isinstance(items, list | tuple) and all(_is_finite(item, kind) for item in items) else ()


def _checked(name: str, value: Any) -> Any:
    def require(holds: Any, what: str) -> None:
        if not holds:
            raise InputError(f"{name} must be {what}, not {value!r}")

    if name in CHOICES:
        custom = name == "linear_solver" and callable(value)
        require(custom or (isinstance(value, str) and value in CHOICES[name]), f"one of {', '.join(CHOICES[name])}")
    elif name in ("rtol", "sigma_rtol"):
        require(_is_finite(value, Real) and value > 0, "a positive number")
        return float(value)
    elif name in ("maxiter", "sigma_maxiter", "probes", "seed"):
        least = 0 if name == "seed" else 1
        require(_is(value, Integral) and value >= least, f"a whole number of at least {least}")
        return int(value)
    elif name == "poles":
        poles = _numbers([value] if _is(value, Complex) else value, Complex)
        require(poles, "a list of finite numbers")
        return poles
    elif name == "bracket":
        ends = _numbers(value, Real)
        require(len(ends) == 2 and ends[0] < ends[1], "two finite numbers, the lower first")
        return float(ends[0]), float(ends[1])
    elif name == "sigma0":
        if _is_finite(value, Complex):
            return value
        starts = _numbers(value, Complex)
        require(starts, "a finite number, or a list with one for each term")
        return starts
    elif name == "max_memory":
        return parse_bytes(value)
    elif name == "callback":
        require(callable(value), "a function of one history record")
    elif name in ("progress", "descriptor"):
        require(isinstance(value, bool), "true or false")
    elif name == "checkpoint":
        require(isinstance(value, str | os.PathLike) and os.fspath(value), "a path")
    elif name == "checkpoint_every":
        require(_is_finite(value, Real) and value >= 0, "a number of seconds")
    return value
