import dataclasses
import errno
import os
import signal
import struct
import threading
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, splu

import qlbig
from qlbig import InputError, LowRank, Status
from qlbig.checkpoint import saving as checkpoint
from qlbig.gallery import convection, finite_element, heat
from qlbig.io.checkpoints import records

HEAT = heat(22)
VERSION_1 = Path(__file__).with_name("checkpoint-version-1")


def true_residual(equation, result):
    X = result.X.toarray()
    E, F = (sp.eye_array(n) if M is None else M for M, n in zip((equation.E, equation.F), X.shape, strict=True))
    terms = [value * C.toarray() for value, (_, C) in zip(np.atleast_1d(result.sigma), equation.terms, strict=False)]
    D = equation.D.toarray()
    scale = max(np.linalg.norm(D), sum(map(np.linalg.norm, terms)))
    return np.linalg.norm(equation.A @ X @ F + E @ X @ equation.B + sum(terms) - D) / scale


def complex_heat():
    A = HEAT.A + 30j * sp.diags_array(np.linspace(0, 1, HEAT.shape[0]))
    return dataclasses.replace(HEAT, A=A, B=A.conj().T)


KINDS = {
    "symmetric": lambda: (HEAT, {}),
    "two bases": lambda: (convection(22), {}),
    "mass": lambda: (finite_element(22), {}),
    "complex": lambda: (complex_heat(), {}),
    "extended": lambda: (HEAT, {"method": "extended"}),
    "adi": lambda: (finite_element(22), {"method": "adi"}),
    "adi on two sides": lambda: (convection(22), {"method": "adi"}),
    "adi with complex shifts": lambda: (complex_heat(), {"method": "adi"}),
    "own poles": lambda: (HEAT, {"poles": [30.0, 300.0, 2000.0]}),
    "no term": lambda: (dataclasses.replace(HEAT, C=None), {}),
    "two terms": lambda: (dataclasses.replace(HEAT, C=[HEAT.C, 0.1 * HEAT.D], f=["trace(X)", "trace(X)"]), {}),
    "nonlinear terms": lambda: (dataclasses.replace(HEAT, C=[HEAT.C, HEAT.D], f=["norm(X)", "sin(trace(X))"]), {}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_stopped_run_resumes_where_it_was(kind, interrupt):
    equation, options = KINDS[kind]()
    stopped = interrupt(equation, "state", 4, **options)
    assert stopped.status is Status.INTERRUPTED and not stopped.converged
    assert stopped.residual == pytest.approx(true_residual(equation, stopped), rel=1e-6)
    stored = qlbig.load("state")
    np.testing.assert_allclose(stored.X.toarray(), stopped.X.toarray(), atol=1e-15)
    np.testing.assert_array_equal(stored.sigma, stopped.sigma)
    resumed = qlbig.solve(equation, checkpoint="state", **options)
    assert resumed.history[0].dimension == stopped.history[3].dimension
    assert resumed.converged and true_residual(equation, resumed) <= 1e-8
    assert len(resumed.history) <= len(qlbig.solve(equation, **options).history) - 2


@pytest.mark.parametrize(
    ("first", "second", "ran", "goes_on"),
    [
        ("adi", "auto", "adi", True),
        ("rational", "auto", "rational", True),
        ("adi", "rational", "rational", True),
        ("rational", "adi", "adi", False),
    ],
)
def test_another_method_takes_what_it_can_use(first, second, ran, goes_on, interrupt):
    stopped = interrupt(HEAT, "state", 4, method=first)
    resumed = qlbig.solve(HEAT, checkpoint="state", method=second)
    assert resumed.method == ran and true_residual(HEAT, resumed) <= 1e-8
    assert (resumed.history[0].residual <= 2 * stopped.residual) == goes_on
    assert true_residual(HEAT, qlbig.load("state")) < 1e-7


def test_adi_starts_anew_for_other_factors_of_the_same_data(interrupt):
    interrupt(HEAT, "state", 4, method="adi")
    same = dataclasses.replace(HEAT, D=LowRank(HEAT.D.left[:, ::-1], core=HEAT.D.core[::-1, ::-1]))
    assert true_residual(HEAT, qlbig.solve(same, checkpoint="state", method="adi")) <= 1e-8


def test_a_save_appends_only_new_columns():
    sizes, contents = [], []

    def look(step):
        if step.phase == "projection":
            sizes.append(step.dimension)
            contents.append(Path("state").read_bytes()[records.HEADER_BYTES :])

    qlbig.solve(HEAT, checkpoint="state", checkpoint_every=0, callback=look)
    assert len(sizes) > 4
    for step in range(1, len(sizes)):
        assert contents[step].startswith(contents[step - 1])
        columns, cores = (sizes[step] - sizes[step - 1]) * HEAT.shape[0], 2 * sizes[step] ** 2
        assert 0 < len(contents[step]) - len(contents[step - 1]) - 8 * (columns + cores) < 4000


def test_a_finished_run_carries_on_to_a_tighter_tolerance():
    rough = qlbig.solve(HEAT, checkpoint="state", rtol=1e-4)
    fine = qlbig.solve(HEAT, checkpoint="state", rtol=1e-10, linear_solver="amg")
    assert fine.history[0].dimension == rough.history[-1].dimension
    assert true_residual(HEAT, fine) <= 1e-10


def test_steps_count_towards_maxiter_over_all_runs():
    for _ in range(2):
        with pytest.warns(qlbig.ConvergenceWarning, match="MAX_ITERATIONS"):
            result = qlbig.solve(HEAT, checkpoint="state", maxiter=3)
    assert [step.phase for step in result.history] == ["projection", "final"]
    assert qlbig.solve(HEAT, checkpoint="state").converged


def test_rewritten_bases_replace_the_file(monkeypatch):
    from qlbig.spaces.krylov.projection import Projection

    advance = Projection.advance

    def advance_and_rotate(self, target):
        stop = advance(self, target)
        self.sides[0].rotate(np.eye(self.sizes[0])[:, ::-1])
        self.resume([])
        return stop

    monkeypatch.setattr(Projection, "advance", advance_and_rotate)
    with pytest.warns(qlbig.ConvergenceWarning):
        qlbig.solve(HEAT, checkpoint="state", checkpoint_every=0, maxiter=5)
    stored = qlbig.load("state")
    assert true_residual(HEAT, stored) == pytest.approx(stored.residual, rel=0.3)
    assert stored.residual < 1e-2


def one_entry_changed():
    A = HEAT.A.copy()
    A.data[100] *= 1 + 1e-6
    return A


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"A": one_entry_changed()}, "A"),
        ({"B": -HEAT.B}, "B"),
        ({"C": 1.000001 * HEAT.C}, "C"),
        ({"D": LowRank(HEAT.D.left[::-1])}, "D"),
        ({"mass": 2 * sp.eye_array(484)}, "E, F"),
        ({"f": "trace(X**2)"}, "f"),
        ({"f": qlbig.Trace(HEAT.A)}, "f.H, f"),
        ({"method": "dense", "C": 2 * HEAT.C}, "C"),
    ],
)
def test_another_problem_is_refused_by_name(changes, named, interrupt):
    interrupt(HEAT, "state", 2)
    before, changes = Path("state").read_bytes(), dict(changes)
    method = changes.pop("method", "auto")
    with pytest.raises(InputError, match=f"^state: .*another problem, which differs in {named} "):
        qlbig.solve(dataclasses.replace(HEAT, **changes), checkpoint="state", method=method)
    assert Path("state").read_bytes() == before


