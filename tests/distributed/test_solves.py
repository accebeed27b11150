import json
from pathlib import Path

import pytest

ORDERED = ["grid", "negative", "mass", "large shift", "complex shift", "complex matrix", "flow", "uneven"]
SHUFFLED = ["shuffled", "shuffled flow", "partitioned"]


@pytest.fixture(scope="module")
def outcomes(mpiexec, tmp_path_factory):
    path = tmp_path_factory.mktemp("solves") / "outcomes.json"
    process = mpiexec(3, "-m", "mpi4py", Path(__file__).parent / "programs" / "shifted_solves.py", path)
    assert process.returncode == 0, process.stderr
    return json.loads(path.read_text())


@pytest.mark.parametrize("trial", ORDERED + SHUFFLED)
def test_the_split_cycle_gains_a_digit_every_few_iterations(outcomes, trial):
    if trial == "partitioned" and not {"ptscotch", "parmetis"} & set(outcomes["packages"]):
        pytest.skip("this PETSc has no partitioner")
    assert outcomes[trial]["name"] == "petsc amg"
    assert outcomes[trial]["error"] < 1e-8
    assert outcomes[trial]["iterations"] <= 25
    assert outcomes[trial]["cut"] < 0.05  # shuffled, it is over a half


def test_gamg_takes_over_where_a_rank_has_no_rows(outcomes):
    assert outcomes["a rank without rows"]["name"] == "petsc gamg"
    assert outcomes["a rank without rows"]["error"] < 1e-8


def test_mumps_takes_over_where_multigrid_fails(outcomes):
    if "mumps" not in outcomes["packages"]:
        pytest.skip("this PETSc has no MUMPS")
    assert outcomes["without multigrid"]["name"].startswith("petsc mumps")
    assert outcomes["without multigrid"]["residual"] <= 1e-8


def test_a_singular_shift_is_not_held_against_multigrid(outcomes):
    assert outcomes["after a singular shift"] == "petsc amg"


def test_a_scattered_matrix_multiplies_by_lanes(outcomes):
    found = outcomes["scattered products"]
    assert found["by lanes"] and found["error"] < 1e-13
    assert found["symmetric"] == [True, False]


def test_a_parcel_may_pass_2_gib(outcomes):
    assert outcomes["large parcel"] == [[1, 7], [2**31 + 8, 7], [1, 7]]
