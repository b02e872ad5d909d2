"""Turns the cells of a text table into numbers."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from flight.conventions import Floats

MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
BOOLEANS = {"true": 1.0, "false": 0.0}
# Spreadsheets pad, group and quote numbers with these.
NOISE = str.maketrans({"\u2212": "-"} | dict.fromkeys(" \t\u00a0\u202f\u200b\ufeff'\u2019"))
ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (",.", ".,")
}

# As Python, NumPy and ROS print one: [1, 2], (1, 2), [1 2], array([1, 2]) or array('f', [1, 2]).
LIST = re.compile(r"(?:array\((?:'\w', ?)?)?[\[({](.*?)[\])}](?:, ?dtype=\w+)?\)?", re.DOTALL)
NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
ELEMENT = re.compile(r"(.+)\[(\d{1,6})\]")


class BadCell(ValueError):
    """A cell is not a number. `row` is its index."""

    def __init__(self, row: int) -> None:
        self.row = row


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the mark of the first cell that shows it; None if all could be thousands."""
    comma_seen = False
    for raw in cells:
        cell = raw.translate(NOISE)
        last = max(cell.rfind("."), cell.rfind(","))
        if last < 0 or not cell[-1].isdigit() or ISO_TIME.match(raw.strip()):
            continue
        mark = cell[last]
        if not GROUPED[mark].fullmatch(cell):
            return mark
        comma_seen |= mark == ","
    return None if comma_seen else "."


def parse_cell(raw: str, decimal: str) -> float:
    """Return a number, or an ISO time in Unix seconds. Raises `ValueError` for anything else."""
    cell = NUMPY_SCALAR.sub(r"\1", raw).translate(NOISE)
    if cell.lower() in MISSING:
        return math.nan
    if cell.lower() in BOOLEANS:
        return BOOLEANS[cell.lower()]
    if ISO_TIME.match(raw.strip()):
        moment = datetime.fromisoformat(raw.strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    thousands = "." if decimal == "," else ","
    if thousands in cell:
        if not GROUPED[thousands].fullmatch(cell):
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
    """Return one element of a list: nothing if the list is shorter, and the cell if it is none."""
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
