"""The arrays that people really have give the clean result; bad ones get an error that names the cause."""

import copy
import dataclasses

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import qlbig
from qlbig import Equation, InputError, LowRank, SingularEquationError, Status
from tests.kronecker import dense, distance, grid_laplacian, kronecker_solve, laplacian, random_array, true_residual

N = 20
A = sp.csr_array(laplacian(N) + sp.eye_array(N))
c = (np.arange(N) % 3 == 0) * 1.0
d = np.column_stack([np.arange(N) % 2, np.arange(N) < 7]) * 1.0
X = kronecker_solve(A, A, d @ d.T, [(np.eye(N), np.outer(c, c))])

every_method = pytest.mark.parametrize("method", ["dense", "rational", "extended"])


def solved(method, A=A, C=None, D=None, **keywords):
    equation = Equation(A, A, LowRank(c) if C is None else C, LowRank(d) if D is None else D, **keywords)
    return qlbig.solve(equation, method=method, rtol=1e-11)


@every_method
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, np.uint64, np.float16, np.float32, np.longdouble])
def test_narrow_types(dtype, method):
    matrix = A.astype(np.float32 if np.dtype(dtype).kind == "f" else np.int8)
    assert distance(solved(method, matrix, LowRank(c.astype(dtype)), LowRank(d.astype(dtype))).X, X) < 1e-10


def test_unsigned_factors_do_not_wrap_round():
    assert distance(solved("dense", D=-LowRank((200 * d).astype(np.uint8))).X, -40_000 * X) < 1e-10


def with_duplicates():
    entries = A.tocoo()
    return sp.coo_matrix((np.tile(entries.data / 2, 2), np.tile(entries.coords, 2)), A.shape)


def unsorted():
    order = np.concatenate([np.arange(A.indptr[row], A.indptr[row + 1])[::-1] for row in range(N)])
    return sp.csr_array((A.data[order], A.indices[order], A.indptr), A.shape)


@every_method
@pytest.mark.parametrize(
    "matrix", [with_duplicates(), unsorted(), A.todia(), A.todok(), sp.lil_matrix(A), sp.csr_matrix(A).todense()]
)
def test_any_format_and_the_callers_arrays_stay(matrix, method):
    before, state = copy.deepcopy(matrix), np.random.get_state()[1].copy()  # noqa: NPY002
    assert distance(solved(method, matrix).X, X) < 1e-10
    for part in ("data", "indices") if getattr(matrix, "format", "") == "csr" else ():
        assert np.array_equal(getattr(matrix, part), getattr(before, part))
    assert np.array_equal(dense(matrix), dense(before))
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@every_method
@pytest.mark.parametrize(
    "D",
    [
        LowRank(sp.csc_array(d)),
        LowRank(read_only(d)),
        LowRank(np.repeat(d, 2, axis=0)[::2]),
        LowRank(d.tolist()),
        LowRank(np.column_stack([d, 0 * c])),
        LowRank(np.hstack([d, d]) / np.sqrt(2)),
        LowRank(d * [1e-150, 1e150], d * [1e150, 1e-150]),
        sp.coo_array(d @ d.T),
        (d @ d.T).tolist(),
    ],
)
def test_forms_of_the_data(D, method):
    assert distance(solved(method, D=D).X, X) < 1e-10


@every_method
@pytest.mark.parametrize("zero", [LowRank(0 * c), LowRank(np.zeros((N, 0))), sp.csr_array((N, N)), np.zeros((N, N))])
def test_zero_data(zero, method):
    assert distance(solved(method, C=zero).X, scipy.linalg.solve_sylvester(dense(A), dense(A), d @ d.T)) < 1e-10
    for result in (solved(method, D=zero), solved(method, C=zero, D=zero)):
        assert result.status is Status.CONVERGED
        assert (result.sigma, result.residual, result.X.shape) == (0, 0, (N, N))
        assert not dense(result.X).any()


@every_method
def test_complex_factors_with_a_real_matrix(method):
    C, D = LowRank(c + 1j * d[:, 0]), LowRank(d, d * [1j, 2])
    assert distance(solved(method, C=C, D=D).X, kronecker_solve(A, A, D, [(np.eye(N), C)])) < 1e-10


