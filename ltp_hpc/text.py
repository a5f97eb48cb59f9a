"""Text files as editors and spreadsheets save them."""

from __future__ import annotations

import codecs
import unicodedata
from collections.abc import Iterable
from itertools import chain, count
from pathlib import Path

from ltp_hpc.errors import InputError, suggestion

_LARGEST_TEXT = 2**28
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    """The encoding that a file's first bytes show: by a byte-order mark, or by UTF-16's zero bytes."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for zeros, others, order in ((start[1:8:2], start[0:8:2], "le"), (start[0:8:2], start[1:8:2], "be")):
        if zeros and not any(zeros) and all(others):
            return f"utf-16-{order}"
    return "utf-8-sig"


def listed(items: Iterable[str], last: str = "and", most: int = 6) -> str:
    """The items as in a sentence: "a, b and c"."""
    words = list(items)
    words = words if len(words) <= most else [*words[: most - 1], f"{len(words) - most + 1} more"]
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def numbered(letter: str, size: int) -> tuple[str, ...]:
    """The names of channels that have none."""
    return tuple(f"{letter}{j + 1}" for j in range(size))


def distinct_names(names: Iterable[str]) -> list[str]:
    """The names, with a number after any that repeats an earlier one."""
    found: dict[str, None] = {}
    for name in names:
        candidates = chain([name], (f"{name} ({j})" for j in count(2)))
        found[next(each for each in candidates if each not in found)] = None
    return list(found)


def printable(text: str) -> str:
    """With a blank for each control character, which could steer a terminal or break a file."""
    return "".join(" " if unicodedata.category(x) in ("Cc", "Cs", "Cn", "Zl", "Zp") else x for x in text)


def unreadable(path: Path, error: OSError) -> InputError:
    """The refusal of a file that cannot be opened, with the near name if it is mistyped."""
    if not isinstance(error, FileNotFoundError):
        return InputError(f"cannot read {path}: {error.strerror or error}")
    try:
        near = suggestion(path.name, (other.name for other in path.parent.iterdir()))
    except OSError:
        return InputError(f"{path} does not exist, nor does its folder: check the path")
    return InputError(f"{path} does not exist: {near if near.endswith('?') else 'check the path'}")


def read_text(path: str | Path, *, fallback: str | None = None, largest: int = _LARGEST_TEXT) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with plain line ends and no byte-order mark.

    `fallback` is the code page to assume otherwise, for a caller to whom only the ASCII part matters.
    """
    path = Path(path)
    try:
        with path.open("rb") as file:
            content = bytearray()
            while len(content) <= largest and (piece := file.read(1 << 20)):  # one read would reserve it all
                content += piece
    except OSError as error:
        raise unreadable(path, error) from error
    if len(content) > largest:
        raise InputError(f"{path} is past the limit of {largest >> 20} MiB for a text file")
    encoding = encoding_of(bytes(content[:8]))
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None or encoding != "utf-8-sig":
            line = content[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, line {line}: not UTF-8 or UTF-16 text: save it as UTF-8") from error
        text = content.decode(fallback, errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file: save it as plain UTF-8 text")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
