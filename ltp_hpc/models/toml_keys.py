"""Typed reading of a TOML table, with refusals that name the file, the key and the cure."""

from __future__ import annotations

import copy
import numbers
import reprlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ltp_hpc.errors import InputError, suggestion
from ltp_hpc.linalg.layout import Array

_REQUIRED: Any = object()
_RANGE = 1e40  # a product of a few such numbers neither overflows nor underflows


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and _is_finite(value)


def _is_finite(value: Any) -> bool:
    return bool(abs(value) <= sys.float_info.max)  # false for NaN, and safe for an integer of any size


@dataclass(frozen=True)
class Table:
    """`values` came from `origin`, a file or a model's name, where its keys start with `prefix`.

    Each getter returns `default` as it is if the key is absent, and refuses an absent key if there is none.
    """

    values: Mapping[str, Any]
    origin: str
    prefix: str = ""

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def error(self, key: str, complaint: str) -> InputError:
        """The error "origin: key complaint". An empty key stands for the table itself."""
        name = f"{self.prefix}{key}" if key else self.prefix.removesuffix(".") or "the case"
        return InputError(f"{self.origin}: {name} {complaint}")

    def wrong(self, key: str, wanted: str) -> InputError:
        return self.error(key, f"must be {wanted}, not {reprlib.repr(self.values[key])}")

    def only(self, *known: str) -> Table:
        """This table, after refusing any key that is not known."""
        for key in self.values:
            if key not in known:
                raise InputError(
                    f"{self.origin}: unknown key {self.prefix + str(key)!r}: {suggestion(str(key), known)}"
                )
        return self

    def one_of(self, *keys: str) -> str:
        """The one of these keys that is present."""
        present = [key for key in keys if key in self]
        if len(present) != 1:
            found = f", but has {' and '.join(present)}" if present else ""
            raise self.error("", f"needs exactly one of {', '.join(keys)}{found}")
        return present[0]

    def get(self, key: str, default: Any = _REQUIRED) -> Any:
        if key not in self and default is _REQUIRED:
            raise self.error(key, "is missing")
        return self.values.get(key, default)

    def check_range(self, key: str, largest: float, smallest: float = 1.0) -> None:
        if largest > _RANGE or smallest < 1 / _RANGE:
            raise self.error(key, "is too large or too small for double precision: change its units")

    def number(self, key: str, default: Any = _REQUIRED, *, positive: bool = False) -> Any:
        if key not in self:
            return self.get(key, default)
        value = self.values[key]
        if not _is_number(value) or (positive and value <= 0):
            raise self.wrong(key, "a positive number" if positive else "a finite number")
        self.check_range(key, abs(value), value if positive else 1.0)
        return float(value)

    def integer(self, key: str, default: Any = _REQUIRED, *, least: int | None = None) -> Any:
        if key not in self:
            return self.get(key, default)
        value = self.values[key]
        if not _is_number(value) or value != int(value) or (least is not None and value < least):
            raise self.wrong(key, "a whole number" + ("" if least is None else f" of at least {least}"))
        return int(value)

    def boolean(self, key: str, default: Any = _REQUIRED) -> Any:
        if key in self and not isinstance(self.values[key], bool):
            raise self.wrong(key, "true or false")
        return self.get(key, default)

    def text(self, key: str, default: Any = _REQUIRED, *, choices: Iterable[str] | None = None) -> Any:
        """A string. One of `choices`, which are in lower case, may be written in any case."""
        if key not in self:
            return self.get(key, default)
        value = self.values[key]
        if not isinstance(value, str):
            raise self.wrong(key, "text in quotes")
        if choices is None:
            return value
        choices, choice = list(choices), value.strip().lower()
        if choice not in choices:
            raise self.error(key, f"cannot be {value!r}: {suggestion(value, choices)}")
        return choice

    def array(self, key: str, shape: tuple[int | None, ...], default: Any = _REQUIRED) -> Array:
        """Finite numbers of one or two axes; None is any length. Brackets round one number are optional."""
        if key not in self:
            return self.get(key, default)
        count = f"{shape[-1]} " if shape[-1] else ""
        wanted = f"{count}finite number{'' if shape[-1] == 1 else 's'}"
        wanted = "a list of " + (f"lists of {wanted}" if len(shape) == 2 else wanted)
        try:
            entries = np.array(self.values[key], dtype=object)
        except ValueError:
            raise self.wrong(key, wanted) from None
        if entries.ndim == len(shape) - 1:
            entries = entries[..., None] if shape[-1] == 1 else entries[None]
        fits = entries.ndim == len(shape) and all(
            want in (None, size) for want, size in zip(shape, entries.shape, strict=True)
        )
        if not (fits and entries.size and all(map(_is_number, entries.flat))):
            raise self.wrong(key, wanted)
        self.check_range(key, np.abs(entries).max())
        return entries.astype(float)

    def is_table(self, key: str) -> bool:
        return isinstance(self.values.get(key), Mapping)

    def table(self, key: str) -> Table:
        """The table under `key`, which is empty if absent."""
        if key in self and not self.is_table(key):
            raise self.wrong(key, "a table")
        return Table(self.values.get(key, {}), self.origin, f"{self.prefix}{key}.")

    def tables(self, key: str) -> list[Table]:
        """The tables `[[key]]`, or the single `[key]`. There must be at least one."""
        if self.is_table(key):
            return [self.table(key)]
        entries = self.get(key, [])
        if not isinstance(entries, list | tuple) or not all(isinstance(x, Mapping) for x in entries):
            raise self.wrong(key, f"tables, each headed [[{self.prefix}{key}]]")
        if not entries:
            raise self.error(key, f"is missing: add a table headed [[{self.prefix}{key}]]")
        return [Table(entry, self.origin, f"{self.prefix}{key}.{j}.") for j, entry in enumerate(entries)]


def with_settings(values: Mapping[str, Any], settings: Mapping[str, Any] | None) -> dict[str, Any]:
    """A copy of `values` with each dotted key set. A number picks from a list, counting from 0.

    A list of one table needs no number. A setting of None is left out.
    """
    result = copy.deepcopy(dict(values))
    for key, value in (settings or {}).items():
        if value is None:
            continue
        place: Any = result
        *parents, last = key.split(".")
        for part in parents:
            place, slot = _slot(place, part, key)
            place = place.setdefault(slot, {}) if isinstance(place, dict) else place[slot]
        place, slot = _slot(place, last, key)
        place[slot] = copy.deepcopy(value)
    return result


def _slot(place: Any, part: str, key: str) -> tuple[Any, Any]:
    """The container and the index that one part of a dotted key names."""
    if isinstance(place, dict):
        return place, part
    if not isinstance(place, list):
        raise InputError(f"cannot set {key}: {reprlib.repr(place)} has no part {part!r}; set the whole value")
    if part.isdecimal() and int(part) < len(place):
        return place, int(part)
    if len(place) == 1 and isinstance(place[0], dict) and not part.isdecimal():
        return place[0], part
    raise InputError(f"cannot set {key}: in place of {part!r}, pick an entry from 0 to {len(place) - 1}")
