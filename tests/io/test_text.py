import pytest

from qlbig.errors import InputError
from qlbig.io.problem.document import MAX_BYTES, read_document
from qlbig.io.text import decode

TEXT = 'A = "données.mtx"\n\nrtol = 1e-8\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    path = tmp_path / "un problème.toml"
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert decode(path.read_bytes()) == TEXT
    assert read_document(path) == {"A": "données.mtx", "rtol": 1e-8}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (("\n" + TEXT).encode("cp1252"), "line 2 is not valid UTF-8"),
        (TEXT.encode("utf-16")[:-1], "not valid UTF-16"),
        (b"rtol = 1\0", "NUL"),
        (b" " * (MAX_BYTES + 1), "256 KiB"),
    ],
    ids=["code page", "cut", "binary", "large"],
)
def test_refusals(tmp_path, content, cause):
    (tmp_path / "p.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"p.toml.*{cause}"):
        read_document(tmp_path / "p.toml")


@pytest.mark.parametrize(("name", "cause"), [("absent", "no such file"), ("", "a folder"), ("a\0", "cannot be opened")])
def test_paths_that_are_not_files(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        read_document(tmp_path / name)
