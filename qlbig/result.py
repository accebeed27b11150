"""What a solve returns."""

from __future__ import annotations

import html
import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.lowrank import LowRank
from qlbig.runtime.arrays import shape_text
from qlbig.runtime.types import Sigma
from qlbig.status import Status, Step


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A solution X ≈ M + σ N, with what is known of its accuracy.

    Attributes:
        X: The solution, compressed as far as the tolerances allow, unless ADI has found that not to pay; from the
            implicit method an operator, as are M and N.
        M: L⁻¹(D), for the Sylvester operator L.
        N: −L⁻¹(C); a list for several terms, and zero for a Sylvester equation.
        sigma: f(X), or its estimate where f is sampled; an array for several terms.
        sigma_error: Half-width of a 95% interval for the exact σ; for several terms, the largest of them. Where
            several are sampled and some f is nonlinear, it covers all of them at once.
        residual: ‖R‖ / max(‖D‖, ‖σ C‖) for this X and this σ, computed from the factors; from the implicit
            method an upper confidence bound, by probes.
        error: The estimated ‖X − X*‖ / ‖X‖, for the exact solution X*; NaN if loaded from a file that lacks it.
        status: Why the solver stopped.
        rate: The slope of f(M + σ N) at the solution. For several linear terms it is the dominant eigenvalue of
            [fᵢ(Nⱼ)], and if any is nonlinear the spectral radius of the Jacobian [∂fᵢ / ∂σⱼ].
        history: A record a step.
        message: The status in words, with what to do about it.
        f: The equation's f, in words.
        method: "rational", "extended", "adi", "dense" or "implicit".
        linear_solver: What solved the shifted systems; empty on the dense path.
        sigma_method: How σ was found.
        other_sigmas: The equation's other roots, as far as they are known; each is a tuple for several terms.
        evaluations: How often f was evaluated in the last search for σ.
        descriptor: Whether X solves the equation projected onto the pencils' finite eigenvalues.
        rtol: The tolerance that was asked for; NaN if loaded from a file that lacks it.
        seconds: The time of the whole solve.
        linear_seconds: The part of it spent in sparse factorisations and solves.
        gain: For a Riccati equation, the regulator's K or the filter's L; otherwise `None`.
    """

    X: LowRank | ImplicitMatrix
    M: LowRank | ImplicitMatrix
    N: Any
    sigma: Any
    sigma_error: float
    residual: float
    status: Status
    error: float = math.nan
    rate: Any = 0.0
    history: list[Step] = field(default_factory=list)
    message: str = ""
    f: str = ""
    method: str = ""
    linear_solver: str = ""
    sigma_method: str = ""
    other_sigmas: tuple[Any, ...] = ()
    evaluations: int = 0
    descriptor: bool = False
    rtol: float = math.nan
    seconds: float = 0.0
    linear_seconds: float = 0.0
    gain: np.ndarray | None = None

    @property
    def converged(self) -> bool:
        """Whether `residual` is within `rtol`, `error` within √`rtol`, and `sigma_error` within `sigma_rtol`."""
        return self.status in (Status.CONVERGED, Status.NON_UNIQUE)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result atomically: HDF5, which `qlbig.load` reads, or an export for a `.npz` or `.mat` path."""
        from qlbig.io import save  # io builds on this class

        save(self, path)

    def summary(self) -> dict[str, str]:
        """The lines of the printed summary, by label."""
        lines = {"status": self.status.value.replace("_", " ")}
        if self.f:
            lines["f"] = self.f
            lines["sigma"] = f"{_digits(self.sigma, self.sigma_error)} ± {self.sigma_error:.1e} ({self.sigma_method})"
        lines["residual"] = f"{self.residual:.2e}"
        if not math.isnan(self.error):
            lines["error"] = f"{self.error:.1e}"
        storage = f"rank {self.X.rank}" if isinstance(self.X, LowRank) else f"an operator of {self.X.steps} ADI steps"
        lines["X"] = f"{shape_text(self.X.shape)}, {storage}"
        if self.gain is not None:
            lines["gain"] = shape_text(self.gain.shape)
        lines["method"] = ", ".join(filter(None, [self.method, self.linear_solver]))
        lines["seconds"] = f"{self.seconds:.2f}"
        return lines | ({"note": self.message} if self.message else {})

    def __repr__(self) -> str:
        return "\n".join(f"{label:<9} {text}" for label, text in self.summary().items())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = [cell("th", label) + cell("td", html.escape(text)) for label, text in self.summary().items()]
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _digits(sigma: Sigma, error: float) -> str:
    """σ with one digit more than its error supports."""
    if isinstance(sigma, np.ndarray) and sigma.ndim:
        return "[" + ", ".join(_digits(value, error) for value in sigma) + "]"
    with np.errstate(all="ignore"):
        supported = np.log10(np.abs(sigma) / np.float64(error))
    return f"{sigma:.{int(np.clip(np.nan_to_num(supported, nan=0) + 2, 3, 12))}g}"
