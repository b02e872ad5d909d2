"""Reads all numeric fields of a file, finds their clocks, and prepares them for correlation.

The thresholds were tuned on public logs; see the notes of this package.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from flight.conventions import Floats
from flight.errors import InputError
from pipeline.importers.inspection.names import Name
from pipeline.importers.mapping import PLACEHOLDER
from pipeline.importers.readers.source import BAG_TIME, SECONDS_PER_UNIT, Column, Source, Table
from pipeline.importers.streams import (
    MAX_GUESSED_PERIOD_S,
    MAX_LATENCY_S,
    MAX_STREAM_PERIOD_S,
    MAX_VALUE,
    ROW_NUMBER,
    stated_unit,
    unit_of_clock,
)

# --------------------------------------------------------------------------------------------------
# Clock detection
# --------------------------------------------------------------------------------------------------

# Names of clocks, the most reliable first. A field with none of these names is tried last.
CLOCK_NAMES = (
    r"header\.stamp$",
    r"(?<!bag_)(?<!log_)(?<![a-z])(t|time|timestamp|time_?[mun]?s|secs?)($|[ (\[])",
    r"time|stamp|tick|clock|(?<![a-z])d?t(?![a-z])",
)
# The share of its rows in which a clock must have a value, and of its steps in which it must rise.
MIN_KNOWN_SHARE, MIN_RISING_SHARE, MIN_RISING_SHARE_IF_NAMED = 0.5, 0.9, 0.5
# The quartiles of a clock's steps must lie within this factor of their median.
MAX_UNEVENNESS = 3.0
SHORTEST_DURATION_S = 0.001
# The rate that is assumed for a table without a clock.
ASSUMED_RATE_HZ = 25.0


@dataclass(frozen=True)
class DetectedClock:
    """A clock's entry in the mapping, the evidence for it, and its times."""

    signal: dict[str, Any]
    evidence: str
    times_s: Floats


def _is_even(steps: Floats) -> bool:
    low, middle, high = np.quantile(steps, (0.25, 0.5, 0.75))
    return bool(middle / MAX_UNEVENNESS < low and high < MAX_UNEVENNESS * middle)


def _name_rank(field: str) -> int:
    found = (n for n, name in enumerate(CLOCK_NAMES) if re.search(name, field.lower()))
    return next(found, len(CLOCK_NAMES))


def _as_durations(field: str, values: Floats, stride: int) -> DetectedClock | None:
    """Return the clock if the field could hold the length of each step in s."""
    is_rising = np.mean(np.diff(values) > 0) > MIN_RISING_SHARE
    if is_rising or not np.all(values >= 0) or not _is_even(values):
        return None
    if not SHORTEST_DURATION_S < np.median(values) < MAX_GUESSED_PERIOD_S:
        return None
    evidence = f"it holds the length of each step, about {np.median(values):.3f} s"
    return DetectedClock(
        {"field": field, "kind": "durations"}, evidence, stride * np.cumsum(values)
    )


def _as_stamps(field: str, column: Column, stride: int, is_named: bool) -> DetectedClock | None:
    """Return the clock if the field could hold time stamps."""
    known = column.values[np.isfinite(column.values)]
    if len(known) < MIN_KNOWN_SHARE * len(column.values):
        return None
    # If the field is named as a clock, its rows may be in any order.
    steps = np.diff(np.sort(known) if is_named else known) / stride
    rising = steps[steps > 0]
    if len(rising) <= len(steps) * (MIN_RISING_SHARE_IF_NAMED if is_named else MIN_RISING_SHARE):
        return None
    counts_rows = np.median(rising) == 1 and not column.unit
    if counts_rows or not (is_named or _is_even(rising)):
        return None
    unit, why = unit_of_clock(field, column, stride)
    evidence = f"it rises by about {np.median(rising):.6g} a row, in {unit}: {why}"
    return DetectedClock(
        {"field": field, "unit": unit}, evidence, column.values * SECONDS_PER_UNIT[unit]
    )


def _unevenness(clock: DetectedClock) -> float:
    """Return the median relative deviation of a clock's steps from their mean."""
    steps_s = np.diff(clock.times_s[np.isfinite(clock.times_s)])
    return round(float(np.median(np.abs(steps_s / np.abs(steps_s).mean() - 1))), 2)


def _find_clock(columns: dict[str, Column], stride: int, needs_name: bool) -> DetectedClock | None:
    """Return the best clock: by its name, or else the one that runs most evenly.

    The columns hold every `stride`-th row of their table.
    """
    received = columns.get(BAG_TIME)
    for rank in range(len(CLOCK_NAMES) + (not needs_name)):
        is_named, clocks = rank < len(CLOCK_NAMES), []
        for field in (field for field in columns if _name_rank(field) == rank):
            durations = _as_durations(field, columns[field].values, stride) if is_named else None
            if clock := durations or _as_stamps(field, columns[field], stride, is_named):
                clocks.append(clock)
        for clock in clocks if is_named else sorted(clocks, key=_unevenness):
            if not received or abs(np.nanmedian(received.values - clock.times_s)) < MAX_LATENCY_S:
                return clock
    return None


