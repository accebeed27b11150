"""Equations with a singular mass matrix, solved on the pencils' finite eigenvalues."""

from qlbig.descriptor.splitting import Split, split_pencil

__all__ = ["Split", "split_pencil"]
