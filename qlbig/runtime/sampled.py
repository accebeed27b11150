"""Numbers and arrays that carry their sampling error."""

from __future__ import annotations

from typing import Any

import numpy as np


class Sampled:
    """A number or an array that may come from probes.

    Attributes:
        error: Half-width of a 95% interval, for an array entry by entry; 0 where nothing was left to chance.
        method: How it was found.
    """

    error: float | np.ndarray
    method: str

    def __repr__(self) -> str:
        return f"{super().__repr__()} ± {np.max(self.error):.1e} ({self.method})"


class SampledFloat(Sampled, float):
    __str__ = float.__repr__


class SampledComplex(Sampled, complex):
    __str__ = complex.__repr__


class SampledArray(Sampled, np.ndarray):
    """Arithmetic and indexing give plain arrays, as the error is no longer theirs."""

    def __array_wrap__(self, array: np.ndarray, context: object = None, return_scalar: bool = False) -> np.ndarray:  # type: ignore[override]
        return np.asarray(array)[()]

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __repr__(self) -> str:
        note = f" ± {np.max(self.error):.1e} at most ({self.method})" if hasattr(self, "error") else ""
        return repr(np.asarray(self)) + note


def with_error(value: complex | np.ndarray, error: float | np.ndarray = 0.0, method: str = "exact") -> Any:
    """The value as a `Sampled` one."""
    sampled: Sampled
    if isinstance(value, np.ndarray):
        sampled, error = value.view(SampledArray), error + np.zeros(value.shape)
    else:
        sampled = SampledComplex(value) if isinstance(value, complex) else SampledFloat(value)
    sampled.error, sampled.method = error, method
    return sampled
