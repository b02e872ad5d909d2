"""Delimited text, as loggers and spreadsheets save it."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from flight.errors import InputError, nearest
from pipeline.importers.cells import BadCell, decimal_mark, parse_cell, parse_column
from pipeline.importers.source import MAX_FILE_BYTES, Column
from pipeline.text import read_text

DELIMITERS = ",;\t| "
MAX_TITLE_LINES = 100
NAME_WITH_UNIT = re.compile(r"(.+?) ?[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]")


def _name_and_unit(header: str) -> tuple[str, str | None]:
    header = unicodedata.normalize("NFKC", header[:200]).replace("\u200b", "").strip("#% \t'\"")
    name, unit = match.groups() if (match := NAME_WITH_UNIT.fullmatch(header)) else (header, None)
    return re.sub(r"[\s_-]+", "_", name.casefold()), unit


def _key(field: str) -> str:
    return _name_and_unit(field)[0]


def _is_number(cell: str) -> bool:
    try:
        parse_cell(cell, decimal_mark([cell]) or ".")
    except ValueError:
        return False
    return bool(cell.strip())


class CsvSource:
    """A table whose header is the early line that names most of the expected fields."""

    def __init__(self, path: Path, expected_fields: Sequence[str]) -> None:
        self._path = path
        self._lines = read_text(path, MAX_FILE_BYTES, legacy_code_page=True).split("\n")
        expected = set(map(_key, expected_fields))
        candidates = [
            (
                number,
                delimiter,
                next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)),
            )
            for number, line in enumerate(line[:100_000] for line in self._lines[:MAX_TITLE_LINES])
            for delimiter in DELIMITERS
        ]

        def merit(candidate: tuple[int, str, list[str]]) -> tuple[int, int]:
            _, delimiter, cells = candidate
            names = 0 if delimiter == " " else sum(cell[:1].isalpha() for cell in cells)
            return len(expected.intersection(map(_key, cells))), names

        self._header_index, self._delimiter, self._header = max(candidates, key=merit)
        self._keys = list(map(_key, self._header))

    def has(self, field: str) -> bool:
        """Whether the header names a field."""
        return _key(field) in self._keys

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the named columns."""
        indices = [self._index(field) for field in fields]
        units = [_name_and_unit(self._header[index])[1] for index in indices]
        numbers: list[int] = []
        columns: list[list[str]] = [[] for _ in indices]
        for number, row in self._rows():
            cells = [row[index] if index < len(row) else "" for index in indices]
            if not numbers and not any(map(_is_number, cells)):
                units = [old or new.strip("[]() ") for old, new in zip(units, cells, strict=True)]
                continue
            # With no newline after it, the last line may have been cut off.
            whole = len(row) >= len(self._header)
            if number == len(self._lines) and not (
                whole and all(map(_is_number, filter(None, cells)))
            ):
                continue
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

    def _index(self, field: str) -> int:
        matches = [index for index, key in enumerate(self._keys) if key == _key(field)]
        if len(matches) > 1:
            matches = [
                index for index in matches if self._header[index].strip() == field
            ] or matches
        if not matches:
            names = nearest(field, (cell[:40] for cell in self._header), 3) or "none"
            raise InputError(
                f"{self._path} has no column {field!r} (the nearest: {names}); check --map."
            )
        if len(matches) > 1:
            raise InputError(f"{self._path} has several columns {field!r}; rename all but one.")
        return matches[0]

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row that has content, with its line number."""
        first = self._header_index + 1
        reader = csv.reader(self._lines[first:], delimiter=self._delimiter, skipinitialspace=True)
        try:
            for row in reader:
                number = first + reader.line_num
                if not "".join(row).strip() or row == self._header or row[0].startswith("#"):
                    continue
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