def _row_number_clock(count: int, stride: int) -> DetectedClock:
    """Return the row number as the clock of a table that has none. The user must give its rate."""
    evidence = (
        "no field is a clock, so give the seconds from row to row; the lags below assume the rate"
    )
    times_s = stride * np.arange(count) / ASSUMED_RATE_HZ
    return DetectedClock({"field": ROW_NUMBER, "scale": PLACEHOLDER}, evidence, times_s)


# --------------------------------------------------------------------------------------------------
# Groups of signals with one clock
# --------------------------------------------------------------------------------------------------

MIN_ROWS = 20
# A longer table is decimated, and a wider one is cut, so that time and memory stay bounded.
MAX_ROWS, MAX_FIELDS, BATCH_FIELDS = 100_000, 500, 64
MAX_KEPT_NUMBERS = 50_000_000
# These topics are read first, in case that limit is reached.
LIKELY_TOPIC = re.compile("att|ang|pos|odom|imu|cmd|setpoint|target", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class SignalGroup:
    """Fields that share a clock, in the file's order. Their rows are sorted by time."""

    topic: str | None
    clock: DetectedClock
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

    def grouped(self, clock: DetectedClock) -> SignalGroup | None:
        """Return the rows sorted by a clock, or None if their rate is too low."""
        times_s, rows = np.unique(clock.times_s, return_index=True)
        times_s, rows = times_s[np.isfinite(times_s)], rows[np.isfinite(times_s)]
        period_s = float(np.median(np.diff(times_s))) / self.stride
        signals = {f: column for f, column in self.columns.items() if f != clock.signal["field"]}
        if period_s > MAX_STREAM_PERIOD_S:
            return None
        return SignalGroup(
            self.topic,
            DetectedClock(clock.signal, f"{clock.evidence} ({1 / period_s:.3g} Hz)", times_s),
            1 / period_s,
            {field: column.values[rows] for field, column in signals.items()},
            {field: stated_unit(column) for field, column in signals.items()},
        )


def _read(source: Source, topic: str | None, fields: Sequence[str]) -> dict[str, Column]:
    """Return those of the fields that hold numbers. Unreadable ones are found by bisection."""
    with suppress(InputError):
        return dict(zip(fields, source.read(topic, fields), strict=True))
    if len(fields) == 1:
        return {}
    half = len(fields) // 2
    return _read(source, topic, fields[:half]) | _read(source, topic, fields[half:])


def _stride(length: int) -> int:
    return 1 + length // MAX_ROWS


def _rows_of(source: Source, table: Table) -> Iterator[_Rows]:
    """Yield a table's columns, grouped by length. Lengths that differ by one go together."""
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


def survey(source: Source, tables: Sequence[Table]) -> list[SignalGroup]:
    """Return a group for each table whose rate is high enough to show a response."""
    found: list[_Rows] = []
    for table in sorted(tables, key=lambda table: not LIKELY_TOPIC.search(table.topic or "")):
        has_room = sum(rows.count * len(rows.columns) for rows in found) < MAX_KEPT_NUMBERS
        if has_room and (table.rows is None or table.rows >= MIN_ROWS):
            found += _rows_of(source, table)
    # In a format with topics, other than a workbook, a clock must be named as one.
    needs_name = any(table.topic and table.rows is not None for table in tables)
    clocks = [_find_clock(rows.columns, rows.stride, needs_name) for rows in found]
    groups = [rows.grouped(clock) for rows, clock in zip(found, clocks, strict=True) if clock]
    if not any(groups):
        groups = [rows.grouped(_row_number_clock(rows.count, rows.stride)) for rows in found]
    return list(filter(None, groups))


# --------------------------------------------------------------------------------------------------
# Resampling and filtering
# --------------------------------------------------------------------------------------------------

# The period of the grid: 25 Hz.
GRID_PERIOD_S = 0.04
# Of a longer file, only this much around its middle is used.
MAX_SPAN_S = 600.0
GAP_PERIODS, MIN_GAP_S = 3.0, 0.3
# Window lengths: of the median filter, the low-pass, the high-pass and the moving RMS.
GLITCH_SAMPLES, SMOOTHING_SAMPLES, DRIFT_SAMPLES, RMS_SAMPLES = 5, 5, 125, 50
# The moving RMS is capped at this quantile, so that a crash cannot outweigh the flight.
RMS_CAP_QUANTILE = 0.8
# That quantile leaves out rest, in which the moving RMS is below REST_SHARE of its peak.
REST_SHARE, PEAK_RMS_QUANTILE = 0.02, 0.97
# Real values, or complex ones x + iy for both horizontal axes.
Values = NDArray[Any]


@dataclass(frozen=True)
class Grid:
    """The times at which signals are compared."""

    times_s: Floats

    @classmethod
    def over(
        cls, groups: Sequence[SignalGroup], start_s: float | None, end_s: float | None
    ) -> "Grid":
        """Return the grid over the groups that share the main clock.

        Those are the groups whose span contains the median of all groups' middle times. `start_s`
        and `end_s` count from their first sample.
        """
        spans = [(group.clock.times_s[0], group.clock.times_s[-1]) for group in groups]
        if not spans:
            return cls(np.zeros(0))
        middles_s = [float(np.median(group.clock.times_s)) for group in groups]
        middle_s = sorted(middles_s)[len(middles_s) // 2]
        near = np.array([span for span in spans if span[0] <= middle_s <= span[1]])
        first_s = near.min()
        low_s, high_s = first_s + (start_s or 0.0), min(near.max(), first_s + (end_s or np.inf))
        if high_s - low_s > MAX_SPAN_S:
            low_s = np.clip(middle_s - MAX_SPAN_S / 2, low_s, high_s - MAX_SPAN_S)
        count = int(max(0.0, min(MAX_SPAN_S, high_s - low_s)) / GRID_PERIOD_S)
        return cls(low_s + GRID_PERIOD_S * np.arange(count))

    def sample(self, group: SignalGroup, values: Floats) -> Floats:
        """Return a group's values at the grid's times, and NaN in its gaps."""
        known = np.isfinite(values)
        times_s = group.clock.times_s[known]
        if len(times_s) < 2:
            return np.full(len(self.times_s), np.nan)
        steps_s = np.diff(times_s)
        step_s = np.r_[np.inf, steps_s, np.inf][np.searchsorted(times_s, self.times_s, "right")]
        is_gap = step_s > max(MIN_GAP_S, GAP_PERIODS * np.median(steps_s))
        return np.where(is_gap, np.nan, np.interp(self.times_s, times_s, values[known]))


def _moving_mean(values: Floats, size: int) -> Floats:
    """Return the centred moving mean over `size` samples, ignoring NaN."""
    known = np.isfinite(values)
    share = ndimage.uniform_filter1d(known.astype(np.float64), size)
    return np.asarray(
        ndimage.uniform_filter1d(np.nan_to_num(values), size) / np.maximum(share, 1e-9)
    )


def band_passed(values: Floats) -> Floats:
    """Return a signal without glitches, noise and drift. Its gaps become zero.

    A median filter removes the glitches. The band-pass is a short moving mean minus a long one.
    """
    known = np.isfinite(values)
    if not known.any():
        return np.zeros(len(values))
    centred = np.where(known, values - np.median(values[known]), 0.0)
    deglitched = np.where(known, ndimage.median_filter(centred, GLITCH_SAMPLES), np.nan)
    smooth = _moving_mean(deglitched, SMOOTHING_SAMPLES)
    return np.where(known, smooth - _moving_mean(deglitched, DRIFT_SAMPLES), 0.0)


def moving_rms(values: Values) -> Floats:
    """Return the centred moving RMS of a band-passed signal."""
    return np.asarray(np.sqrt(np.abs(ndimage.uniform_filter1d(np.abs(values) ** 2, RMS_SAMPLES))))


def normalised(values: Values) -> Values:
    """Return a band-passed signal with its moving RMS capped, scaled to unit norm.

    The inner product of two such signals is a correlation that violent stretches cannot dominate.
    """
    rms = moving_rms(values)
    active_rms = rms[rms > REST_SHARE * np.quantile(rms, PEAK_RMS_QUANTILE)] if len(rms) else rms
    if not len(active_rms):
        return np.zeros_like(values)
    capped = values / np.maximum(rms, np.quantile(active_rms, RMS_CAP_QUANTILE))
    return np.asarray(capped / np.linalg.norm(capped))


def second_derivative(grid: Grid, group: SignalGroup, position: Floats) -> Floats:
    """Return a position's central second difference over 0.16 s; NaN near a gap or an end."""
    # A table repeats a position that is updated less often than its rows. Skip the repeats.
    values = grid.sample(group, np.where(np.diff(position, prepend=np.nan) == 0, np.nan, position))
    padded = np.pad(values, 2, constant_values=np.nan)
    return np.asarray((padded[4:] - 2 * values + padded[:-4]) / (2 * GRID_PERIOD_S) ** 2)
