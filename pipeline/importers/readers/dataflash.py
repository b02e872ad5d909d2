"""ArduPilot's DataFlash logs, binary (.bin) and text (.log).

pymavlink interprets each message's format. Its own reader is not used to find the messages: after
one unknown type byte, its index leaves out the rest of the file.
"""

import re
import struct
from abc import ABC, abstractmethod
from array import array
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pymavlink.DFReader import FORMAT_TO_STRUCT, DFFormat, null_term

from flight.conventions import Floats, Integers
from flight.errors import InputError
from pipeline.importers.readers.source import (
    NUMBER_TYPES,
    SKIPPED_DAMAGE_NOTE,
    Column,
    Table,
    find_topic,
    gather,
    memory_map,
    unknown_name_error,
    without_outlier_stamps,
)

SYNC, HEADER_BYTES = b"\xa3\x95", 3
FORMAT_TYPE, FORMAT_LAYOUT = 0x80, struct.Struct("<BB4s16s64s")
MESSAGE_NAME = re.compile(r"[A-Za-z0-9_]{1,4}")
CLOCK_UNITS = {"TimeUS": "us", "TimeMS": "ms"}
MAX_INSTANCES, COMPARED_LINES = 16, 50
# A logger pads its last page.
MAX_PADDING_BYTES = 528


def _format_of(number: int, length: int, name: str, types: str, columns: str) -> Any:
    """Return pymavlink's view of a message's format, or None if its definition is damaged."""
    is_whole = len(types) == len([column for column in columns.split(",") if column])
    if not (MESSAGE_NAME.fullmatch(name) and is_whole and set(types) <= FORMAT_TO_STRUCT.keys()):
        return None
    return DFFormat(number, name, length, types, columns)


class DataFlashSource(ABC):
    """A topic is a message's name. The later instances of a sensor are `name/1` and so on."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._formats: dict[str, Any] = {}
        self._records: dict[str, array[int]] = {}
        """Where each message starts in the file, by its name."""
        self.notes: list[str] = []
        self.preamble: list[str] = []
        """The text before the first message, which may name the firmware."""

    @abstractmethod
    def _numbers(self, name: str, index: int) -> Floats:
        """Return a column of a message, in the unit that ArduPilot documents."""

    @abstractmethod
    def _texts(self, name: str, index: int) -> list[str]:
        """Return a column of a message as text."""

    def contents(self) -> list[Table]:
        """Return each message that was logged."""
        return [
            Table(topic, self._count(name) if rows is None else len(rows), self._fields(name))
            for topic, (name, rows) in self._topics.items()
        ]

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return a message's fields."""
        name, rows = self._topics[find_topic(self._path, topic, self._topics)]
        columns = [self._column(name, field) for field in fields]
        return [one if rows is None else Column(one.values[rows], one.unit) for one in columns]

    def texts(self, name: str, field: str) -> list[str]:
        """Return a field of each message as text; nothing if the log lacks it."""
        if name not in self._formats or field not in self._formats[name].colhash:
            return []
        return self._texts(name, self._formats[name].colhash[field])

    def multiplier(self, name: str, field: str) -> str:
        """Return the letter that the log gives a field's multiplier; nothing if it has none."""
        letters = dict(
            zip(self.texts("FMTU", "FmtType"), self.texts("FMTU", "MultIds"), strict=False)
        )
        layout = self._formats[name]
        return letters.get(str(layout.type), "")[layout.colhash[field] :][:1]

    def rows_before(self, name: str, other: str) -> Integers:
        """Return, for each `name` message, the row of the last `other` message before it."""
        return np.maximum(0, np.searchsorted(self._records[other], self._records[name]) - 1)

    def _count(self, name: str) -> int:
        return len(self._records[name])

    @cached_property
    def _topics(self) -> dict[str, tuple[str, Any]]:
        """Each topic's message name, and its rows if it is one of several instances."""
        units = dict(
            zip(self.texts("FMTU", "FmtType"), self.texts("FMTU", "UnitIds"), strict=False)
        )
        topics: dict[str, tuple[str, Any]] = {}
        for name, layout in self._formats.items():
            if not self._count(name):
                continue
            topics[name] = (name, None)
            instance_at = units.get(str(layout.type), "").find("#")
            if 0 <= instance_at < len(layout.columns) and self._is_number(name, instance_at):
                instances = self._numbers(name, instance_at)
                for order, number in enumerate(np.unique(instances)[:MAX_INSTANCES]):
                    topic = f"{name}/{number:g}" if order else name
                    topics[topic] = (name, np.flatnonzero(instances == number))
        return topics

    def _is_number(self, name: str, index: int) -> bool:
        return FORMAT_TO_STRUCT[self._formats[name].format[index]][0] in NUMBER_TYPES

    def _fields(self, name: str) -> list[str]:
        columns = self._formats[name].columns
        return [field for index, field in enumerate(columns) if self._is_number(name, index)]

    def _column(self, name: str, field: str) -> Column:
        if field not in self._fields(name):
            raise unknown_name_error(f"The message {name}", "field", field, self._fields(name))
        values = self._numbers(name, self._formats[name].colhash[field])
        if unit := CLOCK_UNITS.get(field):
            return Column(without_outlier_stamps(values, unit), unit)
        return Column(values)


