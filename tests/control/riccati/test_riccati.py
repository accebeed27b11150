import dataclasses
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import qlbig
from bench.trust import verdict
from bench.trust_riccati import distance
from qlbig import ConvergenceWarning, InputError, LowRank, Status, solve_riccati
from qlbig.cli import main
from qlbig.control import System, UnstableSystemError
from tests.control.models import dense, random_system

VERSION_3 = Path(__file__).parents[2] / "io" / "result-version-3.h5"


def plate(points, shift=0.0):
    """A, with the poles shift − 19.7, shift − 49 twice, and so on; two inputs; two outputs."""
    rng, size = np.random.default_rng(points), points**2
    A = -qlbig.gallery.heat(points).A + shift * sp.eye_array(size)
    return sp.csr_array(A), rng.standard_normal((size, 2)), rng.standard_normal((2, size))


def slowest_mode(points):
    wave = np.sin(np.pi * np.arange(1, points + 1) / (points + 1))
    return np.kron(wave, wave)[:, None] / (wave @ wave)


def by_scipy(A, B, Q, R, S=None, E=None):
    X = scipy.linalg.solve_continuous_are(dense(A), B, Q, R, E, S, balanced=E is None)
    return X, np.linalg.solve(R, B.conj().T @ (X if E is None else X @ E) + (0 if S is None else S.conj().T))


def steel_beam(elements):
    """A cantilever of Hermite elements in SI units: M, K, and a force at its tip."""
    h = 1 / elements
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    M, K = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for first in range(0, 2 * elements, 2):
        K[first : first + 4, first : first + 4] += 2.2e4 / h**3 * units * stiffness
        M[first : first + 4, first : first + 4] += 3.9 * h / 420 * units * mass
    return M[2:, 2:], K[2:, 2:], np.eye(2 * elements)[:, -2:-1]


def assert_matches(result, X, K):
    assert result.converged
    assert distance(result.X.toarray(), X) <= 1e-6
    assert distance(result.gain, K) <= 1e-6


@pytest.mark.parametrize("seed", range(16))
def test_seeded_equations_match_scipy(seed):
    name, text = verdict(seed, "riccati")
    assert name == "right", text


@pytest.mark.parametrize("method", ["dense", "rational", "extended"])
def test_the_stated_residual_is_the_true_one(method):
    A, B, C = plate(9, shift=30)
    S, R, E = C.T / 3, np.array([[2.0, 1], [1, 3]]), sp.diags_array(np.linspace(1, 1.2, 81))
    result = solve_riccati(A, B, C.T @ C, R, S, E, method=method, rtol=1e-6)
    X, K = result.X.toarray(), result.gain
    F = E.T @ X @ B + S
    residual = A.T @ X @ E + E.T @ X @ A - F @ np.linalg.solve(R, F.T) + C.T @ C
    scale = max(np.linalg.norm(C.T @ C), np.linalg.norm(K.T @ R @ K))
    assert (result.method, result.converged) == (method, True)
    assert result.residual == pytest.approx(np.linalg.norm(residual) / scale, rel=1e-2)
    assert distance(R @ K, F.T) < 1e-12


@pytest.mark.parametrize("weight", [0.0, 1.0])
@pytest.mark.parametrize("linear_solver", ["auto", "amg"])
def test_a_pole_that_q_does_not_see_is_mirrored(weight, linear_solver):
    (A, B, C), mode = plate(24, shift=30), slowest_mode(24)
    C = weight * (C - C @ mode @ mode.T)
    result = solve_riccati(A, B, LowRank(C.T), linear_solver=linear_solver)
    poles, unstable = np.linalg.eigvals(A - B @ result.gain), (mode.T @ A @ mode).item()
    assert result.converged and result.method == "rational"
    assert poles.real.max() < 0 < unstable
    assert np.abs(poles + unstable).min() < 1e-5


@pytest.mark.parametrize("points", [6, 24])
def test_a_pole_out_of_reach_is_named(points):
    (A, B, C), mode = plate(points, shift=30), slowest_mode(points)
    B, pole = B - mode @ (mode.T @ B), (mode.T @ A @ mode).item()
    with pytest.raises(UnstableSystemError, match=f"cannot be stabilised.*pole at {pole:.6g}") as caught:
        solve_riccati(A, B, LowRank(C.T))
    assert caught.value.pole == pytest.approx(pole)
    with pytest.raises(UnstableSystemError, match=f"outputs do not show.*pole at {pole:.6g}"):
        System(A, C.T, B.T).kalman()


@pytest.mark.parametrize("points", [6, 24])
def test_a_pole_on_the_axis_must_be_weighed(points):
    (A, B, C), mode = plate(points), slowest_mode(points)
    A = A - (mode.T @ A @ mode).item() * sp.eye_array(points**2)
    result = solve_riccati(A, B, LowRank(C.T))
    assert result.converged and np.linalg.eigvals(A - B @ result.gain).real.max() < -1e-3
    with pytest.raises(UnstableSystemError, match="Q does not weigh the pole at 0"):
        solve_riccati(A, B, LowRank(C.T - mode @ (mode.T @ C.T)))


