"""Feed damaged files to the matrix readers, and report anything but a sound matrix or an InputError.

    python scripts/fuzz_readers.py [--cases 2000] [--seed 0] [--only NAME] [--keep FOLDER] [FILE ...]

Each sample, built in or named, is damaged at random. Cases run in a child process, so that a crash, a hang or a
huge allocation is reported too. The exit status is 1 if any case fails.
"""

from __future__ import annotations

import argparse
import bz2
import contextlib
import gzip
import io
import lzma
import multiprocessing
import random
import re
import struct
import sys
import tarfile
import tempfile
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.io.matrices import AmbiguousFileWarning, describe, read_matrix

HANG_SECONDS = 15
MAX_PEAK_BYTES = 2**30
WORDS = [b"0", b"-1", b"1000000000000", b"9" * 30, b"1e999", b"nan", b"inf", b"1.5", b"1,5", b"2i", b"x", b"", b"1 234"]
MARKS = [*(bytes([byte]) for byte in b"\n\r\t ,;|\"'#%()+-.eDij\0"), *(mark.encode() for mark in "\u00a0\u2028²İ٣")]
NUMBERS = [0, 1, 2, 5, 14, 15, 255, 2**16, 2**31 - 1, 2**31, 2**32 - 1, 10**12, 2**63 - 1, 2**64 - 1]
BOEING = """\
A small matrix                                                          SMALL
             4             1             1             2
{}                        3             3             {}             0
(4I2)           (4I1)           (1P,2D11.4)
{}
"""