class BinaryDataFlash(DataFlashSource):
    """A binary DataFlash log.

    It has no checksums. So a message is accepted only if the next one starts where it ends, which
    is seldom true after damage.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._content = memory_map(path)
        self._lengths = {FORMAT_TYPE: HEADER_BYTES + FORMAT_LAYOUT.size}
        self._records_by_type: dict[int, array[int]] = {}
        if self._find_messages() > 0:
            self.notes.append(SKIPPED_DAMAGE_NOTE)
        if not self._formats:
            raise InputError(f"{path} is a DataFlash log without its header; download it again.")

    def _find_messages(self) -> int:
        """Index the start of each message. Return how many damaged places were skipped."""
        content, size, at, damaged = self._content, len(self._content), 0, 0
        while 0 <= at <= size - HEADER_BYTES:
            kind = content[at + len(SYNC)]
            end = at + self._lengths.get(kind, size + 1)
            is_last = size - MAX_PADDING_BYTES < end <= size
            if not is_last and content[end : end + len(SYNC)] != SYNC:
                damaged += at < size - MAX_PADDING_BYTES
                at = content.find(SYNC, at + 1)
                continue
            if kind == FORMAT_TYPE:
                self._define(*FORMAT_LAYOUT.unpack_from(content, at + HEADER_BYTES))
            elif kind in self._records_by_type:
                self._records_by_type[kind].append(at)
            at = content.find(SYNC, end) if is_last else end
        return damaged

    def _define(self, kind: int, length: int, *texts: bytes) -> None:
        """Register the format that an FMT message defines, unless it is damaged."""
        layout = _format_of(kind, length, *map(null_term, texts))
        if kind == FORMAT_TYPE or length < HEADER_BYTES:
            return
        self._lengths[kind] = length
        self._records_by_type.pop(kind, None)
        if layout is None or HEADER_BYTES + struct.calcsize(layout.msg_struct) != length:
            return
        if self._formats.setdefault(layout.name, layout).format == layout.format:
            self._records_by_type[kind] = self._records.setdefault(layout.name, array("q"))

    def _offset_and_type(self, name: str, index: int) -> tuple[int, str]:
        """Return a field's offset in its message, and its type for `struct`."""
        types = [FORMAT_TO_STRUCT[letter][0] for letter in self._formats[name].format]
        return HEADER_BYTES + struct.calcsize("<" + "".join(types[:index])), types[index]

    def _numbers(self, name: str, index: int) -> Floats:
        values = gather(self._content, self._records[name], *self._offset_and_type(name, index))
        return values * float(self._formats[name].msg_mults[index] or 1)

    def _texts(self, name: str, index: int) -> list[str]:
        offset, kind = self._offset_and_type(name, index)
        cells = (
            struct.unpack_from(f"<{kind}", self._content, record + offset)[0]
            for record in self._records[name]
        )
        return [null_term(cell) if isinstance(cell, bytes) else str(cell) for cell in cells]


def _number_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


class TextDataFlash(DataFlashSource):
    """A text DataFlash log, as Mission Planner converts it and the oldest boards print it."""

    def __init__(self, path: Path, lines: Sequence[str]) -> None:
        super().__init__(path)
        self._lines = lines
        for number, line in enumerate(lines):
            name, _, row = line.strip().partition(",")
            if name == "FMT":
                self._define([cell.strip() for cell in row.rstrip(", ").split(",")])
            elif name in self._formats and row.count(",") + 1 >= len(self._formats[name].columns):
                self._records[name].append(number)
            elif not self._formats:
                self.preamble.append(line)
        self._drop_cut_off_line()

    def _drop_cut_off_line(self) -> None:
        """Drop a last line without a newline if its last cell is shorter than in earlier rows."""
        for records in self._records.values():
            if records and records[-1] == len(self._lines) - 1:
                ends = (self._lines[n].rpartition(",")[2] for n in records[-COMPARED_LINES:])
                *earlier, last = (len(end.strip(" -")) for end in ends)
                if last < min(earlier, default=last + 1):
                    records.pop()

    def _define(self, cells: list[str]) -> None:
        if len(cells) < 5 or not (cells[0].isdecimal() and cells[1].isdecimal()):
            return
        number, length, name, types, *columns = cells
        if layout := _format_of(int(number[:3]), int(length[:3]), name, types, ",".join(columns)):
            self._formats.setdefault(name, layout)
            self._records.setdefault(name, array("q"))

    def _numbers(self, name: str, index: int) -> Floats:
        return np.array([_number_or_nan(cell) for cell in self._texts(name, index)])

    def _texts(self, name: str, index: int) -> list[str]:
        rows = (self._lines[number] for number in self._records[name])
        return [row.split(",", index + 2)[index + 1].strip() for row in rows]