def test_one_input_cannot_move_a_double_pole():
    with pytest.raises(UnstableSystemError, match="pole at 2"):
        solve_riccati(np.diag([2.0, 2, -1]), np.ones(3), np.eye(3))


def test_the_double_integrator():
    result = solve_riccati([[0, 1], [0, 0]], [0, 1], np.diag([1, 0]))
    assert_matches(result, [[2**0.5, 1], [1, 2**0.5]], [[1, 2**0.5]])


def test_a_stable_plant_without_a_cost_needs_no_gain():
    for points in (5, 20):
        A, B, _ = plate(points)
        result = solve_riccati(A, B, sp.csr_array(A.shape))
        assert result.converged and not result.gain.any()


def test_uncoupled_states_in_any_units():
    A, units = np.diag([1.0, -2, 3, -4]), np.array([1e-7, 1, 1e7, 1e3])
    X, K = by_scipy(A, np.ones((4, 1)), np.ones((4, 4)), np.eye(1))
    result = solve_riccati(A, 1 / units, LowRank(units))
    assert result.converged and distance(result.gain / units, K) < 1e-6
    assert distance(result.X.toarray() / units / units[:, None], X) < 1e-6


def test_a_wrong_sign_is_named():
    A, B, C = plate(24)
    with pytest.raises(UnstableSystemError, match="should A be −A"):
        solve_riccati(-A, B, LowRank(C.T))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"R": np.diag([1.0, -1])}, "R must be positive definite"),
        ({"R": np.ones((2, 2))}, "R must be positive definite"),
        ({"R": 0}, "R must be positive definite"),
        ({"R": [[1, 1], [0, 1]]}, "R must be symmetric"),
        ({"R": np.eye(3)}, "R is 3 × 3"),
        ({"R": np.nan}, "R"),
        ({"Q": np.triu(np.ones((9, 9)))}, "Q must be symmetric"),
        ({"Q": np.ones((2, 9))}, "for outputs C, pass LowRank"),
        ({"S": np.ones((9, 3))}, "S is 9 × 3"),
        ({"B": np.ones((2, 9))}, "transposed"),
        ({"mass": np.diag(np.arange(9.0))}, "descriptor=True"),
        ({"method": "adi"}, "takes the method"),
        ({"backend": "petsc"}, "MPI"),
        ({"discrete": True}, "discrete time"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        solve_riccati(**{"A": -np.eye(9), "B": np.ones((9, 2)), "Q": np.eye(9)} | changes)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_system_weighs_its_inputs_and_outputs(is_complex):
    system = random_system(is_complex=is_complex, with_mass=True)
    A, B, C, E = (dense(getattr(system, name)) for name in "ABCE")
    D = np.random.default_rng(0).standard_normal(system.D.shape)
    system, of_y, of_u = System(A, B, C, D, E), np.arange(1.0, len(C) + 1), 3 * np.eye(B.shape[1])
    Q = np.diag(of_y)
    assert_matches(system.lqr(of_y, 3), *by_scipy(A, B, C.conj().T @ Q @ C, of_u + D.T @ Q @ D, C.conj().T @ Q @ D, E))
    noise = B @ of_u @ B.conj().T, Q + D @ of_u @ D.T, B @ of_u @ D.T
    X, K = by_scipy(A.conj().T, C.conj().T, *noise, E.conj().T)
    assert_matches(system.kalman(3, of_y), X, K.conj().T)
    with pytest.raises(InputError, match="discrete time"):
        System(A, B, C, dt=0.1).lqr()


def test_a_model_of_second_order():
    stiffness = qlbig.gallery.heat(7).A
    system = System.second_order(sp.eye_array(49), (1.0, 0.05), stiffness, np.eye(49, 1), np.ones(49))
    answer = by_scipy(system.A, system.B, system.C.T @ system.C, 1e-4 * np.eye(1), E=dense(system.E))
    assert_matches(system.lqr(R=1e-4, method="rational"), *answer)


@pytest.mark.parametrize("method", ["dense", "rational"])
def test_algebraic_states_that_the_input_drives(method):
    (A, B, C), rng = plate(8, shift=30), np.random.default_rng(0)
    into, back, driven, seen = (rng.standard_normal(shape) for shape in [(64, 3), (3, 64), (3, 2), (2, 3)])
    # 0 = back x − z + driven u.
    whole, E = np.block([[A - into @ back, into], [back, -np.eye(3)]]), np.diag(np.arange(67) < 64) * 1.0
    inputs, outputs, D = np.vstack([B - into @ driven, driven]), np.hstack([C - seen @ back, seen]), seen @ driven
    rows, states = rng.permutation(67), rng.permutation(67)
    whole, E = (sp.csr_array(matrix[rows][:, states]) for matrix in (whole, E))
    result = System(whole, inputs[rows], outputs[:, states], E=E).lqr(method=method)
    K = by_scipy(A, B, C.T @ C, np.eye(2) + D.T @ D, C.T @ D)[1]
    assert result.converged and distance(result.gain, np.pad(K, [(0, 0), (0, 3)])[:, states]) < 1e-6


@pytest.mark.parametrize("method", ["dense", "rational"])
def test_a_flow_is_regulated_among_its_free_velocities(method):
    flow = qlbig.gallery.stokes(9)
    E, moving = flow.E, flow.E.diagonal() > 0
    A, (B, C) = 60 * E - flow.A, np.random.default_rng(0).standard_normal((2, len(moving), 2)) * moving[:, None]
    V = np.eye(len(moving))[:, moving] @ scipy.linalg.null_space(A[~moving][:, moving].toarray())
    X, K = by_scipy(V.T @ A @ V, V.T @ B, V.T @ C @ C.T @ V, np.eye(2))
    result = solve_riccati(A, B, LowRank(C), mass=E, descriptor=True, method=method)
    assert result.converged and distance(result.gain @ V, K) < 1e-6 and distance(V.T @ (result.X @ V), X) < 1e-6
    for inputs, outputs in ((B + 1, C), (B, C + 1)):
        with pytest.raises(InputError, match="index 2"):
            solve_riccati(A, inputs, LowRank(outputs), mass=E, descriptor=True)


def test_index_3_is_refused():
    E = scipy.linalg.block_diag(np.eye(2), np.eye(3, k=1))
    with pytest.raises(InputError, match="index 3"):
        System(-np.eye(5), np.eye(5, 1), np.eye(1, 5), E=E).lqr()


def test_a_run_that_stops_short_says_so():
    A, B, C = plate(24)
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        result = solve_riccati(A, B, LowRank(C.T), maxiter=3)
    assert result.status is Status.MAX_ITERATIONS and result.gain.shape == (2, 576)
    with pytest.warns(ConvergenceWarning, match="MEMORY_LIMIT"):
        solve_riccati(A, B, LowRank(C.T), max_memory="1MB")


def test_a_checkpoint_carries_on(tmp_path):
    (A, B, C), path = plate(24, shift=30), tmp_path / "state"

    def interrupt(step):
        if step.dimension > 20 and step.phase == "projection":
            signal.raise_signal(signal.SIGTERM)

    with pytest.warns(ConvergenceWarning, match="INTERRUPTED"):
        stopped = solve_riccati(A, B, LowRank(C.T), checkpoint=path, callback=interrupt)
    with pytest.raises(InputError, match="differs in R"):
        solve_riccati(A, B, LowRank(C.T), 2.0, checkpoint=path)
    resumed, whole = solve_riccati(A, B, LowRank(C.T), checkpoint=path), solve_riccati(A, B, LowRank(C.T))
    assert resumed.history[0].dimension == stopped.history[-1].dimension > 20
    assert_matches(resumed, whole.X.toarray(), whole.gain)


def test_the_gain_is_saved(tmp_path):
    result = solve_riccati([[1j, 1], [0, -1]], np.eye(2), np.eye(2))
    result.save(tmp_path / "result.h5")
    assert_array_equal(qlbig.load(tmp_path / "result.h5").gain, result.gain)
    dataclasses.replace(result, gain=None).save(tmp_path / "result.h5")
    assert qlbig.load(tmp_path / "result.h5").gain is None


def test_version_3_stays_readable():
    assert_matches(qlbig.load(VERSION_3), [[3.0]], [[3.0]])  # 2 X − X² + 3 = 0


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    A, B, C = plate(5, shift=30)
    scipy.io.savemat("model.mat", {"A": A, "B": B, "C": C})
    assert main(["lqr", "model.mat", "-o", "gain.mat", "--output-weight", "1,2", "--input-weight", "0.1"]) == 0
    K = by_scipy(A, B, C.T @ np.diag([1, 2]) @ C, 0.1 * np.eye(2))[1]
    assert distance(scipy.io.loadmat("gain.mat")["gain"], K) < 1e-6
    assert "2 × 25" in capsys.readouterr().out
    for wrong in (["--input-weight", "-1"], ["--input-weight", "one"], ["-o", "model.mat"], ["--discrete"]):
        assert main(["lqr", "model.mat", *wrong]) == 2


def test_a_stiff_structure_converges_with_a_gain_that_keeps_kalmans_identity():
    (M, K, tip), damping = steel_beam(50), (2, 1e-5)
    result = System.second_order(M, damping, K, tip, tip.T).lqr(Q=1e10, R=1e-2, method="rational", rtol=1e-7)
    assert result.converged
    for point in 1j * np.geomspace(1, 1e4, 9):
        shape = np.linalg.solve(point**2 * M + point * (damping[0] * M + damping[1] * K) + K, tip)
        returned = (result.gain @ np.vstack([shape, point * shape])).item()
        assert abs(1 + returned) ** 2 == pytest.approx(1 + 1e12 * abs((tip.T @ shape).item()) ** 2, rel=1e-5)
