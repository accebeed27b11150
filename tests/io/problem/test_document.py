import tomllib

import pytest

from qlbig.errors import InputError
from qlbig.io.problem.document import parse_toml, read_document


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "[[{}]]", "x = {{ {} = 1 }}", "x = '''a'''' # '\n{} = 1"])
@pytest.mark.parametrize("part", ["a.", '"a#".', " 'a' . "])
def test_a_key_of_many_parts_never_reaches_the_parser(tmp_path, monkeypatch, line, part):
    monkeypatch.delattr(tomllib, "loads")
    (tmp_path / "p.toml").write_text(line.format(part * 30_000 + "a"))
    with pytest.raises(InputError, match=r"p\.toml.*nested too deeply"):
        read_document(tmp_path / "p.toml")


def test_depth_adds_up_over_tables():
    with pytest.raises(InputError, match="16 levels"):
        parse_toml("a.a.a.a = { " * 9 + "a = 1" + " }" * 9)


def test_dots_in_texts_comments_and_numbers_do_not_count():
    dots = "a." * 99
    text = f'# {dots}\nA = "\\"{dots}"\nB = \'{dots}\'\nC = """\n"{dots}"""\npoles = [{"1.5, " * 99}]'
    assert parse_toml(text) == tomllib.loads(text)
