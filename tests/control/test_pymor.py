import pickle
import warnings

import numpy as np
import pytest

import qlbig.control
from tests.control.models import exact_gramians, flow, random_system

iosys = pytest.importorskip("pymor.models.iosys")
BTReductor = pytest.importorskip("pymor.reductors.bt").BTReductor


def model_of(system, solver):
    solvers = iosys.MatrixEquationSolvers(lyapunov_lr=solver)
    matrices = system.A, system.B, system.C, system.D, system.E
    return iosys.LTIModel.from_matrices(*matrices, sampling_time=int(system.discrete), matrix_equation_solvers=solvers)


@pytest.mark.parametrize("kind", [{}, {"is_complex": True, "with_mass": True}, {"discrete": True}], ids=str)
def test_pymor_gets_both_gramians(kind):
    system = random_system(**kind)
    model = model_of(system, qlbig.control.pymor.LyapunovSolver())
    for name, exact in zip(("c_lr", "o_lr"), exact_gramians(system), strict=False):
        Z = model.gramian(name).to_numpy()
        assert np.linalg.norm(Z @ Z.conj().T - exact) < 1e-9 * np.linalg.norm(exact)


def test_options_pass_through_with_and_pickle():
    steps = []
    solver = qlbig.control.pymor.LyapunovSolver(rtol=1e-3)
    model_of(flow(), solver).gramian("c_lr")
    copy = pickle.loads(pickle.dumps(solver))
    model_of(flow(), copy.with_(options=copy.options | {"callback": steps.append})).gramian("c_lr")
    assert 1e-8 < steps[-1].residual <= 1e-3


def test_an_unstable_model_is_refused():
    with pytest.raises(qlbig.control.UnstableSystemError):
        model_of(flow(shift=0.13), qlbig.control.pymor.LyapunovSolver()).gramian("c_lr")


@pytest.mark.parametrize("cells", [6, 14])
def test_a_constant_at_infinity_gets_a_warning(cells):
    """A force moves the pressure at once, but not the velocity."""
    stokes = qlbig.gallery.stokes(cells)

    def reduce(output):
        system = qlbig.control.System(-stokes.A, stokes.D.left, np.eye(stokes.A.shape[0])[output], E=stokes.E)
        BTReductor(model_of(system, qlbig.control.pymor.LyapunovSolver(descriptor=True))).reduce(3)

    with pytest.warns(UserWarning, match=r"adds a constant.*System\.reduce"):
        reduce(-1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(constant|improper)")
        reduce(0)
