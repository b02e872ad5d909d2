"""Delimited text, as loggers and spreadsheets save it."""

import csv
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

from flight.errors import InputError
from pipeline.importers.readers.cells import (
    BadCell,
    decimal_mark,
    element_of,
    is_number,
    list_items,
    parse_column,
)
from pipeline.importers.readers.header import Header, with_whole_lists
from pipeline.importers.readers.headings import find_element, name_and_unit, with_elements
from pipeline.importers.readers.source import Column, Table

# The rows that tell which columns hold lists, and which hold text.
SAMPLED_ROWS = 50
MAX_UNIT_ROWS = 2


def _has_number(cells: Sequence[str]) -> bool:
    return any(is_number(cell) or list_items(cell) for cell in cells)


class CsvSource:
    """The table under a header."""

    def __init__(self, path: Path, lines: list[str], header: Header) -> None:
        self._path, self._lines = path, lines
        self._header_index, self._delimiter, self._header, self._ends_at_title = header

    def contents(self) -> list[Table]:
        """Return the headings. A column of lists gives a field for each element."""
        lengths: dict[int, int] = {}
        words: Counter[int] = Counter()
        # A bad row is reported when it is read.
        with suppress(InputError):
            for _, row in islice(self._rows(), SAMPLED_ROWS):
                for index, items in enumerate(map(list_items, row)):
                    if items and all(map(is_number, items)):
                        lengths[index] = max(len(items), lengths.get(index, 0))
                    elif row[index].strip() and not is_number(row[index]):
                        words[index] += 1
        fields = [
            with_elements(name.strip(), lengths.get(n)) for n, name in enumerate(self._header)
        ]
        texts = {name.strip() for n, name in enumerate(self._header) if words[n] > MAX_UNIT_ROWS}
        return [Table(None, None, list(chain(*fields)), texts=texts)]

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the named columns."""
        places = [find_element(self._path, self._header, field) for field in fields]
        indices = [index for index, _ in places]
        in_lists = {n: element for n, (_, element) in enumerate(places) if element is not None}
        units = [name_and_unit(self._header[index])[1] for index in indices]
        numbers: list[int] = []
        last_cells: deque[str] = deque(maxlen=50)
        columns: list[list[str]] = [[] for _ in indices]
        for number, row in self._rows():
            cells = [row[index] if index < len(row) else "" for index in indices]
            # Whichever columns are asked for, their rows must be the same ones.
            if not numbers and not _has_number(cells if "".join(cells).strip() else row):
                units = [old or new.strip("[]() ") for old, new in zip(units, cells, strict=True)]
                continue
            for place, element in in_lists.items():
                cells[place] = element_of(cells[place], element)
            if number == len(self._lines) and self._is_cut_off(row, cells, last_cells):
                continue
            last_cells.append(row[-1])
            numbers.append(number)
            for column, cell in zip(columns, cells, strict=True):
                column.append(cell)
        if not numbers:
            raise InputError(f"{self._path} has a header but no rows of numbers; check the export.")
        # A clock of 5,020 leaves the mark open, and other columns may show it.
        early = (cell for _, row in islice(self._rows(), SAMPLED_ROWS) for cell in row)
        plain = (column for place, column in enumerate(columns) if place not in in_lists)
        decimal = decimal_mark(chain(*plain, filter(is_number, early)))
        if decimal is None:
            raise InputError(
                f"In {self._path}, a comma could mark decimals or thousands; save it with points."
            )
        parsed = []
        for place, (field, column, unit) in enumerate(zip(fields, columns, units, strict=True)):
            # A list is text to a spreadsheet, so it keeps its points in any language.
            mark = "." if place in in_lists else decimal
            try:
                parsed.append(Column(parse_column(column, mark), unit or None))
            except BadCell as bad:
                raise InputError(
                    f"{self._path}, line {numbers[bad.row]}: {field} is {column[bad.row][:40]!r}, "
                    f"not a number with the decimal mark {mark!r}; mend or delete that line."
                ) from None
        return parsed

    def _is_cut_off(self, row: list[str], cells: list[str], last_cells: Sequence[str]) -> bool:
        """Judge a last line that has no newline, given how the lines before it ended."""
        shortest = min((len(cell.strip(" -")) for cell in last_cells), default=0)
        short = len(row) < len(self._header) or len(row[-1].strip(" -")) < shortest
        return short or not all(map(is_number, filter(None, cells)))

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row that has content, with its line number."""
        first = self._header_index + 1
        lines = islice(self._lines, first, None)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                is_split = len(cells) > len(self._header)
                row = with_whole_lists(cells, self._delimiter) if is_split else cells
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