def written(write: Callable[[io.BytesIO], Any]) -> bytes:
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def write_matlab73(stream: io.BytesIO, sparse: sp.csc_array, dense: np.ndarray) -> None:
    with h5py.File(stream, "w", userblock_size=512) as file:
        group = file.create_group("A")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(sparse.shape[0]))
        group.update(data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8"))
        file.create_dataset("model/B", data=dense.T, compression="gzip").attrs["MATLAB_class"] = np.bytes_("double")
    stream.seek(0)
    stream.write(b"MATLAB 7.3 MAT-file")


def write_hdf5(stream: io.BytesIO, dense: np.ndarray) -> None:
    with h5py.File(stream, "w") as file:
        file["group/B"] = dense
        file["note"] = "text"
        file["group/B"].attrs["MATLAB_class"] = "double"


def write_tar(stream: io.BytesIO, content: bytes) -> None:
    with tarfile.open(fileobj=stream, mode="w") as archive:
        item = tarfile.TarInfo("small/small.mtx")
        item.size = len(content)
        archive.addfile(item, io.BytesIO(content))


def samples() -> dict[str, bytes]:
    dense = np.array([[4.0, 0, -1.25], [0, 3.5, 0], [-1.25, 0, 2e-7]])
    sparse = sp.csc_array(dense)
    market = written(lambda stream: scipy.io.mmwrite(stream, sparse))
    plain = {"A": sparse, "Z": sparse * 1j, "B": dense, "C": dense * 1j, "t": "text"}
    nested = plain | {"s": {"L": sparse != 0, "i": dense.astype("i2")}}
    rows = [[1211216, 3, 3, 5, 2, 1, 2, *sparse.indices], [1211214, 3], [1211216, 3, 3, -1]]
    petsc = list(zip(rows, [sparse.data, dense[0], dense], strict=True))
    values = " 4.0000D+00-1.2500D+00\n 3.5000D+00 2.0000D-07"
    return {
        "market coordinate": market,
        "market array": written(lambda stream: scipy.io.mmwrite(stream, dense + 0j, symmetry="hermitian")),
        "market pattern": b"%%MatrixMarket matrix coordinate pattern general\n2 3 2\n1 1\n2 3\n",
        "boeing real": BOEING.format("RSA", 4, " 1 3 4 5\n1323\n" + values).encode(),
        "boeing complex": BOEING.format("cua", 2, " 1 2 3 3\n13\n" + values).encode(),
        "table commas": b'Title\n"",a,b\n0,1.5,2e-3\n1,"1,234.5",-4\n',
        "table semicolons": "a;b\r\n1,5;1.234,5\r\n-3;1 000\r\n".encode("utf-16"),
        "table tabs": b"# note\nx\t1.5\t(1+2j)\ny\t2D0\t3 - 4i\n",
        "table spaces": b"a b\n1.5 2\n3 4.25\n5 6",
        "matlab v4": written(lambda stream: scipy.io.savemat(stream, plain, format="4")),
        "matlab v5": b"MATLAB 5.0".ljust(116) + written(lambda stream: scipy.io.savemat(stream, nested))[116:],
        "matlab v7": b"MATLAB 5.0".ljust(116)
        + written(lambda stream: scipy.io.savemat(stream, nested, do_compression=True))[116:],
        "matlab v7.3": written(lambda stream: write_matlab73(stream, sparse, dense)),
        "hdf5": written(lambda stream: write_hdf5(stream, dense)),
        "npy": written(lambda stream: np.save(stream, dense)),
        "npz": written(lambda stream: np.savez(stream, A=dense, b=dense[0])),
        **{
            f"npz {layout}": written(lambda stream, layout=layout: sp.save_npz(stream, sparse.asformat(layout)))
            for layout in ("csr", "csc", "coo", "bsr", "dia")
        },
        **{
            f"petsc {index[1:]} {scalar[1:]}": b"".join(
                np.array(header, index).tobytes() + data.astype(scalar).tobytes() for header, data in petsc
            )
            for index, scalar in ((">i4", ">f8"), (">i8", ">c16"))
        },
        "gzip": gzip.compress(market, mtime=0),
        "bzip2": bz2.compress(market),
        "xz": lzma.compress(market),
        "tar": written(lambda stream: write_tar(stream, market))[:2048],
    }


def damage(content: bytes, generator: random.Random) -> bytes:
    if content.startswith(b"PK") and generator.random() < 0.7:
        return damage_member(content, generator)
    data = bytearray(content)
    for _ in range(generator.choice([1, 1, 1, 2, 3, 8])):
        at = generator.randrange(len(data) + 1)
        match generator.randrange(8):
            case 0:
                del data[at : generator.choice([at + 1, at + 8, None])]
            case 1 | 2:
                data[at : at + 1] = generator.randbytes(1)
            case 3:
                data[at : at + generator.randrange(2)] = generator.choice(MARKS)
            case 4:
                data[at:at] = data[generator.randrange(at + 1) : at][:64]
            case 5 if words := list(re.finditer(rb"[0-9.]+", bytes(data))):
                word = generator.choice(words)
                data[word.start() : word.end()] = generator.choice(WORDS)
            case _:
                code = generator.choice(["<I", ">I", "<Q", ">Q"])
                width = struct.calcsize(code)
                at -= at % 4
                data[at : at + width] = struct.pack(code, generator.choice(NUMBERS) % 256**width)
    return bytes(data)


def damage_member(content: bytes, generator: random.Random) -> bytes:
    """Damage behind a right checksum, which random changes to the archive would never reach."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        victim = generator.choice(old.namelist())
        for name in old.namelist():
            member = old.read(name)
            if name == victim and generator.random() < 0.5:
                member = damage(member, generator)
            elif name == victim:
                array = np.load(io.BytesIO(member)).copy()
                if array.dtype.kind in "iuf" and array.size:
                    array = array.astype(generator.choice(["i8", "u8", "f8", "i1", "c16", "?"]))
                    array.flat[generator.randrange(array.size)] = np.uint64(generator.choice(NUMBERS)).astype(
                        array.dtype
                    )
                array = generator.choice([array, array, array.ravel()[1:], array[None], array.ravel()[0]])
                member = written(lambda target, array=array: np.save(target, array))
            new.writestr(zipfile.ZipInfo(name), member)
    return stream.getvalue()


def case(name: str, content: bytes, seed: int, index: int) -> bytes:
    return damage(content, random.Random(f"{name} {seed} {index}"))


def outcome(path: Path) -> str:
    """Whether the file is "read" or "refused". Anything else raises, and so does a warning."""
    result = "refused"
    with warnings.catch_warnings(action="error"), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", AmbiguousFileWarning)
        for variable in describe(path).variables:
            with contextlib.suppress(InputError):
                matrix = read_matrix(path, variable.name or None)
                if sp.issparse(matrix):
                    matrix.check_format(full_check=True)
                if matrix.dtype not in (np.float64, np.complex128) or matrix.ndim not in (1, 2):
                    raise TypeError(f"read {matrix.ndim} dimensions of {matrix.dtype}")
                result = "read"
    return result


def work(pipe: Any, path: Path, name: str, content: bytes, seed: int, indices: range) -> None:
    for index in indices:
        path.write_bytes(case(name, content, seed, index))
        try:
            result = outcome(path)
        except Exception as error:
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "qlbig" in frame.filename]
            where = f"{Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else "the result"
            result = f"{type(error).__name__} at {where}"
        if peak_bytes() > MAX_PEAK_BYTES:
            pipe.send("huge allocation")
            return  # the peak never falls, so a new process must take over
        pipe.send(result)


def peak_bytes() -> int:
    import resource  # not on Windows, where the tests still import this file

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def fuzz(name: str, content: bytes, seed: int, cases: int, folder: Path) -> list[str]:
    """The outcome of each case."""
    outcomes: list[str] = []
    while len(outcomes) < cases:
        receiver, sender = multiprocessing.Pipe(duplex=False)
        arguments = (sender, folder / "case", name, content, seed, range(len(outcomes), cases))
        child = multiprocessing.Process(target=work, args=arguments)
        child.start()
        sender.close()
        try:
            while len(outcomes) < cases and receiver.poll(HANG_SECONDS):
                outcomes.append(receiver.recv())
                if outcomes[-1] == "huge allocation":
                    break
            else:
                outcomes += ["hang"] * (len(outcomes) < cases)
        except EOFError:
            outcomes.append("crash")
        child.kill()
        child.join()
    return outcomes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path, help="samples to use in the place of the built-in ones")
    parser.add_argument("--cases", type=int, default=2000, help="for each sample")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a regular expression for the names of samples")
    parser.add_argument("--keep", type=Path, help="a folder for the files that fail")
    options = parser.parse_args()
    total: Counter[str] = Counter()
    for name, content in ({path.name: path.read_bytes() for path in options.files} or samples()).items():
        if not re.search(options.only, name):
            continue
        with tempfile.TemporaryDirectory() as folder:
            outcomes = fuzz(name, content, options.seed, options.cases, Path(folder))
        print(f"{name}: {dict(Counter(outcomes))}", flush=True)
        total.update(each if each in ("read", "refused") else "failed" for each in outcomes)
        for index, each in enumerate(outcomes):
            if options.keep and each not in ("read", "refused"):
                options.keep.mkdir(parents=True, exist_ok=True)
                (options.keep / f"{name} {index} {each}").write_bytes(case(name, content, options.seed, index))
    print(f"{total.total()} cases: {total['read']} read, {total['refused']} refused, {total['failed']} failed")
    return int(total["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
