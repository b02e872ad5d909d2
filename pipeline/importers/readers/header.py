"""Finds where a text table starts, its delimiter and its headings."""

import csv
from collections.abc import Sequence
from typing import NamedTuple

from pipeline.importers.readers.cells import is_number, list_items
from pipeline.importers.readers.headings import key_of

DELIMITERS = ",;\t| "
# Where several fit a row of numbers, the comma comes last, since it may mark decimals.
DELIMITERS_OF_NUMBERS = "\t;| ,"
MAX_TITLE_LINES = 100
MAX_HEADER_CHARACTERS = 100_000
# A row of data is followed by this many more of its width.
CONFIRMING_ROWS = 2


class Header(NamedTuple):
    """Where a table starts. With `ends_at_title`, a lone word after it starts another table."""

    line_index: int
    delimiter: str
    headings: list[str]
    ends_at_title: bool = False


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of one early line."""
    text = line[:MAX_HEADER_CHARACTERS]
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))


def with_whole_lists(cells: Sequence[str], delimiter: str) -> list[str]:
    """Join the cells into which a list fell because nobody quoted it."""
    joined: list[str] = []
    depth = 0
    for cell in cells:
        if depth > 0:
            joined[-1] += delimiter + cell
        else:
            joined.append(cell)
        depth += cell.count("[") + cell.count("(") - cell.count("]") - cell.count(")")
    return joined


def _data_cells(line: str, delimiter: str) -> tuple[list[str], float]:
    """Return a line's cells, and the share of the filled ones that hold numbers."""
    cells = with_whole_lists(split_line(line.rstrip(" "), delimiter), delimiter)
    filled = [cell for cell in cells if cell.strip()]
    numbers = sum(is_number(cell) or bool(list_items(cell)) for cell in filled)
    return cells, numbers / len(filled) if numbers > 1 and not line.startswith("#") else 0.0


def _first_data_row(lines: Sequence[str]) -> Header | None:
    """Return the first line that is mostly numbers and starts a run of like ones."""
    filled = [(index, line) for index, line in enumerate(lines) if line.strip(DELIMITERS)]
    for place, (index, line) in enumerate(filled[:MAX_TITLE_LINES]):
        delimiter = max(DELIMITERS_OF_NUMBERS, key=lambda mark: _data_cells(line, mark)[1])
        cells, share = _data_cells(line, delimiter)
        later = [_data_cells(row, delimiter) for _, row in filled[place + 1 :][:CONFIRMING_ROWS]]
        if share > 0.5 and later and all(len(row) == len(cells) for row, _ in later):
            return Header(index, delimiter, cells)
    return None


def _header_above(lines: Sequence[str], data: Header) -> Header:
    """Return the line that names the data's columns, or else number them from 0."""
    width = len(data.headings)
    numbers = [str(number) for number in range(width)]
    candidates = []
    for index, line in enumerate(lines[: data.line_index]):
        cells = split_line(line.lstrip("#% ").rstrip(" "), data.delimiter)
        names = {cell for cell in cells if cell.strip("% ")[:1].isalpha()}
        if abs(len(cells) - width) <= 1 and 2 * len(names) > width:
            candidates.append((len(names), Header(index, data.delimiter, cells)))
    unnamed = Header(data.line_index - 1, data.delimiter, numbers)
    # pandas writes the numbers as headings, after that of its index.
    first, *others = (cell.strip() for cell in data.headings)
    if [first, *others] == numbers or (others == numbers[:-1] and not is_number(first)):
        unnamed = data
    return max(candidates, key=lambda candidate: candidate[0], default=(0, unnamed))[1]


def find_header(lines: Sequence[str], expected_fields: Sequence[str]) -> Header:
    """Return the early line that names most of the expected fields, or else heads the numbers."""
    expected = {
        key_of(field.partition("[")[0]) for field in expected_fields if not is_number(field)
    }

    def merit(header: Header) -> tuple[int, int]:
        cells = header.headings
        names = 0 if header.delimiter == " " else sum(cell[:1].isalpha() for cell in cells)
        return len(expected.intersection(key_of(cell.partition("[")[0]) for cell in cells)), names

    early = lines[: 2 * MAX_TITLE_LINES]
    candidates = (
        Header(index, delimiter, split_line(line.lstrip("# "), delimiter))
        for index, line in enumerate(early[:MAX_TITLE_LINES])
        for delimiter in DELIMITERS
    )
    named = max(candidates, key=merit)
    data = None if merit(named)[0] > 1 else _first_data_row(early)
    if data is None:
        return named
    above = _header_above(early, data)
    # Rows of mostly text may stand between a header and the first row of numbers.
    is_as_wide = (named.delimiter, len(named.headings)) == (data.delimiter, len(data.headings))
    return named if is_as_wide and merit(named) > merit(above) and merit(named)[0] else above
