"""Parses the cells and headings of tables: numbers in any locale, times, lists and units."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from flight.conventions import Floats
from flight.errors import InputError
from pipeline.importers.readers.source import LISTED_ELEMENTS, unknown_name_error

MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
BOOLEANS = {"true": 1.0, "false": 0.0}
# Spreadsheets pad, group and quote numbers with these.
NUMBER_CLEANUP = str.maketrans(
    {"\u2212": "-"} | dict.fromkeys(" \t\u00a0\u202f\u200b\ufeff'\u2019")
)
ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
# A number whose thousands are separated by a given mark.
WITH_THOUSANDS = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (",.", ".,")
}

# A list as Python, NumPy or ROS prints it: [1, 2], (1, 2), [1 2] or array('f', [1, 2]).
LIST = re.compile(r"(?:array\((?:'\w', ?)?)?[\[({](.*?)[\])}](?:, ?dtype=\w+)?\)?", re.DOTALL)
NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
ELEMENT = re.compile(r"(.+)\[(\d{1,6})\]")

NAME_WITH_UNIT = re.compile(r"(.+?) ?[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]")


class BadCell(ValueError):
    """A cell is not a number. `row` is its index."""

    def __init__(self, row: int) -> None:
        self.row = row


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first unambiguous cell; None if commas could be either."""
    comma_seen = False
    for raw in cells:
        cell = raw.translate(NUMBER_CLEANUP)
        last = max(cell.rfind("."), cell.rfind(","))
        if last < 0 or not cell[-1].isdigit() or ISO_TIME.match(raw.strip()):
            continue
        mark = cell[last]
        if not WITH_THOUSANDS[mark].fullmatch(cell):
            return mark
        comma_seen |= mark == ","
    return None if comma_seen else "."


def parse_cell(raw: str, decimal: str) -> float:
    """Return a number, or an ISO time in Unix seconds. Raises `ValueError` for anything else."""
    cell = NUMPY_SCALAR.sub(r"\1", raw).translate(NUMBER_CLEANUP)
    if cell.lower() in MISSING:
        return math.nan
    if cell.lower() in BOOLEANS:
        return BOOLEANS[cell.lower()]
    if ISO_TIME.match(raw.strip()):
        moment = datetime.fromisoformat(raw.strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    thousands = "." if decimal == "," else ","
    if thousands in cell:
        if not WITH_THOUSANDS[thousands].fullmatch(cell):
            raise ValueError(raw)
        cell = cell.replace(thousands, "")
    return float(cell.replace(",", "."))


def parse_column(cells: Sequence[str], decimal: str) -> Floats:
    """Return a column's numbers. Raises `BadCell`."""
    if decimal == ".":
        try:
            return np.array([float(cell) for cell in cells])
        except ValueError:
            pass
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = parse_cell(cell, decimal)
        except ValueError:
            raise BadCell(row) from None
    return values


def list_items(cell: str) -> list[str] | None:
    """Return the elements of a cell that holds a list. Nested lists are flattened."""
    match = LIST.fullmatch(NUMPY_SCALAR.sub(r"\1", cell).strip())
    if not match:
        return None
    inner = re.sub(r"[\[\]()]", " ", match[1])
    if cell.strip().startswith("(") and not re.search(r"[,;]|\d\s+[-\d]", inner):
        # That is how accountants write a negative number.
        return None
    if ";" in inner:
        return [item.strip().replace(",", ".") for item in inner.split(";")]
    return inner.replace(",", " ").split()


def element_of(cell: str, index: int) -> str:
    """Return one element of a list. If the cell is no list, return text that fails to parse.

    A missing value is returned as it is, and a list that is too short gives an empty cell.
    """
    items = list_items(cell)
    if items is None:
        return cell if cell.strip().lower() in MISSING else f"{cell} (no list)"
    return items[index] if index < len(items) else ""


def is_number(cell: str) -> bool:
    """Whether a cell holds a number or a time, or says that it is missing."""
    for decimal in ".,":
        with suppress(ValueError):
            parse_cell(cell, decimal)
            # A comma at the end is a delimiter.
            return cell.strip()[-1:] not in ("", ",")
    return False


def name_and_unit(heading: str) -> tuple[str, str | None]:
    """Return a heading's name in a standard form, and the unit in its brackets."""
    text = unicodedata.normalize("NFKC", heading[:200]).replace("\u200b", "").strip("#% \t'\"")
    name, unit = match.groups() if (match := NAME_WITH_UNIT.fullmatch(text)) else (text, None)
    return re.sub(r"[\s_-]+", "_", name.casefold()), unit


def key_of(heading: str) -> str:
    """Return a heading's name without its unit, case and spacing, for comparison."""
    return name_and_unit(heading)[0]


def find_heading(path: Path, headings: Sequence[str], field: str) -> int:
    """Return the index of the column that a field gives by name, or by number from 0."""
    matches = [index for index, heading in enumerate(headings) if key_of(heading) == key_of(field)]
    matches = [index for index in matches if headings[index].strip() == field] or matches
    if not matches and field.isdecimal() and len(field) < 7 and int(field) < len(headings):
        return int(field)
    if not matches:
        raise unknown_name_error(path, "column", field, [heading[:80] for heading in headings])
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
    """Return a column's fields: one for each element of its lists, or else its heading."""
    if length is None:
        return [heading]
    return [f"{heading}[{index}]" for index in range(min(length, LISTED_ELEMENTS))]
