import warnings

import numpy as np
import pytest
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.io.matrices import AmbiguousFileWarning, read_matrix


class Files:
    """Writes content to a file whose name gives nothing away, and checks what is read from it."""

    def __init__(self, folder):
        self.path = folder / "données 1.bin"

    def write(self, content):
        self.path.write_bytes(content.encode() if isinstance(content, str) else content)
        return self.path

    def saved(self, save, *arguments, **options):
        with self.path.open("wb") as stream:
            save(stream, *arguments, **options)
        return self.path.read_bytes()

    def reads(self, content, expected, name=None, doubt=None, **keys):
        with pytest.warns(AmbiguousFileWarning, match=doubt) if doubt else warnings.catch_warnings(action="error"):
            matrix = read_matrix(self.write(content), name, **keys)
        assert isinstance(matrix, sp.csr_array | np.ndarray)
        if sp.issparse(expected):
            assert sp.issparse(matrix)
            expected = expected.toarray()
        expected = np.asarray(expected, complex if np.iscomplexobj(expected) else float)
        np.testing.assert_array_equal(matrix.toarray() if sp.issparse(matrix) else matrix, expected, strict=True)

    def refuses(self, content, cause=None, name=None, **keys):
        with pytest.raises(InputError, match=cause) as caught:
            read_matrix(self.write(content), name, **keys)
        assert str(caught.value).startswith(f"{self.path}: ")

    def refuses_every_cut(self, content, name=None, step=1):
        for length in range(0, len(content), step):
            self.refuses(content[:length], name=name)


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)
