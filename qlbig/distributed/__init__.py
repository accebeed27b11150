"""Equations whose rows are split over MPI ranks. PETSc does the products and the shifted solves.

Importing this package starts neither MPI nor PETSc, and does not need them to be installed.
"""

from types import ModuleType

from qlbig.distributed.launch import start_petsc
from qlbig.equation import Equation
from qlbig.runtime import door

__all__ = ["distribute"]


def distribute(equation: Equation, communicator: object = None) -> Equation:
    """The equation with its rows split evenly over the ranks, each of which passes the same whole equation.

    One that is split already is returned as it is.

    Args:
        equation: The equation.
        communicator: An mpi4py or petsc4py communicator; PETSc's world by default.
    """
    return _placement().split_equation(equation, communicator)


def _placement() -> ModuleType:
    start_petsc()
    from qlbig.distributed import placement  # it imports PETSc

    return placement


door.register(_placement)
