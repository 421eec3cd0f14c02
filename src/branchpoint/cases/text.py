"""TOML as editors and people save it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from branchpoint.errors import InputError
from branchpoint.textfiles import decode, read_bytes
from branchpoint.units import unit_hint

_UNDECODED = "\ufffd"
_STRING_OR_COMMENT = re.compile(r'("""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*)')
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "“": '"', "”": '"', "„": '"', "‘": "'", "’": "'"})
_TYPOGRAPHY |= str.maketrans(dict.fromkeys("\u00a0\u2009\u202f\u3000", " ") | dict.fromkeys("\u200b\ufeff\x1a", ""))


def read_toml(path: Path) -> dict[str, Any]:
    pieces = _STRING_OR_COMMENT.split(decode(read_bytes(path, "file")))
    pieces[::2] = [piece.translate(_TYPOGRAPHY) for piece in pieces[::2]]
    text = "".join("" if piece.startswith("#") else piece for piece in pieces)
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if _UNDECODED in line:
            raise InputError(f"{path}, line {number}, is not in UTF-8 or UTF-16. Save the file as UTF-8.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its brackets too deeply. Flatten it.") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = lines[int(found[1]) - 1] if found else lines[-1]
        raise InputError(f"{path} is not valid TOML: {error}: {line.strip()[:120]!r}. {_hint(line)}") from None


def _hint(line: str) -> str:
    if found := re.search(r"([\w.]+)\s*=\s*[+-]?\d+,\d", line):
        return f"The value of {found[1]} has a comma between digits: use a decimal point, and no thousands separator."
    if found := re.search(r"([\w.]+)\s*=\s*\(?[\d.e+\- ]*\d\s*[ij]\b", line, re.IGNORECASE):
        return f'Put the complex value of {found[1]} in quotes, as in "567+478j".'
    if hint := unit_hint(line.rpartition("=")[2].strip(" },")):
        return hint
    if "\\" in line:
        return "Write paths with forward slashes."
    return "Text goes in quotes; a number needs digits on both sides of its point, and no unit."
