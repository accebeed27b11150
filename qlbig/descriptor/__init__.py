"""Pencils with a singular mass matrix: the projectors onto their finite eigenvalues."""

from qlbig.descriptor.splitting import Split, split_pencil

__all__ = ["Split", "split_pencil"]
