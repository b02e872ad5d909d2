"""Column headings, whatever their letter case, spacing and units."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from flight.errors import InputError
from pipeline.importers.readers.cells import ELEMENT
from pipeline.importers.readers.source import LISTED_ELEMENTS, unknown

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
    """Return the index of the one column that a field names, or numbers from 0."""
    matches = [index for index, heading in enumerate(headings) if key_of(heading) == key_of(field)]
    matches = [index for index in matches if headings[index].strip() == field] or matches
    if not matches and field.isdecimal() and len(field) < 7 and int(field) < len(headings):
        return int(field)
    if not matches:
        raise unknown(path, "column", field, [heading[:80] for heading in headings])
    if len(matches) > 1:
        raise InputError(f"{path} has several columns {field!r}; rename all but one.")
    return matches[0]


def find_element(path: Path, headings: Sequence[str], field: str) -> tuple[int, int | None]:
    """Return a field's column and, for `q[0]` under a heading `q`, its place in the lists."""
    match = ELEMENT.fullmatch(field.strip())
    if match and key_of(field) not in map(key_of, headings):
        return find_heading(path, headings, match[1]), int(match[2])
    return find_heading(path, headings, field), None


def with_elements(heading: str, length: int | None) -> list[str]:
    """Return the fields of a column whose cells are lists of some length, or are no lists."""
    if length is None:
        return [heading]
    return [f"{heading}[{index}]" for index in range(min(length, LISTED_ELEMENTS))]
