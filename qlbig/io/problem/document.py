"""A problem file's text as a dictionary, and the checks on its single values."""

from __future__ import annotations

import cmath
import difflib
import json
import os
import re
import reprlib
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from qlbig.errors import InputError
from qlbig.io.atomic import FilePath
from qlbig.io.limits import naming
from qlbig.io.text import decode, open_file

# A problem file only names its matrices; anything longer is a data file given by mistake.
MAX_BYTES = 2**18
# tomllib's time and memory grow with the square of a key's parts. The deepest key that means something has seven.
MAX_DEPTH = 16
DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}")
# A text or a comment; one that is not closed goes to the end, so that the search never starts again inside it.
NO_SYNTAX = re.compile(
    r'"""(?:[^"\\]|\\.?|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.?)*+"?'
    r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)
BACKSLASHES = "write a path with / or in 'single quotes', since \\ starts an escape within double quotes"

Table = dict[str, Any]
"""A TOML table: the types of its values are known only once they are checked."""


def read_document(path: FilePath) -> Table:
    """The file's TOML, not yet validated."""
    with open_file(path) as stream:
        content = stream.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is not a problem file: it is larger than the limit of {MAX_BYTES >> 10} KiB")
    try:
        with naming(path):
            text = decode(content)
        return _parsed(text, path)
    except InputError:
        # An unknown code page does no harm as long as it touches only comments.
        with suppress(ValueError):
            document = _parsed(decode(content, fallback="latin-1"), path)
            if json.dumps(document, ensure_ascii=False, default=str).isascii():
                return document
        raise


def parse_toml(text: str) -> Table:
    """Like `tomllib.loads`, but a document that is too deep is an `InputError`."""
    if not DEEP_KEY.search(NO_SYNTAX.sub("text", text)):
        with suppress(RecursionError):
            document = tomllib.loads(text)
            level: list[Table | list[object]] = [document]
            for _ in range(MAX_DEPTH):
                entries = (entry for node in level for entry in (node.values() if isinstance(node, dict) else node))
                level = [entry for entry in entries if isinstance(entry, dict | list)]
            if not level:
                return document
    raise InputError(f"its keys or brackets are nested too deeply; the limit is {MAX_DEPTH} levels")


def _parsed(text: str, path: FilePath) -> Table:
    try:
        return parse_toml(text)
    except ValueError as error:
        hint = "" if isinstance(error, InputError) else _syntax_hint(text, str(error))
        raise InputError(f"{path} is not a valid TOML problem file: {error}{hint}") from None


def _syntax_hint(text: str, complaint: str) -> str:
    """The offending line, and the usual cause if it shows one."""
    position = re.search(r"at line (\d+)", complaint)
    line = text.rstrip().split("\n")[-1] if position is None else text.split("\n")[int(position[1]) - 1]
    causes = {
        r'"[^"]*\\': BACKSLASHES,
        "[“”‘’„]": "replace the typographic quotes by plain ones",
        r"[^\S \t]": "replace the non-breaking space by a plain one",
        r"=\s*[-+]?\d+,\d": "write numbers with a decimal point",
        r"=\s*[-+]?\.\d": "write a digit before the decimal point",
        r"=\s*(?i:true|false)\b": "true and false are written in lower case",
        r"=\s*[^\W\d]": "text needs quotes",
    }
    cause = next((f"; {advice}" for pattern, advice in causes.items() if re.search(pattern, line)), "")
    return f" in {line.strip()[:100]!r}{cause}"


def require(holds: object, key: str, what: str, value: object) -> None:
    if not holds:
        raise InputError(f"{key} must be {what}, not {_shown(value)}")


def table(value: Any, key: str, known: Collection[str], advice: Mapping[str, str] | None = None) -> Table:
    """A table with known keys only; `advice` is for keys that people are likely to try."""
    require(isinstance(value, dict), key, "a table", value)
    for name in value:
        if name not in known:
            hint = (advice or {}).get(name) or suggestion(name, known)
            raise InputError(f"unknown key {_shown(name)} in {key}; {hint}")
    return value


def suggestion(name: str, known: Collection[str]) -> str:
    by_spelling = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(name.lower(), by_spelling, n=1)
    return f"did you mean {by_spelling[nearest[0]]!r}?" if nearest else f"the choices are {', '.join(known)}"


def number(value: object, key: str) -> complex:
    """A finite number; TOML has no complex ones, so they are written as in the JSON output."""
    if isinstance(value, dict) and value:
        parts = table(value, key, ("real", "imag"))
        return complex(*(_real(parts.get(part, 0), f"{key}.{part}") for part in ("real", "imag")))
    return _real(value, key)


def _real(value: object, key: str) -> float:
    with suppress(OverflowError):
        if isinstance(value, int | float) and not isinstance(value, bool) and cmath.isfinite(value):
            return float(value)
    raise InputError(f"{key} must be a finite number{' without quotes' * isinstance(value, str)}, not {_shown(value)}")


def file_path(value: Any, key: str, folder: Path) -> Path:
    """A path relative to the problem file, also as another system spells its separators and accents."""
    require(isinstance(value, str) and value.strip(), key, "the path of a file", value)
    if any(unicodedata.category(character) == "Cc" for character in value):
        raise InputError(f"{key} = {_shown(value)} holds a control character; {BACKSLASHES}")
    portable = os.path.expanduser(value.replace("\\", "/"))
    spellings = [value, portable, unicodedata.normalize("NFC", portable), unicodedata.normalize("NFD", portable)]
    return next((folder / spelling for spelling in spellings if os.path.exists(folder / spelling)), folder / portable)


def _shown(value: object) -> str:
    shortened = reprlib.Repr()
    shortened.maxstring = shortened.maxother = 80
    try:
        return str(value).lower() if isinstance(value, bool) else shortened.repr(value)
    except ValueError:  # Python refuses to print an integer with thousands of digits
        return "a number that large"
