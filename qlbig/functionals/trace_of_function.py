"""f(X) = trace(weight · ψ(X + offset)) (§4 and §6 of the paper)."""

import dataclasses
import functools
import warnings

import numpy as np

from qlbig.errors import ConvergenceWarning, InputError
from qlbig.functionals.base import Ansatz, Functional, Root, ScalarEquation
from qlbig.functionals.curve import Curve, Value
from qlbig.functionals.exact_trace import LARGEST_EXACT, ExactTrace
from qlbig.functionals.frame import Frame
from qlbig.functionals.inverse import TraceInverse
from qlbig.functionals.probed_offset import OffsetModel
from qlbig.functionals.probed_whole import WholeModel
from qlbig.functionals.probing import FIRST_SAMPLES, Model, excess, first_plan, nuclear_norm
from qlbig.functionals.search import find_roots, follow
from qlbig.functionals.square import optional_matrix, require_square
from qlbig.functionals.term import ExactTerm, Term
from qlbig.matrices.operands import is_complex
from qlbig.options import Options
from qlbig.runtime.types import MatrixLike, Sigma
from qlbig.status import Status
from qlbig.trace.hutch import UNSETTLED
from qlbig.trace.operators import Operator, rough_norm
from qlbig.trace.psi import Psi, PsiLike
from qlbig.trace.quadrature import LONGEST_ARNOLDI
from qlbig.trace.spectrum import is_hermitian

# Long vectors for a block of probes in a recurrence, and for the three blocks of the offset's Krylov space.
RECURRENCE_VECTORS = 96


class TraceOfFunction(Functional):
    """f(X) = trace(weight · ψ(X + offset)), where ψ is applied as a matrix function.

    Without an offset f is computed exactly, whatever the size. With one, a large problem is sampled: see the options
    `estimator`, `probes` and `seed`.

    Args:
        psi: "exp", "exp_neg" for exp(−t), "sqrt", "log", "inv", or a vectorised scalar function. It is given
            eigenvalues, which may be complex if X + offset is not Hermitian, and returns NaN where it is undefined.
        offset: n × n: dense, sparse, a `LowRank` or a `LinearOperator`.
        weight: n × n, likewise; the identity by default.
    """

    def __init__(self, psi: PsiLike, offset: MatrixLike | None = None, weight: MatrixLike | None = None) -> None:
        self.psi = psi
        self.offset, self.weight = optional_matrix(offset, "offset"), optional_matrix(weight, "weight")
        self._psi = Psi.of(psi)
        self.needs_full_rank = not np.isfinite(self._psi.at_zero) and offset is None

    def check(self, shape: tuple[int, int]) -> None:
        require_square(self, shape, offset=self.offset, weight=self.weight)

    def scalar_equation(self, options: Options) -> ScalarEquation:
        plain = self.offset is None and self.weight is None and options.estimator in ("auto", "exact")
        if plain and self.psi == "inv":
            return TraceInverse().scalar_equation(options)
        return _MatrixFunction(self, options)

    def __str__(self) -> str:
        argument = "X" if self.offset is None else "X + H"
        name = self.psi if isinstance(self.psi, str) else "psi"
        if name == "exp_neg":
            name, argument = "exp", "-X" if self.offset is None else "-(X + H)"
        return self.text or f"trace({'' if self.weight is None else 'W @ '}{name}({argument}))"


