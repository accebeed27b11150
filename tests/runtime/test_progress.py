import io
import sys

import numpy as np

import qlbig
from qlbig import Step
from qlbig.runtime.progress import progress_display

STEPS = [
    Step(3, np.nan, np.nan, 0.1),
    Step(6, 1e-4, 0.25, 0.2),
    Step(9, np.inf, np.ones(2), 0.3),
    Step(9, 0.0, 1 + 2j, 0.4, "sigma"),
]


def show_steps(steps):
    with progress_display(1e-8, has_sigma=True) as show:
        for step in steps:
            show(step)


def test_a_log_gets_one_plain_line_a_step(capsys):
    show_steps(STEPS)
    out, err = capsys.readouterr()
    assert out == ""
    assert [" ".join(line.split()) for line in err.splitlines()] == [
        "0.10 s dimension 3 residual nan",
        "0.20 s dimension 6 residual 1.00e-04 sigma 0.25",
        "0.30 s dimension 9 residual inf",
        "0.40 s dimension 9 residual 0.00e+00 sigma 1+2j (sigma step)",
    ]


def test_sigma_is_shown_only_if_the_equation_has_an_f(capsys):
    A, b = np.diag([1.0, 2.0, 3.0]), np.ones((3, 1))
    for solve, has_f in [
        (lambda: qlbig.solve_lyapunov(A, b @ b.T, progress=True), False),
        (lambda: qlbig.control.System(-A, b, b.T).lqr(progress=True), False),
        (lambda: qlbig.solve(qlbig.Equation(A, A, C=b @ b.T, D=b @ b.T, f="trace(X)"), progress=True), True),
    ]:
        solve()
        shown = capsys.readouterr().err
        assert "residual" in shown
        assert ("sigma" in shown) == has_f


def test_a_terminal_gets_a_bar(monkeypatch):
    class Terminal(io.StringIO):
        encoding = "utf-8"

        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    show_steps([*STEPS, STEPS[1]])
    assert "━" * 9 in terminal.getvalue()
    assert "residual 1.00e-04" in terminal.getvalue()
