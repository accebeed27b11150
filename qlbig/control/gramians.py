"""Gramians from the solver, and their square roots."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from qlbig.api import SilentSolver
from qlbig.control.dynamics import Dynamics
from qlbig.control.stability import UnstableSystemError, require_stable
from qlbig.equation import Equation
from qlbig.errors import SingularEquationError, SingularMassError
from qlbig.lowrank import LowRank, positive_root
from qlbig.matrices.operands import adjoint
from qlbig.matrices.pencil import Pencil
from qlbig.options import Options
from qlbig.relations import residual
from qlbig.result import Result
from qlbig.runtime import threads
from qlbig.runtime.progress import begin_stage
from qlbig.runtime.rows import column_norms, combine, norm
from qlbig.runtime.types import Block
from qlbig.solver.loop import TRUSTED_RESIDUAL
from qlbig.status import Status

# This leaves a diffusion model's Hankel values five digits down to 1e-6 of the largest; the solver's default, three.
HANKEL_RTOL = 1e-10
# A random input has about 1 / n of its square along each mode, so no unstable one fits into a residual far below that.
PROBE_SHARE = 1e-3
# The Gramian of a random input has no low rank if the damping is light, so the search for unstable poles ends here.
PROBE_STEPS = 25
# A converged Gramian's negative part is error. Beyond this multiple of √rtol it is more than `converged` allows.
INDEFINITE = 10.0


class GramianSolver:
    """Solves for one Gramian after another, in silence. A pencil and its transpose share their factorisations.

    Unless the options have an `rtol`, it is `aim`, or as near to that as rounding allows. Without `compress`, ADI
    leaves a Gramian as it has built it.
    """

    def __init__(self, options: Mapping[str, object], aim: float = HANKEL_RTOL, compress: bool = False) -> None:
        self._default_rtol = options.get("rtol") is None
        self._options = Options.from_keywords({**options, "rtol": aim} if self._default_rtol else dict(options))
        self._solver, self._compress = SilentSolver(self._options, compress), compress

    def pair(
        self, dynamics: Dynamics, B: Block, C: Block, attempt: int = 0, unless_dense: bool = False
    ) -> tuple[Result, ...]:
        """The controllability and the observability Gramian of a system that is checked to be stable.

        With `unless_dense` there are none if the first took the dense method, as Hammarling's factors are better.
        """
        if dynamics.split:
            self._options = replace(self._options, descriptor=True)
        again = f", round {attempt + 1}" if attempt else ""
        if not self._compress and (both := self._in_one_run(dynamics, B, C, attempt, f"both Gramians{again}")):
            return both
        begin_stage(f"controllability Gramian{again}")
        P = self.gramian(dynamics, B, f"P{attempt or ''}")
        if unless_dense and P.method == "dense":
            return ()
        begin_stage(f"check of stability{again}")
        require_stable(dynamics, (P if P.method == "dense" else self._probe(dynamics)).M.left)
        begin_stage(f"observability Gramian{again}")
        Q = self.gramian(dynamics.T, C.T, f"Q{attempt or ''}")
        return P, replace(Q, X=Q.X.conj(), M=Q.M.conj())

    def gramian(self, dynamics: Dynamics, B: Block, name: str) -> Result:
        """The controllability Gramian. Each `name` has a checkpoint of its own."""
        options = self._options
        if options.checkpoint:
            options = replace(options, checkpoint=f"{os.fspath(options.checkpoint)}.{name}")
        result = self._solved(dynamics, B, options)
        if self._default_rtol and result.status is Status.STAGNATED and result.residual <= TRUSTED_RESIDUAL:
            # Rounding keeps a stiff model from the tighter aim. The basis is kept, so only the verdict is new.
            options = replace(options, rtol=max(Options.rtol, 2 * result.residual))
            result = self._solved(dynamics, B, options)
        values = result.M.core.diagonal().real if _is_diagonal(result.M.core) else np.linalg.eigvalsh(result.M.core)
        indefinite = -values.min(initial=0) > INDEFINITE * np.sqrt(options.rtol) * np.abs(values).max(initial=0)
        if indefinite or not result.converged:
            require_stable(dynamics, result.M.left)
        if indefinite and result.converged:
            raise UnstableSystemError.because("its Lyapunov equation has no semidefinite solution", dynamics.discrete)
        return result

    def _in_one_run(self, dynamics: Dynamics, B: Block, C: Block, attempt: int, stage: str) -> tuple[Result, ...]:
        """P and Q, if the pencil is Hermitian and the solver takes ADI; otherwise nothing.

        ADI never mixes the inputs' columns, so one run serves B, Cᴴ and the random input that checks stability.
        """
        pencil = Pencil(dynamics.continuous.A, dynamics.continuous.E)
        blocks = [B, C.conj().T, self._random_input(dynamics)]
        sizes = [norm(block) for block in blocks]
        if dynamics.split or not pencil.hermitian or not all(sizes) or self._options.rtol > PROBE_SHARE / len(B):
            return ()
        inputs = np.hstack([block / size for block, size in zip(blocks, sizes, strict=True)])
        stays_whole = not (pencil.real and np.iscomplexobj(inputs))
        if not stays_whole or self._solver.method_for(_equation(dynamics, inputs), self._options) != "adi":
            return ()
        begin_stage(stage)
        joint = self.gramian(dynamics, inputs, f"PQ{attempt or ''}")
        if joint.method != "adi" or not joint.converged:
            return ()
        self._solver.forget_bases()  # the parts are copies, and no later solve has these inputs
        Z, weights = joint.M.left, joint.M.core.diagonal()
        owners = np.resize(np.repeat(range(3), [block.shape[1] for block in blocks]), len(weights))
        traces = column_norms(Z) ** 2 * weights.real

        def part(index: int) -> Result:
            own = owners == index
            columns = Z.T[own].T
            columns *= sizes[index] * np.sqrt(weights[own].real)
            error = joint.error * traces.sum() / traces[own].sum()  # all of it may lie in this part
            return replace(with_factor(joint, columns), error=error)

        with threads.pool():
            return tuple(threads.each(part, (0, 1)))

    def _random_input(self, dynamics: Dynamics) -> Block:
        source = np.random.default_rng(self._options.seed).standard_normal((dynamics.A.shape[0], 1))
        scales = dynamics.continuous.scales
        return source / scales[0][:, None] if scales else source

    def _probe(self, dynamics: Dynamics) -> Result:
        """The Gramian of a random input, whose basis holds the unstable modes that B and C miss too."""
        size = dynamics.A.shape[0]
        options = replace(self._options, rtol=PROBE_SHARE / size, maxiter=PROBE_STEPS)
        options = replace(options, checkpoint=None, callback=None, progress=False)
        return self._solved(dynamics, self._random_input(dynamics), options)

    def _solved(self, dynamics: Dynamics, B: Block, options: Options) -> Result:
        try:
            result = self._solver.results(_equation(dynamics, B), options=options)[0]
            if result.status is Status.NON_UNIQUE:
                raise SingularEquationError(result.message)
        except (SingularEquationError, SingularMassError) as error:
            if isinstance(error, SingularMassError) and not dynamics.discrete:
                raise
            edge = "the unit circle" if dynamics.discrete else "the imaginary axis"
            evidence = f"a pole lies on {edge} to working precision, or two are mirror images in it"
            raise UnstableSystemError.because(evidence, dynamics.discrete) from error
        return result


def _equation(dynamics: Dynamics, B: Block) -> Equation:
    pencil = dynamics.continuous
    return Equation(pencil.A, adjoint(pencil.A), None, -LowRank(B), mass=pencil.E)


def square_root(gramian: Result) -> Block:
    """Z with Z Zᴴ the Gramian before it was compressed: what is small in one Gramian may be large in the other."""
    left, core = gramian.M.left, gramian.M.core
    if _is_diagonal(core):
        # ADI's columns are the factor already, and their weights say nothing of their sizes.
        return left if np.all(core.diagonal() == 1) else left * np.sqrt(core.diagonal().real.clip(min=0))
    return combine(left, positive_root(core))


def with_factor(gramian: Result, Z: Block) -> Result:
    """The same result, with Z Zᴴ for its matrices."""
    X = LowRank(Z)
    return replace(gramian, X=X, M=X, N=0 * X)


def residual_of(dynamics: Dynamics, B: Block, Z: Block) -> float:
    """The relative residual of Z Zᴴ as the controllability Gramian."""
    inputs = dynamics.split.left(B) if dynamics.split else B
    return residual(_equation(dynamics, inputs), LowRank(Z)).norm() / (LowRank(inputs).norm() or 1)


def _is_diagonal(core: np.ndarray) -> bool:
    return np.count_nonzero(core) == np.count_nonzero(core.diagonal())


def falls_short(gramian: Result) -> bool:
    """A residual that rounding holds up is no matter here, if the Gramian itself is as good as a converged one."""
    accurate = gramian.status is Status.STAGNATED and gramian.error <= max(gramian.rtol, Options.rtol) ** 0.5
    return not (gramian.converged or accurate)


def shortfalls_of(gramians: Sequence[Result]) -> list[str]:
    """A warning's text for each of P and Q that is not accurate enough."""
    named = zip(("controllability", "observability"), gramians, strict=False)
    return [f"{each.status.name} in the {name} Gramian: {each.message}" for name, each in named if falls_short(each)]
