"""Estimates of trace(ψ(operator)) from products with the operator alone."""

from qlbig.trace.estimators import hutchinson, hutchpp
from qlbig.trace.hutch import Estimate

__all__ = ["Estimate", "hutchinson", "hutchpp"]
