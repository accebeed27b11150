"""The one door through which MPI comes in. It opens only for PETSc's objects, and for what was made of them."""

from collections.abc import Callable
from types import ModuleType

from qlbig.runtime.rows import Rows
from qlbig.runtime.types import MatrixLike

_opener: Callable[[], ModuleType]


def register(opener: Callable[[], ModuleType]) -> None:
    """`qlbig.distributed` says what lies behind the door, when the package is imported."""
    global _opener
    _opener = opener


def distributed() -> ModuleType:
    """The implementations of the lower layers' protocols for split rows. Asking for them starts PETSc and MPI."""
    return _opener()


def is_foreign(value: object) -> bool:
    """Whether this is a PETSc Mat or Vec; asking must not import PETSc."""
    return hasattr(value, "getOwnershipRange")


def is_split(value: object) -> bool:
    """Whether this matrix, or these rows, are shared out among ranks."""
    layout = getattr(value, "layout", (value,))  # other libraries' arrays use this name for other things
    return isinstance(layout, tuple) and any(isinstance(rows, Rows) and rows.split for rows in layout)


def own_rows(value: MatrixLike, name: str) -> MatrixLike:
    """Of a PETSc matrix, this rank's rows as an array; anything else as it is."""
    return distributed().dense_rows(value, name) if hasattr(value, "getDenseArray") else value
