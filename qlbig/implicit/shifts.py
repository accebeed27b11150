"""Moved."""

from qlbig.spectra.shifts import LONGEST_CYCLE  # noqa: F401
