"""Excel workbooks (.xlsx). Each sheet is read as the text table that it would be saved as."""

import csv
import datetime
import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from openpyxl import load_workbook

from flight.errors import InputError
from pipeline.importers.readers.source import MAX_FILE_BYTES, Column, Source, Table, find_topic

# A sheet with fewer rows of numbers holds notes.
MIN_DATA_ROWS = 5


def _text_of(value: Any) -> str:
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    return "" if value is None else " ".join(str(value).split())


def _lines_of(rows: Iterable[Sequence[Any]], path: Path) -> list[str]:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    table: list[list[str]] = []
    width = 0
    for row in rows:
        cells = "\t".join(map(_text_of, row)).rstrip("\t").split("\t")
        width = max(width, len(cells))
        table.append(cells)
        if width * len(table) > MAX_FILE_BYTES // 10:
            raise InputError(f"A sheet of {path} has too many cells; save only the flight's.")
    writer.writerows(cells + [""] * (width - len(cells)) for cells in table)
    return text.getvalue().split("\n")


def read_sheets(path: Path) -> dict[str, list[str]]:
    """Return the lines of each sheet that has rows of numbers. A formula gives its saved value."""
    sheets = {}
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            # It warns of styles and extensions that it drops.
            warnings.simplefilter("ignore")
            workbook = load_workbook(file, read_only=True, data_only=True, keep_links=False)
            for sheet in workbook.worksheets:
                # Some programs store wrong dimensions.
                sheet.reset_dimensions()
                sheets[sheet.title] = _lines_of(sheet.iter_rows(values_only=True), path)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zipfile and of XML through
        raise InputError(f"{path} is a damaged workbook; save it again, or as CSV.") from error
    data = {
        name: lines
        for name, lines in sheets.items()
        if sum(line.lstrip("\t-")[:1].isdigit() for line in lines) >= MIN_DATA_ROWS
    }
    return data or {
        name: sheets[name] for name in sorted(sheets, key=lambda n: len(sheets[n]))[-1:]
    }


class WorkbookSource:
    """Several sheets of data. A topic is a sheet's name."""

    def __init__(self, path: Path, sheets: Mapping[str, Source]) -> None:
        self._path, self._sheets = path, sheets

    def contents(self) -> list[Table]:
        """Return each sheet."""
        return [
            table._replace(topic=name)
            for name, sheet in self._sheets.items()
            for table in sheet.contents()
        ]

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the fields of a sheet or, if none is named, of the only one that has them."""
        if topic is not None:
            return self._sheets[find_topic(self._path, topic, self._sheets)].read(None, fields)
        found, errors = {}, []
        for name, sheet in self._sheets.items():
            try:
                found[name] = sheet.read(None, fields)
            except InputError as error:
                errors.append(error)
        if len(found) > 1:
            raise InputError(
                f"In {self._path}, the sheets {', '.join(found)} all have those columns; name one "
                "as the `topic` of a mapping, or save it alone."
            )
        if not found:
            raise errors[0]
        return next(iter(found.values()))
