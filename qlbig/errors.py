"""What qlbig raises and warns."""


class QlbigError(Exception):
    """The base of every error that qlbig raises."""


class InputError(QlbigError, ValueError):
    """An argument, option or file is unusable; the message names it and the cause."""


class SingularMassError(InputError):
    """A mass matrix has no inverse. Discrete time tells this from other bad input: there it means the eigenvalue −1."""


class SingularEquationError(QlbigError):
    """A and −B share an eigenvalue, so the Sylvester operator has no inverse."""


class NoSolutionError(QlbigError):
    """No σ satisfies σ = f(M + σ N), as when f is linear, f(N) = 1 and f(M) ≠ 0."""


class ConvergenceWarning(UserWarning):
    """The run stopped short of its tolerances; the result's status and message say why."""


class MultipleSolutionsWarning(UserWarning):
    """The equation has other solutions than the one returned."""
