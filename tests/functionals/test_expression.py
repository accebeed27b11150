import pickle
import random

import numpy as np
import pytest
import scipy.sparse as sp
from numpy import trace
from numpy.linalg import inv, matrix_power, norm
from scipy.linalg import cosm, expm, logm, sqrtm

import qlbig
from qlbig import FrobeniusSquared, FunctionOfTrace, LowRank, Trace, TraceInverse, TraceOfFunction, TracePower
from qlbig.functionals.expression import parse
from qlbig.functionals.frobenius import FunctionOfNorm

_rng = np.random.default_rng(0)
X, H, W = 2 * np.eye(5) + _rng.random((3, 5, 5)) / 2
u, v = _rng.random((2, 5))
P, EYE = _rng.random((5, 2)), np.eye(5)
NAMES = {"H": sp.csr_array(H), "W": W, "u": u, "v": v[:, None], "P": P, "L": LowRank(P), "alpha": np.array(0.3)}

FORMS = [
    ("trace(X)", Trace, trace(X)),
    (" trace( H@X )\n", Trace, trace(H @ X)),
    ("-trace(X) / 4", Trace, -trace(X) / 4),
    ("trace(2j * X @ H.T)", Trace, 2j * trace(X @ H.T)),
    ("v.T @ X @ u", Trace, v @ X @ u),
    ("u @ (X @ v)", Trace, u @ X @ v),
    ("trace(P.T @ X @ P)", Trace, trace(P.T @ X @ P)),
    ("alpha * trace(X) - trace(L @ X) + u.T @ X @ u", Trace, 0.3 * trace(X) - trace(P @ P.T @ X) + u @ X @ u),
    ("trace(H @ X @ W)", Trace, trace(H @ X @ W)),
    ("trace(X**2)", TracePower, trace(X @ X)),
    ("trace(X @ X @ X) / 3", TracePower, trace(X @ X @ X) / 3),
    ("trace((X + H)**3)", TracePower, trace(matrix_power(X + H, 3))),
    ("trace((I - 2 * X)**2)", TracePower, trace(matrix_power(EYE - 2 * X, 2))),
    ("trace(X - H)", TracePower, trace(X - H)),
    ("norm(X)**2", FrobeniusSquared, norm(X) ** 2),
    ("norm(-3 * X)**2 / 2", FrobeniusSquared, 4.5 * norm(X) ** 2),
    ("norm(X)", FunctionOfNorm, norm(X)),
    ("pi * norm(2 * X)**-1.5", FunctionOfNorm, np.pi * norm(2 * X) ** -1.5),
    ("norm(X) / (1 + norm(X)**2)", FunctionOfNorm, norm(X) / (1 + norm(X) ** 2)),
    ("abs(-pi) * trace(X)", Trace, np.pi * trace(X)),
    ("abs(1 - trace(X))", FunctionOfTrace, abs(1 - trace(X))),
    ("trace(abs(X))", TraceOfFunction, abs(np.linalg.eigvals(X)).sum()),
    ("trace(inv(X))", TraceInverse, trace(inv(X))),
    ("trace((2 * X)**-1)", TraceInverse, trace(inv(2 * X))),
    ("trace(exp(-X))", TraceOfFunction, trace(expm(-X))),
    ("trace(exp(-(X + H)))", TraceOfFunction, trace(expm(-X - H))),
    ("trace(exp(-X - H)) / 5", TraceOfFunction, trace(expm(-X - H)) / 5),
    ("trace(sqrt(X))", TraceOfFunction, trace(sqrtm(X))),
    ("trace(X**1.5)", TraceOfFunction, trace(X @ sqrtm(X))),
    ("trace(((-X)**2)**0.5)", TraceOfFunction, trace(X)),
    ("trace(log(X + H))", TraceOfFunction, trace(logm(X + H))),
    ("trace(log(I + 2 * X))", TraceOfFunction, trace(logm(EYE + 2 * X))),
    ("trace(W @ inv(X + I))", TraceOfFunction, trace(W @ inv(X + EYE))),
    ("trace(X @ log(X) - cos(X))", TraceOfFunction, trace(X @ logm(X) - cosm(X))),
    ("trace(H @ X @ X @ W)", TraceOfFunction, trace(H @ X @ X @ W)),
    ("v.T @ exp(X) @ u", TraceOfFunction, v @ expm(X) @ u),
    ("exp(-trace(X))", FunctionOfTrace, np.exp(-trace(X))),
    ("log(trace(H @ X))", FunctionOfTrace, np.log(trace(H @ X))),
    ("trace(X) / (1 + trace(X)**2)", FunctionOfTrace, trace(X) / (1 + trace(X) ** 2)),
    ("(v.T @ X @ u) * 2**(v.T @ X @ u)", FunctionOfTrace, (v @ X @ u) * 2 ** (v @ X @ u)),
]


