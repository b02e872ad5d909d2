"""Finds the field of a table that is its clock."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from flight.conventions import Floats
from pipeline.importers.clocks import MAX_LATENCY_S, unit_of_clock
from pipeline.importers.mapping import OPEN_VALUE
from pipeline.importers.readers.source import RECEIVE_TIME, SECONDS, Column
from pipeline.importers.streams import ROW_NUMBER, SLOWEST_PERIOD_S

# From the best to the worst. A field that has none of these names is tried last.
CLOCK_NAMES = (
    r"header\.stamp$",
    r"(?<!bag_)(?<!log_)(?<![a-z])(t|time|timestamp|time_?[mun]?s|secs?)($|[ (\[])",
    r"time|stamp|tick|clock|(?<![a-z])d?t(?![a-z])",
)
# In so many of its rows, a clock has a value and that value is a new one.
MIN_KNOWN_SHARE, MIN_RISING_SHARE, MIN_RISING_SHARE_IF_NAMED = 0.5, 0.9, 0.5
# Of a clock's steps, the middle half lies within this factor of the median.
MAX_UNEVENNESS = 3.0
SHORTEST_DURATION_S = 0.001
# To compare the signals of a table without a clock.
ASSUMED_RATE_HZ = 25.0


@dataclass(frozen=True)
class FoundClock:
    """A clock's line of the mapping, the evidence for it, and its times."""

    signal: dict[str, Any]
    evidence: str
    times_s: Floats


def _is_even(steps: Floats) -> bool:
    low, middle, high = np.quantile(steps, (0.25, 0.5, 0.75))
    return bool(middle / MAX_UNEVENNESS < low and high < MAX_UNEVENNESS * middle)


def _name_rank(field: str) -> int:
    found = (n for n, name in enumerate(CLOCK_NAMES) if re.search(name, field.lower()))
    return next(found, len(CLOCK_NAMES))


def _as_durations(field: str, values: Floats, stride: int) -> FoundClock | None:
    is_rising = np.mean(np.diff(values) > 0) > MIN_RISING_SHARE
    if is_rising or not np.all(values >= 0) or not _is_even(values):
        return None
    if not SHORTEST_DURATION_S < np.median(values) < SLOWEST_PERIOD_S:
        return None
    evidence = f"it holds the length of each step, about {np.median(values):.3f} s"
    return FoundClock({"field": field, "kind": "durations"}, evidence, stride * np.cumsum(values))


def _as_stamps(field: str, column: Column, stride: int, is_named: bool) -> FoundClock | None:
    known = column.values[np.isfinite(column.values)]
    if len(known) < MIN_KNOWN_SHARE * len(column.values):
        return None
    # Under a name that says time, the rows may be in any order.
    steps = np.diff(np.sort(known) if is_named else known) / stride
    rising = steps[steps > 0]
    if len(rising) <= len(steps) * (MIN_RISING_SHARE_IF_NAMED if is_named else MIN_RISING_SHARE):
        return None
    counts_rows = np.median(rising) == 1 and not column.unit
    if counts_rows or not (is_named or _is_even(rising)):
        return None
    unit, why = unit_of_clock(field, column, stride)
    evidence = f"it rises by about {np.median(rising):.6g} a row, in {unit}: {why}"
    return FoundClock({"field": field, "unit": unit}, evidence, column.values * SECONDS[unit])


def _unevenness(clock: FoundClock) -> float:
    steps_s = np.diff(clock.times_s[np.isfinite(clock.times_s)])
    return round(float(np.median(np.abs(steps_s / np.abs(steps_s).mean() - 1))), 2)


def find_clock(columns: dict[str, Column], stride: int, needs_name: bool) -> FoundClock | None:
    """Return the best clock: by its name, or else the one that runs most evenly.

    The columns hold every `stride`-th row of their table.
    """
    received = columns.get(RECEIVE_TIME)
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


def counted_rows(count: int, stride: int) -> FoundClock:
    """Return the clock of a table that has none. Only the user knows its rate."""
    evidence = (
        "no field is a clock, so give the seconds from row to row; the lags below assume the rate"
    )
    times_s = stride * np.arange(count) / ASSUMED_RATE_HZ
    return FoundClock({"field": ROW_NUMBER, "scale": OPEN_VALUE}, evidence, times_s)
