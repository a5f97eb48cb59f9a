"""The syntax of an Abaqus or CalculiX deck: keywords with their parameters and data, and included files."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ltp_hpc.errors import InputError
from ltp_hpc.linalg.layout import Array
from ltp_hpc.linalg.memory import require_memory
from ltp_hpc.models.meshes.readers.listing import BYTES_A_FILE_BYTE
from ltp_hpc.progress import warn
from ltp_hpc.text import read_text

LARGEST_LABEL = 2**31 - 1
# A line that starts with a star, and further lines of parameters if it ends with a comma.
_STARRED = re.compile(
    r"\n[ \t]*\*(\*.*|(?:.*,[ \t]*\n(?=[ \t]*(?:[a-z][a-z ]*=|(?:gen[a-z]*|internal|unsorted)\b)))*.*)", re.I
)
_MOST_INCLUDES = 10_000


def is_deck(start: str) -> bool:
    return bool(re.match(r"\s*\*(\*|heading|preprint|node|part|include)", start, re.IGNORECASE))


def _fields(line: str) -> list[str]:
    fields = next(csv.reader([line], skipinitialspace=True)) if '"' in line else line.split(",")
    fields = [text.strip() for text in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


@dataclass
class Card:
    """A keyword and its parameters, in capitals and with no blanks, and its lines of data."""

    keyword: str
    parameters: dict[str, str]
    title: str  # the file, the line and the keyword as it is written
    texts: list[str] = field(default_factory=list)

    def error(self, complaint: str) -> InputError:
        return InputError(f"{self.title} {complaint}")

    def get(self, name: str) -> str | None:
        """The value of a parameter, whose name the deck may shorten."""
        return next((value for key, value in self.parameters.items() if name.startswith(key)), None)

    def required(self, name: str) -> str:
        if not (value := self.get(name)):
            raise self.error(f"lacks its {name}=")
        return value

    def only(self, *known: str) -> None:
        for key in self.parameters:
            if not any(name.startswith(key) for name in known):
                raise self.error(
                    f"has the parameter {key}, which is not understood: write the mesh without it"
                )

    def lines(self) -> list[str]:
        return [line for text in self.texts for line in text.split("\n") if line.strip()]

    def rows(self) -> list[list[str]]:
        return [fields for fields in map(_fields, self.lines()) if fields]

    def number(self, text: str) -> float:
        """A blank is zero."""
        try:
            return float(text.lower().replace("d", "e").replace("_", "?") or 0)
        except ValueError:
            raise self.error(f"has {text[:40]!r} in place of a number") from None

    def numbers(self, width: int) -> Array:
        """The first `width` numbers of each line, with zeros for those that it lacks."""
        if (table := self._regular_table(float)) is not None:
            return np.pad(table[:, :width], ((0, 0), (0, max(width - table.shape[1], 0))))
        rows = [[*map(self.number, row), *[0.0] * width][:width] for row in self.rows()]
        return np.reshape(rows, (-1, width))

    def labels(self, values: Array) -> Array:
        values = np.asarray(values)
        if not (valid := (values >= 0) & (values <= LARGEST_LABEL) & (values == values.round())).all():
            raise self.error(f"has {values[~valid][0]:g} in place of the number of a node or an element")
        return values.astype(np.int64)

    def records(self, width: int) -> Array:
        """Rows of `width` labels, each of which starts on a new line and may go on over several."""
        if (table := self._regular_table(np.int64)) is not None and table.shape[1] == width:
            return self.labels(table)
        lines = [line.rstrip(", \t") for line in self.lines()]
        ends = np.cumsum([line.count(",") + 1 for line in lines], dtype=np.int64)
        if len(ends) and (ends[-1] % width or np.count_nonzero(ends % width == 0) != ends[-1] // width):
            raise self.error(f"needs {width - 1} nodes for each element: the deck is cut short, or damaged")
        try:
            values = np.array(",".join(lines).split(",") if lines else [], np.int64)
        except (ValueError, OverflowError):
            values = np.array([self.number(text) for line in lines for text in _fields(line)])
        return self.labels(values).reshape(-1, width)

    def _regular_table(self, kind: type) -> Array | None:
        """The quick way, for lines that are all alike."""
        try:
            lines = self.lines()
            return np.loadtxt(lines, kind, delimiter=",", comments=None, ndmin=2) if lines else None
        except (ValueError, DeprecationWarning):
            return None


def _card(text: str, place: str) -> Card:
    keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', text.replace("\n", "")) or [""]
    pairs = (word.partition("=") for word in words if word.strip())
    parameters = {"".join(key.split()).upper(): value.strip().strip('"') for key, _, value in pairs}
    card = Card("".join(keyword.split()).upper(), parameters, f"{place}: *{keyword.strip()[:40].upper()}")
    if "" in parameters:
        raise card.error("has a parameter with no name")
    return card


class _Files:
    """A deck and the files that it includes."""

    def __init__(self, deck: Path) -> None:
        self._folder, self._count, self._size = deck.parent, 0, 0
        self.unfinished: Path | None = None  # the last file, if it ended with data but no line end

    def _included(self, card: Card, above: tuple[Path, ...]) -> Path:
        name = card.required("INPUT").replace("\\", "/")
        places = self._folder / name, above[-1].parent / name
        path = next((path for path in places if path.is_file()), None)
        if path is None:
            raise card.error(f"needs the file {places[0]}, which does not exist: copy it beside the deck")
        self._count += 1
        if any(path.samefile(other) for other in above) or self._count > _MOST_INCLUDES or len(above) > 50:
            raise card.error(f"includes {path.name} again and again: remove the loop")
        return path

    def pieces(self, path: Path, above: tuple[Path, ...] = ()) -> Iterator[Card | str]:
        """Cards with no data yet, and the texts between them."""
        self._size += (size := path.stat().st_size)
        require_memory(BYTES_A_FILE_BYTE * self._size, f"reading {path}", MPI.COMM_SELF)
        text, position, line = "\n" + read_text(path, fallback="cp1252", largest=size), 0, 0
        for match in _STARRED.finditer(text):
            yield text[position : match.start()]
            line += text.count("\n", position, match.start())
            card = None if match[1].startswith("*") else _card(match[1], f"{path}, line {line + 1}")
            position, line = match.end(), line + match[0].count("\n")
            if card and card.keyword != "INCLUDE":
                yield card
            if card and (
                card.keyword == "INCLUDE" or (card.keyword in ("NODE", "ELEMENT") and card.get("INPUT"))
            ):
                yield from self.pieces(self._included(card, (*above, path)), (*above, path))
        self.unfinished = path if text[position:][-1:].strip() else None
        yield text[position:]


def read_cards(path: Path) -> list[Card]:
    files, cards = _Files(path), list[Card]()
    for piece in files.pieces(path):
        if isinstance(piece, Card):
            cards.append(piece)
        elif cards:
            cards[-1].texts.append(piece)
            if files.unfinished and cards[-1].keyword in ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE"):
                warn(f"{files.unfinished} ends in the middle of a line: check that it is whole")
            files.unfinished = None
    return cards
