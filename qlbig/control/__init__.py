"""Gramians, Hankel values and balanced truncation of E ẋ = A x + B u, y = C x + D u, with control theory's signs."""

import importlib
from types import ModuleType

from qlbig.control.files import read_system
from qlbig.control.stability import UnstableSystemError
from qlbig.control.system import ReducedSystem, System
from qlbig.runtime.signals import Stopped

__all__ = ["ReducedSystem", "Stopped", "System", "UnstableSystemError", "read_system"]


def __getattr__(name: str) -> ModuleType:
    """pyMOR is optional, so its plug-in is imported on first mention."""
    if name == "pymor":
        return importlib.import_module("qlbig.control.pymor")
    raise AttributeError(f"module 'qlbig.control' has no attribute {name!r}")
