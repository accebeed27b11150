"""What programs written against the first release import."""

import importlib

import pytest

RELEASED = {
    "qlbig.options": ["Options"],
    "qlbig.trace": ["hutchinson", "hutchpp"],
    "qlbig.functionals.base": ["Functional", "ScalarEquation", "Family", "Root"],
    "qlbig.functionals.curve": ["Curve", "Value"],
    "qlbig.functionals.search": ["find_roots"],
    "qlbig.distributed": ["distribute"],
    "qlbig.plot": ["overview", "residual", "sigma", "singular_values", "roots"],
    "qlbig.gallery": ["heat", "convection", "finite_element"],
    "qlbig.applications": ["bilinear", "masonry", "nonlocal_pde"],
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_import(module):
    assert set(RELEASED[module]) <= set(dir(importlib.import_module(module)))