def test_sparse_data_with_few_rows_at_large_n():
    n = 30_000
    matrix = sp.diags_array(np.linspace(1, 5, n))
    rows, columns = np.array([5, 5, 5, 20_000]), np.array([0, 77, n - 1, 3])
    D = sp.coo_array(([1.0, 2, 3, 4], (rows, columns)), (n, n))
    result = qlbig.solve_sylvester(matrix, matrix, D)
    entries = np.einsum("ik,ik->i", result.X.left[rows] @ result.X.core, result.X.right[columns])
    assert entries == pytest.approx(D.data / (matrix.diagonal()[rows] + matrix.diagonal()[columns]), rel=1e-7)


def test_full_data_of_low_rank_is_factored():
    matrix = grid_laplacian(30)
    left, right = random_array(np.random.default_rng(0), (2, 900, 2))
    result = qlbig.solve_sylvester(matrix, matrix, left @ right.T)
    assert result.method == "rational"
    assert true_residual(result, matrix, matrix, left @ right.T) <= 1e-8


def test_full_rank_data():
    matrix = grid_laplacian(22)
    result = qlbig.solve_lyapunov(matrix, sp.eye_array(484))
    assert distance(result.X, np.linalg.inv(dense(matrix)) / 2) < 1e-8
    large = sp.eye_array(200_000)
    with pytest.raises(InputError, match=r"D \(200000 × 200000\).*full-rank.*too large"):
        qlbig.solve_lyapunov(large, large, method="rational")


@every_method
def test_shared_eigenvalue_is_named(method):
    with pytest.raises(SingularEquationError, match="eigenvalue 1 "):
        qlbig.solve_sylvester(np.diag([1, 2]), np.diag([-1, 3]), np.ones((2, 2)), method=method)


@pytest.mark.parametrize(
    "options", [{"method": "dense"}, {"method": "rational"}, {"method": "extended"}, {"linear_solver": "amg"}], ids=str
)
def test_two_neumann_laplacians(options):
    first, second = grid_laplacian(21, neumann=True), grid_laplacian(17, neumann=True)
    generator = np.random.default_rng(0)
    with pytest.raises(SingularEquationError, match="eigenvalue 0 "):
        qlbig.solve_sylvester(first, second, LowRank(generator.random(441), generator.random(289)), **options)


def test_shared_eigenvalue_inside_large_spectra():
    first, second = np.linspace(3, 50, 5000), np.append(-3, np.linspace(1, 9, 4499))
    first[1:] += 2
    with pytest.raises(SingularEquationError, match="eigenvalue 3 "):
        qlbig.solve_sylvester(sp.diags_array(first), sp.diags_array(second), LowRank(np.ones(5000), np.ones(4500)))


def test_shared_defective_eigenvalue():
    rotation = np.linalg.qr(random_array(np.random.default_rng(0), (3, 3)))[0]
    jordan = rotation @ (2 * np.eye(3) + np.eye(3, k=1)) @ rotation.T
    with pytest.raises(SingularEquationError, match=r"eigenvalue (2|1\.999)"):
        qlbig.solve_sylvester(jordan, np.diag([-2.0, 1]), np.ones((3, 2)))


@every_method
@pytest.mark.parametrize("singular", [laplacian(N, neumann=True), sp.csr_array((N, N))])
def test_singular_matrix_beside_a_definite_one(singular, method):
    result = qlbig.solve_sylvester(singular, A, LowRank(d), method=method, rtol=1e-11)
    assert distance(result.X, kronecker_solve(singular, A, d @ d.T)) < 1e-10