class _MatrixFunction(ScalarEquation):
    def __init__(self, f: TraceOfFunction, options: Options) -> None:
        super().__init__(options)
        self.f, self.exact = f, ExactTrace(f._psi, f.offset, f.weight)
        self._probing = options.estimator in ("hutchinson", "hutch++")
        self.sampled = self._probing or (options.estimator == "auto" and f.offset is not None)
        self._model: Model | None = None
        self._weight_norm = 1.0
        if self.sampled:
            first_plan(options, options.estimator == "hutch++")  # refuses too few probes before any work is done
        elif f.offset is not None and f.offset.shape[0] > LARGEST_EXACT and options.method != "dense":
            raise InputError(
                f"estimator='exact' must form X + offset, which has more than {LARGEST_EXACT} rows; use 'auto'"
            )

    def value(self, frame: Frame, core: np.ndarray) -> complex:
        if self.f.offset is None or frame.dense or frame.shape[0] <= LARGEST_EXACT:
            return self.exact.at(frame, core).value
        # X as the ansatz 0 + σ X at σ = 1, refined as if for a root.
        ansatz = Ansatz(frame, 0 * core, (core,), 0.0, np.ones(1))
        term, one = _Sampled(self, ansatz, 0), np.ones(1)
        while np.isfinite((found := term.at(one)).value):
            allowed = self.options.sigma_tolerance(True) * abs(found.value)
            if not (term.gives_way(one, found) or term.model.tighten(one, found, allowed)):
                if found.noise + found.bias > max(allowed, found.sampling):
                    message = f"f = {self.f} is known to ± {found.noise + found.bias:.1e} only: {UNSETTLED}"
                    warnings.warn(message, ConvergenceWarning, stacklevel=3)
                break
        return found.value

    def difference(self, frame: Frame, core: np.ndarray, other: np.ndarray) -> float:
        if self.f.offset is None or self._model is None:
            return super().difference(frame, core, other)
        return self._weight_norm * self._model.steepness * nuclear_norm(other - core)

    def track(self, ansatz: Ansatz, previous: Sigma | None) -> Sigma | None:
        if self.f.offset is not None:
            return previous
        return follow(self._exact_curve(self.exact, ansatz, self.is_real(ansatz)), previous)

    def roots(self, ansatz: Ansatz, every: bool) -> list[Root]:
        if self._is_sampled(ansatz):
            return self._sampled_roots(ansatz, every)
        exact, real, note = self.exact, self.is_real(ansatz), "exact trace"
        if ansatz.frame.dense and self.options.iteration == "fixed-point" and (changed := exact.diagonalised(ansatz)):
            (exact, ansatz), note = changed, "N diagonalised"
        return [_noted(root, note) for root in find_roots(self._exact_curve(exact, ansatz, real), every)]

    def term(self, ansatz: Ansatz, index: int) -> Term:
        return _Sampled(self, ansatz, index) if self._is_sampled(ansatz) else self._exact_term(ansatz)

    def cheap_term(self, ansatz: Ansatz) -> Term | None:
        return self._exact_term(ansatz) if self.f.offset is None else None

    def workspace_vectors(self) -> int:
        if not self.sampled:
            return 0
        if self.f.offset is None:
            return FIRST_SAMPLES
        sketch = first_plan(self.options, self.options.estimator == "hutch++").sketch
        return RECURRENCE_VECTORS + 3 * sketch + (0 if self._hermitian_offset else LONGEST_ARNOLDI)

    @functools.cached_property
    def _hermitian_offset(self) -> bool:
        return self.f.offset is None or Operator.of(self.f.offset).hermitian

    def _is_sampled(self, ansatz: Ansatz) -> bool:
        self.sampled = self.sampled and (self._probing or not ansatz.frame.dense)
        return self.sampled

    def _exact_term(self, ansatz: Ansatz) -> Term:
        return ExactTerm(lambda sigma: self.exact.at(ansatz.frame, ansatz.core(sigma)), self.is_real(ansatz))

    def _exact_curve(self, exact: ExactTrace, ansatz: Ansatz, real: bool) -> Curve:
        return Curve(lambda sigma: exact.at(ansatz.frame, ansatz.core(sigma)), ansatz, self.options, real=real)

    def _sampled_roots(self, ansatz: Ansatz, every: bool) -> list[Root]:
        """Solve with a cheap estimate of f, tighten it as far as the root found demands, and solve again."""
        term, evaluations, start = _Sampled(self, ansatz, 0), 0, None
        while True:
            curve = Curve(term.at, ansatz, self.options, real=term.real)
            if start is None and self.options.sigma0 is None and curve.settled(0.0, 0.0):
                start = curve.at(0.0).value  # where C is tiny σ = 0 would do for X, but it is reported as f(X) too
            roots = find_roots(curve, every, start)
            evaluations += len(curve.known)
            asked = [root for root in (roots if every else roots[:1]) if root.status is Status.CONVERGED]
            if any(term.gives_way(sigma, curve.at(sigma)) for sigma in (0.0, *(root.sigma for root in asked))):
                start = None
                continue
            if not any(term.tighten(root.sigma, curve.at(root.sigma), self._allowed(ansatz, root)) for root in asked):
                break
            # The paper's iteration starts afresh, so that its history is the one that the paper describes.
            start = asked[0].sigma if self.options.iteration != "fixed-point" else None
        roots = [dataclasses.replace(_noted(root, str(term)), evaluations=evaluations) for root in roots]
        return [self._judged(ansatz, root, curve.at(root.sigma), term) for root in roots]

    def _allowed(self, ansatz: Ansatz, root: Root) -> float:
        """The error in f that would use up σ's tolerance."""
        return self.options.sigma_tolerance(True) * float(ansatz.sigma_scale(root.sigma)[0]) * abs(1 - root.slope)

    def _judged(self, ansatz: Ansatz, root: Root, found: Value, term: Term) -> Root:
        """Give up at once where the estimate is what misses the tolerance: more Krylov steps would not help."""
        if root.status is Status.CONVERGED and (complaint := term.complaint(found, self._allowed(ansatz, root))):
            return dataclasses.replace(root, status=Status.MAX_ITERATIONS, message=complaint)
        return root

    def prepared(self, ansatz: Ansatz, own: int, whole: bool = False) -> Model:
        """The model, which keeps its probes while the frame grows; with `whole`, one that probes X + H afresh."""
        if whole:
            self._model = WholeModel(self.exact, self.options)
        f = self.f
        if self._model is None and f.offset is not None and f.weight is None:
            split = OffsetModel(f._psi, f.offset, self.options)
            # ψ(X + H) may exist where ψ(H) does not.
            self._model = split if np.isfinite(split.base.value) else None
        if self._model is None:
            self._model = WholeModel(self.exact, self.options)
            self._weight_norm = 1.0 if f.weight is None or f.offset is None else rough_norm(f.weight)
        self._model.prepare(ansatz, own)
        return self._model

    def is_real(self, ansatz: Ansatz) -> bool:
        """Whether f is real at real σ: for real data, and for Hermitian data."""
        cores, matrices = ansatz.cores, [part for part in (self.f.offset, self.f.weight) if part is not None]
        if np.iscomplexobj(self.f._psi.at_zero):
            return False
        if not any(map(is_complex, (*cores, *matrices, ansatz.frame.left))):
            return True
        hermitian = ansatz.frame.mirrored and all(map(is_hermitian, cores))
        return hermitian and all(Operator.of(matrix).hermitian for matrix in matrices)


