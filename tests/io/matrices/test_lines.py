import io
import random
import re

import pytest

from qlbig.io.matrices.lines import count_plain_lines
from qlbig.io.matrices.variables import Source

REAL = r"[-+]?(?:\d+\.?\d*|\.\d*)(?:[eE][-+]?\d+)?"


@pytest.mark.parametrize(("indices", "values", "whole"), [(2, 1, False), (2, 1, True), (2, 0, False), (0, 2, False)])
def test_agrees_with_a_regular_expression(indices, values, whole):
    generator = random.Random(0)
    fields = [r"\d+"] * indices + [r"[-+]?\d+" if whole else REAL] * values
    line = re.compile(r"[ \t\r]*(?:" + r"[ \t\r]+".join(fields) + r"[ \t\r]*)?")
    kinds = ["index"] * indices + ["integer" if whole else "real"] * values
    numbers = ["-3", "12"] if whole else ["1", "-.5", "2.", "1.2345678901234567e-05", "3E7"]
    outcomes = set()
    for _ in range(500):
        rows = [["7", "1234"][:indices] + generator.choices(numbers, k=values) for _ in range(9)]
        text = "\n".join(generator.choice([" ", "\t", "   "]).join(row) for row in rows)
        place = generator.randrange(len(text))
        text = text[:place] + generator.choice(["", *"0 \n\r.eD-+,\0"]) + text[place + generator.randrange(2) :]
        lines = text.split("\n")
        expected = sum(bool(each.strip()) for each in lines) if all(map(line.fullmatch, lines)) else None
        assert count_plain_lines(Source.of(io.BytesIO(f"{text}\n".encode())), 0, kinds) == expected, text
        outcomes.add(expected)
    assert {9, None} <= outcomes
