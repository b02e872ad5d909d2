"""Delimited text, as loggers and spreadsheets save it."""

import csv
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from flight.errors import InputError
from pipeline.importers.readers.cells import BadCell, decimal_mark, parse_cell, parse_column
from pipeline.importers.readers.headings import find_heading, key_of, name_and_unit
from pipeline.importers.readers.source import Column, Table

DELIMITERS = ",;\t| "
MAX_TITLE_LINES = 100
MAX_HEADER_CHARACTERS = 100_000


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


def find_header(lines: Sequence[str], expected_fields: Sequence[str]) -> Header:
    """Return the early line that names most of the expected fields, or else has most names."""
    expected = set(map(key_of, expected_fields))

    def merit(header: Header) -> tuple[int, int]:
        cells = header.headings
        names = 0 if header.delimiter == " " else sum(cell[:1].isalpha() for cell in cells)
        return len(expected.intersection(map(key_of, cells))), names

    candidates = (
        Header(index, delimiter, split_line(line, delimiter))
        for index, line in enumerate(lines[:MAX_TITLE_LINES])
        for delimiter in DELIMITERS
    )
    return max(candidates, key=merit)


def _is_number(cell: str) -> bool:
    try:
        parse_cell(cell, decimal_mark([cell]) or ".")
    except ValueError:
        return False
    return bool(cell.strip())


class CsvSource:
    """The table under a header."""

    def __init__(self, path: Path, lines: list[str], header: Header) -> None:
        self._path, self._lines = path, lines
        self._header_index, self._delimiter, self._header, self._ends_at_title = header

    def contents(self) -> list[Table]:
        """Return the headings."""
        return [Table(None, None, [heading.strip() for heading in self._header])]

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the named columns."""
        indices = [find_heading(self._path, self._header, field) for field in fields]
        units = [name_and_unit(self._header[index])[1] for index in indices]
        numbers: list[int] = []
        last_cells: deque[str] = deque(maxlen=50)
        columns: list[list[str]] = [[] for _ in indices]
        for number, row in self._rows():
            cells = [row[index] if index < len(row) else "" for index in indices]
            if not numbers and not any(map(_is_number, cells)):
                units = [old or new.strip("[]() ") for old, new in zip(units, cells, strict=True)]
                continue
            if number == len(self._lines) and self._is_cut_off(row, cells, last_cells):
                continue
            last_cells.append(row[-1])
            numbers.append(number)
            for column, cell in zip(columns, cells, strict=True):
                column.append(cell)
        if not numbers:
            raise InputError(f"{self._path} has a header but no rows of numbers; check the export.")
        decimal = decimal_mark(chain(*columns))
        if decimal is None:
            raise InputError(
                f"In {self._path}, a comma could mark decimals or thousands; save it with points."
            )
        parsed = []
        for field, column, unit in zip(fields, columns, units, strict=True):
            try:
                parsed.append(Column(parse_column(column, decimal), unit or None))
            except BadCell as bad:
                raise InputError(
                    f"{self._path}, line {numbers[bad.row]}: {field} is {column[bad.row][:40]!r}, "
                    f"not a number with the decimal mark {decimal!r}; mend or delete that line."
                ) from None
        return parsed

    def _is_cut_off(self, row: list[str], cells: list[str], last_cells: Sequence[str]) -> bool:
        """Judge a last line that has no newline, given how the lines before it ended."""
        shortest = min((len(cell.strip(" -")) for cell in last_cells), default=0)
        short = len(row) < len(self._header) or len(row[-1].strip(" -")) < shortest
        return short or not all(map(_is_number, filter(None, cells)))

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row that has content, with its line number."""
        first = self._header_index + 1
        lines = islice(self._lines, first, None)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        try:
            for row in reader:
                number = first + reader.line_num
                if not "".join(row).strip() or row == self._header or row[0].startswith("#"):
                    continue
                if self._ends_at_title and row[0].isalpha() and not "".join(row[1:]).strip():
                    return
                if "".join(row[len(self._header) :]).strip():
                    raise InputError(
                        f"{self._path}, line {number}: {len(row)} cells under {len(self._header)} "
                        "headings; if commas mark decimals, separate the cells with semicolons."
                    )
                yield number, row
        except csv.Error as error:
            raise InputError(
                f"{self._path}, line {first + reader.line_num} is not CSV ({error}); mend it."
            ) from error
