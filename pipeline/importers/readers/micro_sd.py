"""The logs of a Crazyflie's micro-SD deck."""

import re
import struct
import zlib
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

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

MAGIC, ID_BYTES, CRC_BYTES = 0xBC, 2, 4
# By version, the type and the unit of a record's stamp.
CLOCKS = {1: ("I", "ms"), 2: ("Q", "us")}
VARIABLE = re.compile(rf"(.+)\(([{''.join(NUMBER_TYPES)}])\)")
MAX_NAME_BYTES = 100
# Before 2021 there was one table, in blocks that each have a checksum.
OLD_TOPIC, OLD_CLOCK = "fixedFrequency", "tick"
# The CRC-32 of bytes that are followed by their own checksum, as the old firmware wrote it.
OLD_RESIDUE = 0xFFFFFFFF


@dataclass
class Event:
    """One kind of record: each field's offset and type, and where the records start."""

    size: int = 0
    fields: dict[str, tuple[int, str]] = field(default_factory=dict)
    records: "array[int]" = field(default_factory=lambda: array("q"))

    def add(self, variable: str) -> None:
        """Append a field that is given as `name(T)`. Raises `ValueError` for anything else."""
        if not (match := VARIABLE.fullmatch(variable)):
            raise ValueError(variable)
        self.fields[match[1]] = (self.size, match[2])
        self.size += struct.calcsize(f"<{match[2]}")


class MicroSdSource:
    """A topic is an event, most often `fixedFrequency`. A truncated file is read up to its end."""

    def __init__(self, path: Path) -> None:
        self._path, self._content, self._offset = path, memory_map(path), 0
        self._events: dict[str, Event] = {}
        self._clock_units = {OLD_CLOCK: "ms"}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        try:
            if self._content[:1] == bytes([MAGIC]):
                self._find_records(self._read_header())
            else:
                self._find_old_blocks()
        except (struct.error, ValueError, KeyError) as error:
            raise InputError(
                f"{path} has a damaged micro-SD header; copy it from the card again."
            ) from error

    def contents(self) -> list[Table]:
        """Return each event that was logged."""
        return [
            Table(name, len(event.records), list(event.fields))
            for name, event in self._events.items()
            if event.records
        ]

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return an event's fields."""
        topic = find_topic(self._path, topic, self._events)
        event, columns = self._events[topic], []
        for name in fields:
            if name not in event.fields:
                raise unknown_name_error(f"The event {topic}", "field", name, event.fields)
            values = gather(self._content, event.records, *event.fields[name])
            unit = self._clock_units.get(name)
            columns.append(Column(without_outlier_stamps(values, unit) if unit else values, unit))
        return columns

    def _read_number(self, letter: str) -> int:
        (number,) = struct.unpack_from(f"<{letter}", self._content, self._offset)
        self._offset += struct.calcsize(f"<{letter}")
        return int(number)

    def _read_text(self, end: bytes) -> str:
        head = self._content[self._offset : self._offset + MAX_NAME_BYTES]
        text = head[: head.index(end)]
        self._offset += len(text) + 1
        return text.decode()

    def _read_header(self) -> dict[bytes, Event]:
        """Return the events by their ids."""
        _, version, count = self._read_number("B"), self._read_number("H"), self._read_number("H")
        letter, self._clock_units["timestamp"] = CLOCKS[version]
        by_id = {}
        for _ in range(count):
            event, identity = Event(ID_BYTES), self._read_number("H").to_bytes(ID_BYTES, "little")
            by_id[identity] = self._events[self._read_text(b"\0")] = event
            event.add(f"timestamp({letter})")
            for _ in range(self._read_number("H")):
                event.add(self._read_text(b"\0"))
        return by_id

    def _find_records(self, by_id: dict[bytes, Event]) -> None:
        """Index the records. One is accepted only if another follows it, or the file ends."""
        content, size, at = self._content, len(self._content), self._offset
        any_id = re.compile(b"|".join(map(re.escape, by_id)) or b"(?!)")
        is_damaged = False
        while found := any_id.search(content, at):
            is_damaged |= found.start() > at
            event = by_id[found[0]]
            end = found.start() + event.size
            if end > size:
                break
            if end >= size - CRC_BYTES or content[end : end + ID_BYTES] in by_id:
                event.records.append(found.start())
                at = end
            else:
                is_damaged, at = True, found.start() + 1
        with memoryview(content) as whole:
            is_intact = (
                zlib.crc32(whole[:-CRC_BYTES]).to_bytes(CRC_BYTES, "little") == whole[-CRC_BYTES:]
            )
        if is_damaged and not is_intact:
            self.notes.append(SKIPPED_DAMAGE_NOTE)
        if not is_intact:
            self.warnings.append(
                "The file's checksum is wrong: the logging was cut off, or some values are damaged."
            )

    def _find_old_blocks(self) -> None:
        """Index the records of the format before 2021, skipping blocks with a wrong checksum."""
        event = self._events[OLD_TOPIC] = Event()
        for _ in range(self._read_number("B")):
            event.add(self._read_text(b","))
        at, size = self._offset + CRC_BYTES, len(self._content)
        while at < size and event.size:
            end = at + 1 + self._content[at] * event.size
            if zlib.crc32(self._content[at : end + CRC_BYTES]) == OLD_RESIDUE:
                event.records.extend(range(at + 1, end, event.size))
            elif end + CRC_BYTES <= size:
                self.notes = [SKIPPED_DAMAGE_NOTE]
            at = end + CRC_BYTES
