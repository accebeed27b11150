import json
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def outcomes(mpiexec, tmp_path_factory):
    """For each of three ranks, what became of each trial."""
    folder = tmp_path_factory.mktemp("outcomes")
    process = mpiexec(3, Path(__file__).parent / "programs" / "petsc_objects.py", folder)
    assert process.returncode == 0, process.stderr
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(3)]


@pytest.mark.parametrize(
    "trial",
    [
        "PETSc factors",
        "own rows",
        "full PETSc data",
        "named matrix",
        "matrix in f",
        "named vectors",
        "vectors in f",
        "mass",
        "own solver",
        "after the errors",
    ],
)
def test_every_rank_gets_the_same_bits_of_the_right_answer(outcomes, trial):
    first, *others = (outcome[trial] for outcome in outcomes)
    assert isinstance(first, dict), first
    assert first["error"] < 1e-6
    assert first["residual"] < 1e-5
    assert others == [first, first]


@pytest.mark.parametrize(
    ("trial", "message"),
    [
        ("NaN in a matrix", "InputError: A has NaN at position (41, 41)"),
        ("NaN in a factor", "InputError: D's left factor has NaN at position (41, 0)"),
        ("short factor", "InputError: D is 59 × 59, but must be 60 × 60"),
        ("not square", "InputError: A must be square and not empty, but is 60 × 2"),
        ("different cores", "InputError: D's core differs from rank to rank"),
        ("serial backend", "InputError: backend is 'scipy'"),
        ("error in a callback", "ZeroDivisionError: only here"),
        ("different options", "QlbigError: the ranks have taken different steps"),
        ("descriptor", "InputError: descriptor=True does not work under MPI"),
        ("implicit", "InputError: a large C or D of full rank takes the implicit method, which does not support MPI"),
    ],
)
def test_an_error_is_raised_on_every_rank(outcomes, trial, message):
    assert [str(outcome[trial])[: len(message)] for outcome in outcomes] == [message] * 3


def test_groups_of_ranks_solve_their_own_equations(outcomes):
    heights, errors = zip(*(outcome["some ranks"] for outcome in outcomes), strict=True)
    assert heights == (30, 30, 60)
    assert max(errors) < 1e-6
