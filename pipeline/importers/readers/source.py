"""What every format's reader gives."""

from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple, Protocol

from flight.conventions import Floats
from flight.errors import InputError, nearest

MAX_FILE_BYTES = 2_000_000_000
# Twelve hours at 1 kHz.
MAX_SAMPLES = 50_000_000
MAX_NESTING = 20


class Column(NamedTuple):
    """A field's values, NaN where one is missing, and the unit that the file states, if any."""

    values: Floats
    unit: str | None = None


class Table(NamedTuple):
    """A topic or, in a format that has none, the whole file."""

    topic: str | None
    rows: int | None
    fields: list[str]


class Source(Protocol):
    """An open file."""

    def contents(self) -> list[Table]:
        """Return what can be mapped."""

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the fields, or raise `InputError`."""


def find_topic(path: Path, wanted: str | None, topics: Collection[str]) -> str:
    """Return the one topic that matches. A `*` stands for any namespace."""
    if wanted is None:
        raise InputError(f"{path} has topics, and the mapping names none; check --map.")
    pattern = "/" + wanted.lstrip("/")
    patterns = (pattern, pattern.removeprefix("/*"))
    found = [t for t in topics if any(fnmatchcase("/" + t.strip("/"), p) for p in patterns)]
    if len(found) > 1:
        raise InputError(
            f"{path} has several topics {wanted!r} ({', '.join(sorted(found)[:5])}); name one in "
            "a copy of the mapping."
        )
    if not found:
        raise unknown(path, "topic", wanted, topics)
    return found[0]


def unknown(path: Path | str, kind: str, name: str, names: Collection[str]) -> InputError:
    """Return the error for a name that a file lacks."""
    return InputError(
        f"{path} has no {kind} {name!r} (the nearest: {nearest(name, names, 3) or 'none'}); check "
        "--map, or list the file with --inspect."
    )
