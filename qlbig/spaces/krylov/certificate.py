"""Moved."""

from qlbig.spaces.certificate import Certifier  # noqa: F401
