"""What every format's reader gives."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from flight.conventions import Floats

MAX_FILE_BYTES = 1_000_000_000


class Column(NamedTuple):
    """A field's values, NaN where one is missing, and the unit that the file states, if any."""

    values: Floats
    unit: str | None = None


class Source(Protocol):
    """An open file."""

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the fields, or raise `InputError`."""
