"""Reads all that a file holds, as groups of signals that share a clock."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from flight.conventions import Floats
from flight.errors import InputError
from pipeline.importers.inspection.clock import FoundClock, counted_rows, find_clock
from pipeline.importers.inspection.names import Name
from pipeline.importers.readers.source import Column, Source, Table
from pipeline.importers.streams import MAX_VALUE, SLOWEST_STREAM_S, stated_unit

MIN_ROWS = 20
# A longer table is thinned, and a wider file is cut, so that time and memory stay bounded.
MAX_ROWS, MAX_FIELDS, BATCH_FIELDS = 100_000, 500, 64
MAX_KEPT_NUMBERS = 50_000_000
# If that limit is reached, these topics are in.
LIKELY_TOPIC = re.compile("att|ang|pos|odom|imu|cmd|setpoint|target", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Group:
    """Fields that share a clock, in the file's order. Their rows are sorted by time."""

    topic: str | None
    clock: FoundClock
    rate_hz: float
    columns: dict[str, Floats]
    units: dict[str, str]

    def name(self, field: str) -> Name:
        """Return what a field's name suggests."""
        return Name(self.topic, field)


@dataclass(frozen=True)
class _Rows:
    """Every `stride`-th row of some columns of one length."""

    topic: str | None
    columns: dict[str, Column]
    stride: int

    @property
    def count(self) -> int:
        return min(len(column.values) for column in self.columns.values())

    def grouped(self, clock: FoundClock) -> Group | None:
        times_s, rows = np.unique(clock.times_s, return_index=True)
        times_s, rows = times_s[np.isfinite(times_s)], rows[np.isfinite(times_s)]
        period_s = float(np.median(np.diff(times_s))) / self.stride
        signals = {f: column for f, column in self.columns.items() if f != clock.signal["field"]}
        if period_s > SLOWEST_STREAM_S:
            return None
        return Group(
            self.topic,
            FoundClock(clock.signal, f"{clock.evidence} ({1 / period_s:.3g} Hz)", times_s),
            1 / period_s,
            {field: column.values[rows] for field, column in signals.items()},
            {field: stated_unit(column) for field, column in signals.items()},
        )


def _read(source: Source, topic: str | None, fields: Sequence[str]) -> dict[str, Column]:
    """Return those of the fields that hold numbers."""
    with suppress(InputError):
        return dict(zip(fields, source.read(topic, fields), strict=True))
    if len(fields) == 1:
        return {}
    half = len(fields) // 2
    return _read(source, topic, fields[:half]) | _read(source, topic, fields[half:])


def _stride(length: int) -> int:
    return 1 + length // MAX_ROWS


def _rows_of(source: Source, table: Table) -> Iterator[_Rows]:
    """A file of arrays has rows for each length. Lengths that differ by one go together."""
    wanted = (field for field in table.fields if field and field not in table.texts)
    fields = [field for field in dict.fromkeys(wanted) if "cov" not in field.lower()][:MAX_FIELDS]
    by_length: dict[int, dict[str, Column]] = defaultdict(dict)
    for start in range(0, len(fields), BATCH_FIELDS):
        batch = _read(source, table.topic, fields[start : start + BATCH_FIELDS])
        for field, (values, unit) in batch.items():
            length = next((n for n in by_length if abs(n - len(values)) <= 1), len(values))
            thinned = values[:: _stride(length)]
            by_length[length][field] = Column(
                np.where(np.abs(thinned) < MAX_VALUE, thinned, np.nan), unit
            )
    for length, columns in by_length.items():
        count = min(len(column.values) for column in columns.values())
        if count >= MIN_ROWS:
            alike = {
                field: Column(values[:count], unit) for field, (values, unit) in columns.items()
            }
            yield _Rows(table.topic, alike, _stride(length))


def survey(source: Source, tables: Sequence[Table]) -> list[Group]:
    """Return each table that is logged often enough to hold a response."""
    found: list[_Rows] = []
    for table in sorted(tables, key=lambda table: not LIKELY_TOPIC.search(table.topic or "")):
        has_room = sum(rows.count * len(rows.columns) for rows in found) < MAX_KEPT_NUMBERS
        if has_room and (table.rows is None or table.rows >= MIN_ROWS):
            found += _rows_of(source, table)
    # A format that names its topics names its clocks too, unless it is a workbook.
    needs_name = any(table.topic and table.rows is not None for table in tables)
    clocks = [find_clock(rows.columns, rows.stride, needs_name) for rows in found]
    groups = [rows.grouped(clock) for rows, clock in zip(found, clocks, strict=True) if clock]
    if not any(groups):
        groups = [rows.grouped(counted_rows(rows.count, rows.stride)) for rows in found]
    return list(filter(None, groups))
