"""Text tables, as loggers, spreadsheets and motion-capture programs save them.

The delimiter, the header line and the decimal mark are detected. What is ambiguous is refused.
"""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from flight.errors import InputError
from pipeline.importers.readers.cells import (
    BadCell,
    decimal_mark,
    element_of,
    find_element,
    is_number,
    key_of,
    list_items,
    name_and_unit,
    parse_cell,
    parse_column,
    with_elements,
)
from pipeline.importers.readers.source import SAMPLED_ROWS, Column, Table

# --------------------------------------------------------------------------------------------------
# Header detection
# --------------------------------------------------------------------------------------------------

DELIMITERS = ",;\t| "
# Where several fit a row of numbers, the comma comes last, since it may mark decimals.
DELIMITERS_OF_NUMBERS = "\t;| ,"
MAX_TITLE_LINES = 100
MAX_HEADER_CHARACTERS = 100_000
# The first row of data must be followed by this many rows of the same width.
CONFIRMING_ROWS = 2


class Header(NamedTuple):
    """The line at which a table starts, its delimiter and its headings.

    With `ends_at_title`, the table ends at a row of one word, which is the title of another.
    """

    line_index: int
    delimiter: str
    headings: list[str]
    ends_at_title: bool = False


def _split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line that may be the header."""
    text = line[:MAX_HEADER_CHARACTERS]
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))


def _with_whole_lists(cells: Sequence[str], delimiter: str) -> list[str]:
    """Rejoin the cells of an unquoted list that was split at the delimiter."""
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
    cells = _with_whole_lists(_split_line(line.rstrip(" "), delimiter), delimiter)
    filled = [cell for cell in cells if cell.strip()]
    numbers = sum(is_number(cell) or bool(list_items(cell)) for cell in filled)
    return cells, numbers / len(filled) if numbers > 1 and not line.startswith("#") else 0.0


def _first_data_row(lines: Sequence[str]) -> Header | None:
    """Return the first line that is mostly numbers, and is followed by rows of its width."""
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
        cells = _split_line(line.lstrip("#% ").rstrip(" "), data.delimiter)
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
    """Return the line with the most expected fields, or else the header above the first numbers."""
    expected = {
        key_of(field.partition("[")[0]) for field in expected_fields if not is_number(field)
    }

    def score(header: Header) -> tuple[int, int]:
        cells = header.headings
        names = 0 if header.delimiter == " " else sum(cell[:1].isalpha() for cell in cells)
        return len(expected.intersection(key_of(cell.partition("[")[0]) for cell in cells)), names

    early = lines[: 2 * MAX_TITLE_LINES]
    candidates = (
        Header(index, delimiter, _split_line(line.lstrip("# "), delimiter))
        for index, line in enumerate(early[:MAX_TITLE_LINES])
        for delimiter in DELIMITERS
    )
    named = max(candidates, key=score)
    data = None if score(named)[0] > 1 else _first_data_row(early)
    if data is None:
        return named
    above = _header_above(early, data)
    # Rows of mostly text may stand between a header and the first row of numbers.
    is_as_wide = (named.delimiter, len(named.headings)) == (data.delimiter, len(data.headings))
    return named if is_as_wide and score(named) > score(above) and score(named)[0] else above


# --------------------------------------------------------------------------------------------------
# Delimited text
# --------------------------------------------------------------------------------------------------

# So many rows under the header may hold text, such as units, in a column of numbers.
MAX_UNIT_ROWS = 2


def _has_number(cells: Sequence[str]) -> bool:
    return any(is_number(cell) or list_items(cell) for cell in cells)


class CsvSource:
    """A delimited text table. A field is a heading, a column number, or `heading[0]` of a list."""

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
            # Rows of units are skipped. Every choice of columns must skip the same rows.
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
        # A value such as 5,020 is ambiguous, so other columns help to tell the decimal mark.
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
        """Whether a last line without a newline is truncated, compared with the lines before it."""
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
                row = _with_whole_lists(cells, self._delimiter) if is_split else cells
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


# --------------------------------------------------------------------------------------------------
# Exports of Motive, Vicon Tracker and `rostopic echo -p`
# --------------------------------------------------------------------------------------------------

MOTIVE_UNITS = {"meters": "m", "centimeters": "cm", "millimeters": "mm"}
ROSTOPIC_ROTATION = re.compile(r"(field\.(?:.*\.)?)(orientation|rotation)\.w")


class MocapExport(NamedTuple):
    """A recognised export: its table, and the mapping of each body's pose."""

    header: Header
    bodies: dict[str, dict[str, Any]]