def test_a_number_in_f_belongs_to_the_problem(interrupt):
    equation = dataclasses.replace(HEAT, f="exp(-a * trace(X))", names={"a": 1.0})
    interrupt(equation, "state", 2)
    with pytest.raises(InputError, match="another problem"):
        qlbig.solve(dataclasses.replace(equation, names={"a": 2.0}), checkpoint="state")


def test_the_same_problem_is_known_in_another_form(interrupt):
    stopped = interrupt(HEAT, "state", 3)
    A = aslinearoperator(HEAT.A)
    equation = qlbig.Equation(A, A, LowRank(3 * HEAT.C.left, core=[1 / 9]), HEAT.D.toarray(), qlbig.Trace())

    def factorised(matrix, mass, shift):
        return splu(sp.csc_array(HEAT.A + shift * sp.eye_array(484))).solve

    resumed = qlbig.solve(equation, checkpoint="state", linear_solver=factorised)
    assert resumed.history[0].dimension == stopped.history[2].dimension
    assert true_residual(HEAT, resumed) <= 1e-8


def test_damage_anywhere_is_refused_and_left_alone(interrupt):
    interrupt(HEAT, "state", 3, checkpoint_every=0)
    good = Path("state").read_bytes()
    places = [*range(42), len(good) - 1, *np.random.default_rng(0).integers(len(good), size=30)]
    flipped = [good[:place] + bytes([good[place] ^ 4]) + good[place + 1 :] for place in places]
    for bad in [*flipped, *(good[:place] for place in (1, 16, 31, 32, 40, len(good) // 2, len(good) - 1))]:
        Path("state").write_bytes(bad)
        with pytest.raises(InputError, match=r"^state: .*damaged"):
            qlbig.solve(HEAT, checkpoint="state")
        assert Path("state").read_bytes() == bad


def test_other_files_and_newer_formats_are_refused(interrupt, folder):
    interrupt(HEAT, "state", 2)
    old = Path("state").read_bytes()
    header = old[:16] + struct.pack("<I", 2) + old[20:28]
    Path("state").write_bytes(header + struct.pack("<I", zlib.crc32(header)) + old[32:])
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for path, cause in [("state", "format 2.*upgrade"), ("c.mtx", "not a qlbig checkpoint"), ("no/state", "no folder")]:
        with pytest.raises(InputError, match=f"{path}.*{cause}"):
            qlbig.solve(HEAT, checkpoint=path)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_what_a_kill_leaves_of_a_record_is_ignored(interrupt):
    first = interrupt(HEAT, "state", 3)
    early = Path("state").read_bytes()
    interrupt(HEAT, "state", 3)
    tail = Path("state").read_bytes()[len(early) :]
    for length in (1, 9, len(tail) // 2, len(tail)):
        Path("state").write_bytes(early + tail[:length])
        resumed = qlbig.solve(HEAT, checkpoint="state")
        assert resumed.history[0].dimension == first.history[2].dimension
        assert true_residual(HEAT, qlbig.load("state")) <= 1e-8


@pytest.mark.parametrize("limit", [10, 20_000, 100_000])
def test_a_full_disk_loses_neither_the_run_nor_the_last_state(limit, folder):
    resource = pytest.importorskip("resource")
    before, (soft, hard) = set(folder.iterdir()), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, hard))
    try:
        with pytest.warns(UserWarning, match="cannot save the checkpoint state") as caught:
            result = qlbig.solve(HEAT, checkpoint="state", checkpoint_every=0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
    assert result.converged and len(caught) == 1
    assert set(folder.iterdir()) - before == ({folder / "state"} if limit > 10 else set())
    resumed = qlbig.solve(HEAT, checkpoint="state")
    assert resumed.converged and (limit < 100_000 or resumed.history[0].dimension > result.history[0].dimension)


@pytest.mark.parametrize("failing", range(1, 7))
def test_a_flush_that_fails_once_is_made_good(failing, monkeypatch):
    calls, fsync = [], os.fsync

    def flaky(descriptor):
        calls.append(descriptor)
        if len(calls) == failing:
            raise OSError(errno.EIO, "")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", flaky)
    with warnings.catch_warnings(record=True):
        qlbig.solve(HEAT, checkpoint="state", checkpoint_every=0)
    assert true_residual(HEAT, qlbig.load("state")) <= 1e-8


def test_the_run_goes_on_while_the_disk_is_busy(monkeypatch):
    done, flush = threading.Event(), records.flush
    monkeypatch.setattr(checkpoint, "SMALL_BYTES", 0)
    monkeypatch.setattr(records, "flush", lambda path: (done.wait(20), flush(path)))

    def look(step):
        assert not Path("state").exists()
        if step.phase == "final":
            done.set()

    result = qlbig.solve(HEAT, checkpoint="state", checkpoint_every=1e-9, callback=look)
    assert qlbig.load("state").X.rank == result.history[0].dimension


def test_a_file_removed_during_the_run_is_written_again():
    steps = []

    def remove(step):
        steps.append(step)
        if len(steps) == 3:
            os.remove("state")

    qlbig.solve(HEAT, checkpoint="state", checkpoint_every=0, callback=remove)
    assert true_residual(HEAT, qlbig.load("state")) <= 1e-8


def test_a_second_run_is_kept_out():
    os.symlink("state", "alias")

    def second(step):
        with pytest.raises(InputError, match="alias: is in use by another run"):
            qlbig.solve(HEAT, checkpoint="alias")

    assert qlbig.solve(HEAT, checkpoint="state", checkpoint_every=0, callback=second).converged
    assert true_residual(HEAT, qlbig.load("alias")) <= 1e-8


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_each_signal_stops_at_that_step_and_its_handler_comes_back(number, interrupt):
    before = signal.getsignal(number)
    result = interrupt(HEAT, "state", 2, number)
    assert result.status is Status.INTERRUPTED and len(result.history) == 3
    assert signal.getsignal(number) is before


def test_a_stopped_run_returns_nothing_worse_than_zero(interrupt):
    equation = dataclasses.replace(HEAT, C=None, D=qlbig.LowRank(np.ones(HEAT.shape[0])))
    result = interrupt(equation, "state", 1, rtol=1e-5)
    assert result.history[0].residual > 1
    assert (result.X.norm(), result.residual, result.error, result.rtol) == (0, 1, np.inf, 1e-5)


def test_a_signal_breaks_into_the_search_for_sigma():
    def g(trace):
        if converged:
            signal.raise_signal(signal.SIGTERM)
            pytest.fail("the search went on")
        return np.tanh(trace)

    def note(step):
        converged.extend([step] * (step.dimension == last))

    converged = []
    equation = dataclasses.replace(HEAT, f=qlbig.FunctionOfTrace(g))
    last = qlbig.solve(equation).history[-1].dimension
    with pytest.warns(qlbig.ConvergenceWarning, match="INTERRUPTED"):
        qlbig.solve(equation, checkpoint="state", callback=note)
    assert qlbig.load("state").X.rank == last


def test_the_dense_path_stops_with_nothing_to_save(interrupt):
    result = interrupt(heat(6), "state", 1)
    assert result.status is Status.INTERRUPTED and result.residual == pytest.approx(true_residual(heat(6), result))
    assert not Path("state").exists()
    assert qlbig.solve(heat(6), checkpoint="state").converged


def test_another_thread_saves_without_handlers():
    thread = threading.Thread(target=lambda: qlbig.solve(HEAT, checkpoint="state"))
    thread.start()
    thread.join()
    assert true_residual(HEAT, qlbig.load("state")) <= 1e-8


def test_version_1_gives_its_x_and_a_warm_start(dense_parts):
    """The file holds four steps on convection(8). It is never to be made again."""
    equation = convection(8)
    M, N = dense_parts(equation)
    H = equation.names["H"].toarray()
    X = M + np.trace(H @ M) / (1 - np.trace(H @ N)) * N
    stored = qlbig.load(VERSION_1)
    assert np.linalg.norm(stored.X.toarray() - X) < 1e-5 * np.linalg.norm(X)
    Path("state").write_bytes(VERSION_1.read_bytes())
    resumed = qlbig.solve(equation, checkpoint="state", method="rational")
    assert resumed.history[0].dimension == max(stored.X.core.shape)
    assert np.linalg.norm(resumed.X.toarray() - X) < 1e-7 * np.linalg.norm(X)


@pytest.mark.parametrize("hints", [None, {}, {"milestones": [[999, 1], [2, 3]], "poles": [7]}, {"milestones": "x"}])
def test_hints_of_another_release_do_no_harm(hints, interrupt, monkeypatch):
    capture = checkpoint.of_projection.capture
    monkeypatch.setattr(
        checkpoint.of_projection, "capture", lambda space: dataclasses.replace(capture(space), hints=hints)
    )
    stopped = interrupt(HEAT, "state", 4)
    resumed = qlbig.solve(HEAT, checkpoint="state")
    assert resumed.history[0].dimension == stopped.history[3].dimension
    assert resumed.converged and true_residual(HEAT, resumed) <= 1e-8
