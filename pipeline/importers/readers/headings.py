"""Column headings, whatever their letter case, spacing and units."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from flight.errors import InputError
from pipeline.importers.readers.source import unknown

NAME_WITH_UNIT = re.compile(r"(.+?) ?[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]")


def name_and_unit(heading: str) -> tuple[str, str | None]:
    """Return a heading's name in a standard form, and the unit in its brackets."""
    text = unicodedata.normalize("NFKC", heading[:200]).replace("\u200b", "").strip("#% \t'\"")
    name, unit = match.groups() if (match := NAME_WITH_UNIT.fullmatch(text)) else (text, None)
    return re.sub(r"[\s_-]+", "_", name.casefold()), unit


def key_of(heading: str) -> str:
    """Return what two spellings of one heading have in common."""
    return name_and_unit(heading)[0]


def find_heading(path: Path, headings: Sequence[str], field: str) -> int:
    """Return the index of the one column that a field names."""
    matches = [index for index, heading in enumerate(headings) if key_of(heading) == key_of(field)]
    matches = [index for index in matches if headings[index].strip() == field] or matches
    if not matches:
        raise unknown(path, "column", field, [heading[:80] for heading in headings])
    if len(matches) > 1:
        raise InputError(f"{path} has several columns {field!r}; rename all but one.")
    return matches[0]
