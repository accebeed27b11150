"""When a run's state is saved, and how it is put back."""

import os
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np

from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.io.atomic import require_writable
from qlbig.io.checkpoints import contents
from qlbig.io.checkpoints.fingerprint import differences, fingerprint
from qlbig.io.checkpoints.journal import Journal, companion
from qlbig.io.limits import naming
from qlbig.io.lock import locked
from qlbig.matrices.operands import rows_of
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime.ranks import Ranks
from qlbig.runtime.signals import Listener
from qlbig.solver.loop import Hook, Run
from qlbig.spaces.adi import snapshot as of_adi
from qlbig.spaces.adi.factor import Factor
from qlbig.spaces.adi.space import Adi
from qlbig.spaces.krylov import snapshot as of_projection
from qlbig.spaces.krylov.projection import Projection
from qlbig.spaces.krylov.side import Side
from qlbig.spaces.snapshot import lineage

# A disk takes a record of this size within a few hundredths of a second, so it is written at once and waited for.
SMALL_BYTES = 2**23


class Checkpoint(Hook):
    """One run's hold on its checkpoint file.

    Attributes:
        resumes: Whether the file holds a state.
        method: "adi" or "rational", by the kind of that state; else empty.
    """

    def __init__(self, equation: Equation, options: Options, listener: Listener, stack: ExitStack) -> None:
        """Take the lock, until the stack closes, and refuse a file that is not this equation's checkpoint."""
        self._equation, self._interval, self.listener = equation, options.checkpoint_every, listener
        self._name = os.fspath(options.checkpoint or "")
        self.ranks = ranks = Ranks(rows_of(equation.A))
        ranks.leader_does(lambda: require_writable(self._name))
        self._path = path = Path(os.path.realpath(self._name))
        with naming(self._name):
            ranks.leader_does(lambda: stack.enter_context(locked(companion(path, "lock"))))
        self._journal = Journal(path, ranks)
        stack.callback(self._journal.abandon)
        # The empty file that mktemp makes holds nothing to lose.
        self.resumes: bool = ranks.leader_does(lambda: path.exists() and path.stat().st_size > 0)
        self.method = ""
        if self.resumes:
            with self._stored() as stored:
                if changed := differences(stored.problem, self._problem):
                    raise InputError(f"is the checkpoint of another problem, which differs in {', '.join(changed)}")
                self.method = "adi" if of_adi.is_adi(stored.hints) else "rational"
        self._space: Projection | Adi | None = None
        self.run: Run | None = None
        self._columns: tuple[int, ...] = ()
        self._lineage: tuple[int, ...] = ()
        self._saved_steps = 0
        self._saved_at = time.monotonic()
        self._complaints: set[str] = set()

    def started(self, run: Run) -> None:
        """Put the stored state into a new run's space, which must then be empty, and save as the run goes on."""
        if not isinstance(run.space, Projection | Adi):
            return
        if run.space is not self._space:
            self._settle()
            self._lineage, self._saved_steps = (), 0
        if self.resumes and self._space is None:
            self._restore(run, run.space)
        self.run, self._space = run, run.space
        self._saved_at = time.monotonic()

    def is_asked_to_stop(self) -> bool:
        return self.ranks.anyone(bool(self.listener.received))

    def close(self, results: list[Result] | None) -> None:
        """Save what a later run could use; `None` stands for a run that was stopped."""
        self._settle()
        if self.run is None or (results is not None and self.run.steps == self._saved_steps):
            return
        # Nobody needs to resume a finished run, so that is not worth waiting for the disk.
        finished = results is not None and all(result.converged for result in results)
        if not finished or self._unsaved_bytes() <= SMALL_BYTES:
            self._save()
            self._settle()

    @cached_property
    def _problem(self) -> dict[str, object]:
        return fingerprint(self._equation)

    @contextmanager
    def _stored(self) -> Iterator[contents.Contents]:
        try:
            with contents.opened(self._path, self.ranks) as stored:
                yield stored
        except InputError as error:
            advice = "it was left as it is; to start afresh, remove it or name another checkpoint"
            raise InputError(f"{self._name}: {error} ({advice})") from None

    def _restore(self, run: Run, space: Projection | Adi) -> None:
        layout = [pencil.rows for pencil in space.operator.pencils]
        with self._stored() as stored:
            state = stored.blocks(layout), len(stored.sizes), stored.hints
            is_whole = of_adi.restore(space, *state) if isinstance(space, Adi) else of_projection.restore(space, *state)
        if not space.dimension:
            return
        run.steps = stored.steps
        if stored.sigma.any():  # zero stands for a σ that was not known yet
            run.sigma = stored.sigma if len(stored.sigma) > 1 else stored.sigma.item()
        self._journal.length, self._saved_steps = stored.length, stored.steps
        if is_whole:
            self._columns, self._lineage = stored.sizes, lineage(space.sides)
        run.record.add(space.dimension, stored.residual, run.sigma)

    def stepped(self, run: Run) -> None:
        if run is not self.run or self.is_asked_to_stop():
            return
        if self._journal.is_busy():  # a slow disk gets fewer checkpoints, and does not hold up the run
            return
        self._settle()
        if self.ranks.anyone(time.monotonic() - self._saved_at >= self._interval):
            waits = not self._interval or self._unsaved_bytes() <= SMALL_BYTES
            self._save()
            if waits:
                self._settle()

    def _unsaved_bytes(self) -> int:
        assert self._space is not None
        sides: Sequence[Side | Factor] = self._space.sides
        known = self._columns if self._lineage == lineage(sides) else (0,) * len(sides)
        return sum(
            (side.basis.size - size) * side.rows.total * side.basis.dtype.itemsize
            for side, size in zip(sides, known, strict=True)
        )

    def _save(self) -> None:
        assert self.run is not None and self._space is not None
        state = of_adi.capture(self._space) if isinstance(self._space, Adi) else of_projection.capture(self._space)
        if state is None:
            return
        columns = tuple(basis.shape[1] for basis in state.bases)
        append = state.lineage == self._lineage and self._journal.can_append()
        if append and columns == self._columns:
            return
        sigma = usable_sigma(self.run)
        residual = self._space.estimate(sigma) / self._space.ansatz().residual_scale(sigma)
        known = self._columns if append else (0, 0)
        index, parts = contents.record_of(state, known, self._problem, sigma, float(residual), self.run.steps)
        self._saved_at = time.monotonic()
        try:
            self._journal.write(index, parts, append)
        except InputError as error:
            self._complain(error)
        else:
            self._columns, self._lineage, self._saved_steps = columns, state.lineage, self.run.steps

    def _settle(self) -> None:
        try:
            self._journal.settle()
        except InputError as error:
            self._lineage, self._saved_steps = (), -1  # what the disk holds is not known, so the next save starts anew
            self._complain(error)

    def _complain(self, error: InputError) -> None:
        if self.ranks.leads and str(error) not in self._complaints:
            self._complaints.add(str(error))
            message = f"cannot save the checkpoint {self._name}: {error}; an earlier state in it stays usable"
            warnings.warn(message, stacklevel=1)


def usable_sigma(run: Run) -> np.ndarray:
    """The latest σ, or 0 while there is none."""
    known = run.sigma is not None and np.isfinite(run.sigma).all()
    return np.atleast_1d(run.sigma) if known else np.zeros(len(run.equation.terms))