@every_method
@pytest.mark.parametrize("mass", [sp.diags_array(1 - c), laplacian(N, neumann=True)])
def test_singular_mass_is_named(mass, method):
    with pytest.raises(InputError, match="mass matrix E is singular"):
        solved(method, mass=mass)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": laplacian(5), "C": None, "D": np.ones((5, N))}, "D is 5 × 20, but must be 20 × 5.*transposed"),
        ({"B": laplacian(5), "C": np.ones((N, 5)), "D": np.ones((N, 5))}, r"trace\(X\) needs a square X.*20 × 5"),
        ({"A": sp.diags_array(np.where(np.arange(N) == 4, np.nan, 1))}, r"A has NaN at position \(4, 4\)"),
        ({"D": LowRank(np.where(np.arange(N) == 6, np.inf, 1))}, r"D's left factor has infinity at position \(6, 0\)"),
        ({"mass": np.full((N, N), np.nan)}, "mass has NaN"),
        ({"mass": np.eye(3)}, "mass E is 3 × 3"),
        ({"A": np.ones((N, 3))}, "A must be square"),
        ({"A": "A.mtx"}, "A must hold numbers"),
        ({"C": c}, r"C must be a matrix.*LowRank\(v\)"),
        ({"C": [LowRank(c), LowRank(d)]}, "f must be a list of 2"),
        ({"f": 3.0}, "f must be an expression"),
    ],
)
def test_bad_equation(changes, message):
    with pytest.raises(InputError, match=message):
        dataclasses.replace(Equation(A, A, LowRank(c), LowRank(d)), **changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtoll": 1e-3}, "did you mean 'rtol'"),
        ({"rtol": 0}, "rtol must be a positive number"),
        ({"rtol": float("nan")}, "rtol must be"),
        ({"method": "smith"}, "method must be one of"),
        ({"max_memory": "lots"}, "max_memory must be"),
        ({"maxiter": 2.5}, "maxiter must be a whole number"),
        ({"poles": []}, "poles must be"),
        ({"poles": [1], "method": "extended"}, "poles belong to"),
        ({"bracket": (2, 1)}, "bracket must be"),
    ],
)
def test_bad_option(options, message):
    with pytest.raises(InputError, match=message):
        qlbig.solve(Equation(A, A, LowRank(c), LowRank(d)), **options)


def test_equation_does_not_follow_the_callers_arrays():
    matrix, factor = A.copy(), d.copy()
    equation = Equation(matrix, matrix, LowRank(c), LowRank(factor))
    matrix.data[:], factor[:] = 0, 0
    assert distance(qlbig.solve(equation).X, X) < 1e-7


@pytest.mark.parametrize(
    "options", [{}, {"method": "extended"}, {"method": "dense"}, {"linear_solver": "amg"}], ids=str
)
def test_unreachable_tolerance_stops_promptly(options):
    equation = qlbig.gallery.heat(25)
    with pytest.warns(qlbig.ConvergenceWarning, match="rounding"):
        result = qlbig.solve(equation, rtol=1e-20, **options)
    assert result.status is Status.STAGNATED
    assert len(result.history) < 40
    assert true_residual(result, equation.A, equation.B, equation.D, [equation.C]) < 1e-13


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda A, B: qlbig.solve_lyapunov(A, B), r"-LowRank\(B\)"),
        (lambda A, B: qlbig.solve_lyapunov(A, B[:, 0]), r"-LowRank\(v\)"),
        (lambda A, B: qlbig.solve_lyapunov(A, -LowRank(B), E=-A), "mass=E"),
        (lambda A, B: qlbig.solve_lyapunov(A, -A, -LowRank(B)), r"swapped.*mass=E"),
        (lambda A, B: qlbig.solve_lyapunov(A, -LowRank(B), mass=B[:, 0]), "diags_array"),
        (lambda A, B: LowRank(B, np.ones(2), B), r"LowRank\(U, V, S\)"),
        (lambda A, B: LowRank(B, np.eye(2), B.T), r"LowRank\(U, V, S\)"),
        (lambda A, B: qlbig.Equation(A, A, D=LowRank(B)), "C is missing.*C=None"),
        (lambda A, B: qlbig.Equation(A, A, LowRank(B)), "D is missing.*solve_sylvester"),
    ],
)
def test_a_common_mistake_is_told_its_cure(mistake, cure):
    with pytest.raises(qlbig.InputError, match=cure):
        mistake(-np.eye(5), np.ones((5, 2)))
