"""Moved."""

from qlbig.spaces.sources import stack_sources  # noqa: F401
