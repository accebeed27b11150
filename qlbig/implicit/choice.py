"""Which model serves which f."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from qlbig.errors import InputError
from qlbig.functionals.base import Functional
from qlbig.functionals.frobenius import FrobeniusSquared, FunctionOfNorm
from qlbig.functionals.function_of_trace import FunctionOfTrace
from qlbig.functionals.inverse import TraceInverse
from qlbig.functionals.linear import Trace
from qlbig.functionals.power import TracePower
from qlbig.functionals.trace_of_function import TraceOfFunction
from qlbig.implicit.coupled import Coupled
from qlbig.implicit.inner_outer import InnerOuter
from qlbig.implicit.model import Model, Span
from qlbig.implicit.polynomials import Composed, Linear, OfNorm, Polynomial
from qlbig.options import Options
from qlbig.trace.psi import Psi


def model_for(functionals: Sequence[Functional]) -> Callable[[Span, Options], Model]:
    """Raises `InputError` for a functional of the caller's own, which needs X's factors."""
    weights = [f.H for f in functionals if isinstance(f, Trace)]
    if len(weights) == len(functionals):
        return partial(Linear, weights=weights)
    if len(functionals) > 1:
        return partial(Coupled, functionals=functionals, alone=[model_for([f]) for f in functionals])
    match functionals:
        case [FunctionOfTrace() as f]:
            return partial(Composed, f=f)
        case [TracePower() | FrobeniusSquared() as f]:
            return partial(Polynomial, f=f)
        case [FunctionOfNorm() as f]:
            return partial(OfNorm, f=f)
        case [TraceOfFunction() as f]:
            return partial(InnerOuter, psi=Psi.of(f.psi), offset=f.offset, weight=f.weight)
        case [TraceInverse(_factor=factor)]:
            return partial(InnerOuter, psi=Psi(lambda nodes: factor / nodes), offset=None, weight=None)
    names = ", ".join(map(str, functionals))
    raise InputError(f"the implicit method cannot evaluate f = {names}; write f as an expression")
