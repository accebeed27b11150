"""Moved."""

from qlbig.spectra.ritz import Ritz, separate  # noqa: F401
