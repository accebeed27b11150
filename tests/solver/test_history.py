import dataclasses

import numpy as np
import pytest

import qlbig


def test_no_root_carries_the_history_of_another():
    first, second = qlbig.solve_all(dataclasses.replace(qlbig.gallery.heat(40), f="norm(X)**2"))
    assert first.history[-2].sigma == pytest.approx(first.sigma, rel=1e-4) != second.sigma
    assert [step.dimension for step in second.history] == [step.dimension for step in first.history]
    assert np.isnan([step.sigma for step in second.history[:-1]]).all() and second.history[-1].sigma == second.sigma