def _motive(path: Path, rows: list[list[str]], delimiter: str, start: int) -> MocapExport:
    facts = dict(zip(map(key_of, rows[start][::2]), rows[start][1::2], strict=False))
    last = next((n for n, row in enumerate(rows) if row[:1] and key_of(row[0]) == "frame"), 0)
    labelled = {key_of(row[1]): row for row in rows[start + 1 : last] if len(row) > 1}
    unit = MOTIVE_UNITS.get(facts.get("length_units", "").strip().lower())
    if not labelled.keys() >= {"type", "name"} or not unit:
        raise InputError(f"{path} lacks some of Motive's header; export it again, with the header.")
    if facts.get("rotation_type", "").strip().lower() != "quaternion":
        raise InputError(f"{path} has Euler angles; export it with the rotation type Quaternion.")
    quantities = next(row for row in reversed(rows[:last]) if any(row))
    columns = list(
        zip_longest(labelled["type"], labelled["name"], quantities, rows[last], fillvalue="")
    )[2:]
    headings = [*rows[last][:2], *(" ".join(column[1:]).strip() for column in columns)]
    names = [name for kind, name, *_ in columns if key_of(kind) == "rigid_body"]
    bodies = {
        name: {"time": headings[1], "frame": "y-up"}
        | {axis: {"field": f"{name} Position {axis.upper()}", "unit": unit} for axis in "xyz"}
        | {f"q{part}": f"{name} Rotation {part.upper()}" for part in "xyzw"}
        for name in names
    }
    return MocapExport(Header(last, delimiter, headings), bodies)


def _vicon(path: Path, rows: list[list[str]], delimiter: str, start: int) -> MocapExport:
    try:
        (rate, *_), objects, parts = [row for row in rows[start + 1 :] if any(row)][:3]
        period_s = 1 / parse_cell(rate, decimal_mark([rate]) or ".")
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{path} lacks Vicon's rate and headings; export it again.") from None
    if any("euler" in name.lower() for name in objects):
        raise InputError(f"{path} has Euler angles; export helical angles or quaternions.")
    # An object is named only above its first column, as "Global Angle subject:segment".
    names, last = [], ""
    for title in [*objects, *[""] * len(parts)][: len(parts)]:
        last = title.partition(":")[2].strip() or title.strip() or last
        names.append(last)
    headings = [f"{name} {part.strip()}".strip() for name, part in zip(names, parts, strict=False)]
    keys, bodies = set(map(key_of, headings)), {}
    for name in filter(None, names):
        rotation = {f"r{axis}": f"{name} R{axis.upper()}" for axis in "xyz"}
        if key_of(f"{name} RW") in keys:
            rotation = {f"q{part}": f"{name} R{part.upper()}" for part in "xyzw"}
        clock = {"field": headings[0], "scale": period_s, "offset_s": -period_s}
        bodies[name] = {"time": clock, **{a: f"{name} T{a.upper()}" for a in "xyz"}, **rotation}
    return MocapExport(Header(rows.index(parts), delimiter, headings, ends_at_title=True), bodies)


def _rostopic(rows: list[list[str]], delimiter: str, start: int) -> MocapExport:
    keys, bodies = list(map(key_of, rows[start])), {}
    first = dict(zip(keys, next((row for row in rows[start + 1 :] if any(row)), []), strict=False))
    # The header's stamp is when the pose was measured; %time is when it arrived.
    stamped = first.get("field.header.stamp", "").strip(" 0.,")
    clock = {"field": "field.header.stamp" if stamped else "%time", "unit": "ns"}
    for match in filter(None, map(ROSTOPIC_ROTATION.fullmatch, keys)):
        prefix, rotation = match.groups()
        position = prefix + ("position" if rotation == "orientation" else "translation")
        bodies[prefix.rstrip(".")] = (
            {"time": clock}
            | {f"q{part}": f"{prefix}{rotation}.{part}" for part in "xyzw"}
            | {axis: f"{position}.{axis}" for axis in "xyz" if f"{position}.x" in keys}
        )
    return MocapExport(Header(start, delimiter, rows[start]), bodies)


def recognise_mocap_export(path: Path, lines: Sequence[str]) -> MocapExport | None:
    """Return the motion-capture export in these lines, or None for any other table."""
    head = lines[:MAX_TITLE_LINES]
    # Commas come last, since they may mark decimals.
    delimiter = next((mark for mark in "\t;" if sum(mark in line for line in head[:12]) > 2), ",")
    rows = [_split_line(line, delimiter) for line in head]
    for start, row in enumerate(rows[:10]):
        first, second = map(key_of, [*row, "", ""][:2])
        if first == "format_version":
            return _motive(path, rows, delimiter, start)
        if first == "objects" and not second:
            return _vicon(path, rows, delimiter, start)
        if first == "time" and second.startswith("field"):
            return _rostopic(rows, delimiter, start)
    return None
