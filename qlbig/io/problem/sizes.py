"""The sizes that an equation needs of its files, passed to the readers to settle what a text table means."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from qlbig.errors import InputError
from qlbig.io.matrices import stated_shape
from qlbig.io.problem.schema import Factors, Source

# Only a table of three or four lines is square both as it stands and as triplets, and it is no larger than this.
SMALL_TABLE_BYTES = 4096


def expecting(source: Source, rows: int | None, columns: int | None = None, *, square: bool = False) -> Source:
    """The source, knowing the size that it must have once it is transposed and its columns are picked."""
    if source.columns is not None:
        columns, square = None, False
    if source.transpose:
        rows, columns = columns, rows
    return replace(source, reading=replace(source.reading, rows=rows, columns=columns, square=square))


def order_for(source: Source, D: Source | Factors, axis: int) -> int | None:
    """The order of A (`axis` 0) or B (1) according to D, where their own file may leave it open and D's does not."""
    if isinstance(D, Factors):
        D, axis = (D.right or D.left) if axis else D.left, 0
    if axis and D.columns:
        return None
    with suppress(OSError, InputError):
        if source.file.stat().st_size <= SMALL_TABLE_BYTES:
            return stated_shape(D.file, D.name, D.reading)[axis != D.transpose]
    return None
