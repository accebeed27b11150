"""Machine code on disk, a file for each loop and set of argument types, and loading it.

Numba's own cache would need Numba, which takes ten times as long to start as LLVM alone, and twice the memory. Files
are named by all that they depend on and appear whole, so any number of processes may fill the cache at once.
"""

from __future__ import annotations

import ctypes
import functools
import hashlib
import logging
import os
import threading
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

ENTRY = "qlbig_entry"
CHECKSUM_BYTES = hashlib.sha256().digest_size
Code = ctypes.CFUNCTYPE(None, ctypes.c_char_p)

_loading = threading.Lock()
_owners: list[object] = []  # code lives only as long as what has made it


def machine_code(
    loop: Callable[..., Any], kinds: tuple[Any, ...], helpers: Sequence[Callable[..., Any]]
) -> Callable[[bytes], None] | None:
    """`None` where Numba fails, as beside a NumPy that is newer than it knows."""
    with _loading:
        try:
            digest = hashlib.sha256(repr((loop.__module__, kinds, _surroundings())).encode()).hexdigest()
            name = f"{_source_digest()}-{loop.__name__}-{digest[:24]}.kernel"
            return _loaded(stored) if (stored := _read(name)) else _made(name, loop, kinds, helpers)
        except MemoryError:
            raise
        except Exception as error:
            cause = str(error).partition("\n")[0]
            _say(f"Numba fails ({cause}), so qlbig's kernels run as NumPy formulas, which is slower.")
            return None


def _made(
    name: str, loop: Callable[..., Any], kinds: tuple[Any, ...], helpers: Sequence[Callable[..., Any]]
) -> Callable[[bytes], None]:
    from qlbig.kernels.compiler import compiled, object_file

    _say("qlbig is compiling its kernels, which takes a few seconds. Later runs reuse them.")
    function = compiled(loop, kinds, helpers)
    if stored := object_file(function, _target(), ENTRY):
        _write(name, stored)
        return _loaded(stored)
    _owners.append(function)
    return Code(function.address)


def is_warm() -> bool:
    """Whether some code is stored for this version of the loops."""
    for folder in folders():
        with suppress(OSError):
            if any(folder.glob(f"{_source_digest()}-*.kernel")):
                return True
    return False


def folders() -> list[Path]:
    """Where code is looked for. It is stored in the first that can be written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "qlbig"]
    found = [Path(__file__).parent / "__pycache__"]
    with suppress(RuntimeError):  # there may be no home
        found.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qlbig" / "kernels")
    return found


def _read(name: str) -> bytes | None:
    """Damaged code would end the process, so it has a checksum."""
    for folder in folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(stored[CHECKSUM_BYTES:]).digest() == stored[:CHECKSUM_BYTES]:
                return stored[CHECKSUM_BYTES:]
    return None


def _write(name: str, code: bytes) -> None:
    for folder in folders():
        partial = folder / f"{name}.{uuid.uuid4().hex}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(hashlib.sha256(code).digest() + code)
                partial.replace(folder / name)
            finally:
                partial.unlink(missing_ok=True)
            return
    _say(
        "qlbig cannot store its kernels, so each run compiles them. Set NUMBA_CACHE_DIR to a folder that it may write."
    )


def _loaded(code: bytes) -> Callable[[bytes], None]:
    from llvmlite import binding

    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _owners.append(engine)
    return Code(engine.get_function_address(ENTRY))


def _target() -> Any:
    """A new one each time, as an engine takes it for its own."""
    from llvmlite import binding

    triple, processor, features = _host()
    return binding.Target.from_triple(triple).create_target_machine(processor, features, opt=3, jit=True)


@functools.cache
def _host() -> tuple[str, str, str]:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # on some systems the processor's name says it all
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


@functools.cache
def _source_digest() -> str:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:16]


def _surroundings() -> tuple[object, ...]:
    """The compiler, the processor, and where Python keeps an array's fields."""
    import llvmlite

    return llvmlite.__version__, _host(), object.__basicsize__


@functools.cache
def _say(message: str) -> None:
    logging.getLogger("qlbig").warning(message)
