"""Moved."""

from qlbig.spaces.operator import SylvesterOperator  # noqa: F401
