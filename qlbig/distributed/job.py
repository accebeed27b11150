"""What a command does differently when its process is one of several ranks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from qlbig.distributed import launch
from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.io.problem import Description, build

if TYPE_CHECKING:
    from qlbig.distributed.team import Team


class Job:
    """A serial process until `start` finds otherwise.

    Args:
        last_words: Reports an error before the job is aborted, and returns the exit status.
    """

    def __init__(self, last_words: Callable[[BaseException], int]) -> None:
        self._last_words = last_words
        self._team: Team | None = None

    def start(self, backend: str | None) -> None:
        """Join the other ranks if `backend` asks for PETSc, or leaves the choice open while there are several."""
        size, _ = launch.launched()
        if self._team or backend == "scipy" or (backend != "petsc" and size == 1):
            return
        try:
            launch.start_petsc()
        except InputError:
            launch.silence_followers()
            raise
        from qlbig.distributed.team import team_of

        self._team = team_of()
        self._team.last_words = self._last_words
        if size > 1 and self._team.size == 1:
            launch.silence_followers()
            raise InputError(
                f"{size} processes were started, but MPI does not connect them: launch with the mpiexec of the MPI "
                "that mpi4py uses, or pass --backend scipy to run them apart"
            )
        launch.silence_followers(self._team.rank)

    def together(self) -> AbstractContextManager[None]:
        return self._team.together() if self._team else nullcontext()

    def require_one_command(self, arguments: Sequence[object]) -> None:
        if self._team and len(set(self._team.gather(repr((arguments, launch.petsc_options))))) > 1:
            raise InputError("the ranks were given different arguments; pass --backend scipy to run them apart")

    def settled(self, options: dict[str, Any]) -> dict[str, Any]:
        """Follow the backend that the flags and the problem file give between them, and name it in the options."""
        backend = options.get("backend")
        self.start(backend)
        if self._team and backend == "scipy":
            raise InputError(
                f"the problem file asks for backend 'scipy', but {self._team.size} ranks were started; "
                "pass --backend petsc to share the work, or --backend scipy to run them apart"
            )
        if not self._team and launch.petsc_options:
            raise InputError(f"{launch.petsc_options[0]} is one of PETSc's options, which need --backend petsc")
        return options | {"backend": "petsc"} if self._team else options

    def lead(self, action: Callable[[], None]) -> None:
        """Act on rank 0 alone; its error is everyone's."""
        with self.together():
            if not self._team or not self._team.rank:
                action()

    def build(self, description: Description) -> Equation:
        if self._team is None:
            return build(description)
        from qlbig.distributed.reading import SplitReader

        with self.together():
            return build(description, SplitReader(self._team))
