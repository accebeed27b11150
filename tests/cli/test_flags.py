import pytest

from qlbig.cli.flags import with_flag_names


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("above rtol = 1e-08: raise maxiter", "above --rtol 1e-08: raise --maxiter"),
        ("above √rtol = 0.0001: raise maxiter", "above √rtol = 0.0001: raise --maxiter"),
    ],
)
def test_an_option_becomes_a_flag_except_in_a_formula(message, expected):
    assert with_flag_names(message) == expected
