"""Moved."""

from qlbig.spectra.guess import estimate_spectrum  # noqa: F401