@pytest.mark.parametrize(("text", "kind", "value"), FORMS, ids=[form[0] for form in FORMS])
def test_value_and_class(text, kind, value):
    f = parse(text, NAMES, X.shape)
    assert type(f) is kind
    assert f(X) == pytest.approx(value, rel=1e-11)
    assert f(LowRank(X, EYE)) == pytest.approx(value, rel=1e-10)
    assert pickle.loads(pickle.dumps(f))(X) == pytest.approx(value, rel=1e-11)
    assert parse(str(f), NAMES, X.shape)(X) == f(X)


def test_the_plain_trace_and_a_shift_keep_their_fast_paths():
    assert parse("trace(X)", {}).H is None
    assert parse("trace(log(X + I))", {}).offset is None


def test_a_name_of_the_equation_comes_before_pi():
    assert parse("pi * trace(X)", {"pi": np.array(2.0)}, X.shape)(X) == pytest.approx(2 * trace(X))


def test_an_equation_gives_the_identity_its_size():
    assert qlbig.Equation(X, X, H, W, f="2 * trace(X)").terms[0][0](W) == pytest.approx(2 * trace(W))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "well-formed"),
        ("trace(X", "well-formed"),
        ("trace(X)\0", "well-formed"),
        ("X", "a matrix"),
        ("3", "does not depend"),
        ("trace(H)", "does not depend"),
        ("trace(G @ X)", "G is not among"),
        ("det(X)", "no function det"),
        ("trace(X^2)", r"written \*\*"),
        ("trace(H * X)", "with @"),
        ("trace(X + 1)", "multiple of I"),
        ("trace(X.T @ X)", "named matrices"),
        ("norm(X) + trace(X)", "mixes the norm"),
        ("norm(X + H)**2", "X alone"),
        ("trace(X) * trace(H @ X)", "two different traces"),
        ("trace(X @ H @ X)", "different functions"),
        ("exp(trace(X**2))", "cannot be applied"),
        ("trace(P @ P @ X)", "5 × 2 matrix by a 5 × 2"),
        ("trace(X) / 0", "not finite"),
        ("9**9**9**9 * trace(X)", "not finite"),
        ("__import__('os').getcwd()", "may appear"),
        ("trace(X).__class__", "may appear"),
        ("[trace(X) for X in H]", "may appear"),
        ("trace(X, H)", "may appear"),
        ("-" * 40 + "trace(X)", "nests"),
        ("trace(X)" + " " * 500, "longer"),
    ],
)
def test_refusals_give_the_cause_and_the_forms(text, cause):
    with pytest.raises(qlbig.InputError, match=cause) as error:
        parse(text, NAMES, X.shape)
    assert "trace(log(X + H))" in str(error.value)


@pytest.mark.filterwarnings("error")
def test_random_text_is_understood_or_an_input_error():
    rng = random.Random(0)
    leaves = ["X"] * 8 + [*NAMES, "I", "Z", "words", "cube", "0", "2", "-1", "0.5", "1e308", "2j", "9" * 320]
    calls = ["trace"] * 4 + ["exp", "log", "sqrt", "inv", "norm", "-", "tanh", "abs"]
    names = NAMES | {"words": np.array(["a"]), "cube": np.ones((2, 2, 2))}

    def grown(depth):
        choice = rng.random()
        if not depth or choice < 0.2:
            return rng.choice(leaves) + rng.choice(["", "", "", "", ".T"])
        if choice < 0.55:
            return f"{rng.choice(calls)}({grown(depth - 1)})"
        return f"({grown(depth - 1)} {rng.choice(['+', '-', '*', '/', '**', '@', '@'])} {grown(depth - 1)})"

    understood = 0
    for _ in range(4000):
        text = rng.choice(["trace({})", "{}"]).format(grown(rng.randint(1, 4)))
        if rng.random() < 0.15:
            cut = rng.randrange(len(text))
            text = text[:cut] + rng.choice("()[],.'\\:=#\n\0é\ud800") + text[cut + 1 :]
        try:
            parse(text, names, rng.choice([X.shape, None]))(X)
        except qlbig.InputError:
            continue
        understood += 1
    assert 200 < understood < 3000