class _Sampled(Term):
    sampled = True
    real: bool

    def __init__(self, equation: _MatrixFunction, ansatz: Ansatz, own: int) -> None:
        self._prepared = functools.partial(equation.prepared, ansatz, own)
        self.model, self.real = self._prepared(), equation.is_real(ansatz)

    def at(self, sigma: Sigma) -> Value:
        return self.model.at(sigma)

    def gives_way(self, sigma: Sigma, found: Value) -> bool:
        """Go over to probing X + H whole where trace(ψ(H)) and the change that X makes cancel."""
        if not isinstance(self.model, OffsetModel) or not self.model.cancels(sigma, found):
            return False
        self.model = self._prepared(whole=True)
        return True

    def tighten(self, sigma: Sigma, found: Value, allowed: float) -> bool:
        return self.gives_way(sigma, found) or self.model.tighten(sigma, found, allowed)

    def complaint(self, found: Value, allowed: float) -> str:
        plan, adaptive = self.model.plan, self.model.options.probes is None
        if found.noise + found.bias > max(allowed, found.sampling if adaptive else 0.0):
            return f"f is known to ± {found.noise + found.bias:.1e} only, short of sigma_rtol: {UNSETTLED}"
        if adaptive and found.sampling > allowed:
            needed = plan.needed(excess(found.sampling, allowed))
            return (
                f"{plan} misses sigma_rtol, which would take about {needed:.0e} probes; "
                "raise sigma_rtol, set probes, or try another estimator"
            )
        return ""

    def deviations(self, sigma: Sigma) -> np.ndarray:
        return self.model.deviations

    def __str__(self) -> str:
        return str(self.model)


def _noted(root: Root, note: str) -> Root:
    return dataclasses.replace(root, method=f"{root.method}, {note}")
