"""Reads a mapped stream into SI units and the z-up frame, in order of time."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from flight.conventions import Floats, Integers
from flight.errors import InputError
from flight.settings import MAX_DURATION_S
from pipeline.importers.mapping import Flag, Signal, Stream, units_of
from pipeline.importers.readers.source import RECEIVE_TIME, SECONDS, Column, Source

# --------------------------------------------------------------------------------------------------
# The streams
# --------------------------------------------------------------------------------------------------

SPELLINGS = {
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("°", "degree", "degrees"), "deg"),
    **dict.fromkeys(("radian", "radians"), "rad"),
    **dict.fromkeys(("meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("m/s/s", "m/s**2", "ms^-2", "ms-2"), "m/s^2"),
    "msec": "ms",
    "μs": "us",
}
NEGATED_BY_FRAME = {
    "z-up": (),
    "z-down": ("y", "z", "pitch", "yaw", "qy", "qz", "ry", "rz", "ay"),
    "y-up": ("y", "qy", "ry"),
}
SWAPPED_IF_Y_UP = {"y": "z", "z": "y", "qy": "qz", "qz": "qy", "ry": "rz", "rz": "ry"}
# Where a clock's unit must be guessed, it ticks at least this often.
SLOWEST_PERIOD_S = 0.5
# A stream of 2 Hz stays within this, even with a radio's jitter.
SLOWEST_STREAM_S = 0.75
MAX_VALUE = 1e30
# As a clock, this counts the rows of a table that has no such field.
ROW_NUMBER = "row"
# No clock is this fine, and a slope over a shorter step could overflow.
SAME_STAMP_S = 1e-12
# The years 2001 to 2096, in seconds.
UNIX_RANGE_S = (1e9, 4e9)
ONE_SAMPLE_APART = (
    "A signal and its clock differ in length by one sample, and were taken to start together. If "
    "they end together, the delay is wrong by one sample."
)


@dataclass(frozen=True)
class Series:
    """Quantities at strictly increasing times. NaN marks a missing value."""

    times_s: Floats
    values: dict[str, Floats]
    notes: tuple[str, ...] = ()

    def between(self, start_s: float, end_s: float) -> "Series":
        """Return the samples from one time to another."""
        kept = (start_s <= self.times_s) & (self.times_s <= end_s)
        values = {name: column[kept] for name, column in self.values.items()}
        return Series(self.times_s[kept], values, self.notes)


def to_z_up(values: dict[str, Floats], frame: str) -> dict[str, Floats]:
    """Return quantities of some frame in the z-up frame."""
    turned = {}
    for quantity, column in values.items():
        name = SWAPPED_IF_Y_UP.get(quantity, quantity) if frame == "y-up" else quantity
        turned[name] = -column if name in NEGATED_BY_FRAME[frame] else column
    return turned


def stated_unit(column: Column) -> str:
    """Return the unit that a file gives a column, as a mapping would spell it."""
    stated = unicodedata.normalize("NFKC", column.unit or "").lower().replace(" ", "")
    return SPELLINGS.get(stated, stated.replace("/s2", "/s^2"))


def _factor(quantity: str, signal: Signal, column: Column) -> float:
    """Return the factor to SI. The mapping's unit and the file's, if both are given, must agree."""
    units = units_of(quantity)
    stated, unit = stated_unit(column), signal.unit
    if stated in units and unit not in (None, stated) and abs(signal.scale) == 1:
        raise InputError(
            f"The file has {signal.field} in {stated}, and the mapping says {unit}; correct one."
        )
    if unit is None and stated in units:
        unit = stated
    elif unit is None and len(units) > 1 and stated.strip("-") and abs(signal.scale) == 1:
        raise InputError(
            f"The file has {signal.field} in {column.unit!r}, which is none of "
            f"{', '.join(units)}; give its unit and scale in a mapping."
        )
    elif unit is None and quantity == "time" and signal.scale == 1 and len(column.values):
        # Unix time gives its unit away by its size.
        last = np.nan_to_num(column.values).max()
        unit = next((u for u in units if UNIX_RANGE_S[0] < last * units[u] < UNIX_RANGE_S[1]), None)
    return signal.scale * (units[unit] if unit else 1.0)


def _in_si(stream: Stream, quantity: str, column: Column) -> Floats:
    signal, full_stick_deg = stream.signals[quantity], getattr(stream, "full_stick_deg", None)
    values = np.where(np.abs(column.values) < MAX_VALUE, column.values, np.nan)
    values -= signal.zero or 0.0
    if isinstance(signal, Flag):
        values *= signal.scale
        return np.asarray(
            values > 0 if signal.at_least is None else values >= signal.at_least, float
        )
    if full_stick_deg and quantity in ("roll", "pitch"):
        return values * signal.scale * math.radians(full_stick_deg)
    return values * _factor(quantity, signal, column)


def _as_long_as(values: Floats, length: int, field: str) -> Floats:
    """A loop that logs its state before each step and after the last has one more of them."""
    if abs(len(values) - length) > 1:
        raise InputError(
            f"{field} has {len(values)} samples and its clock has {length}; check --map."
        )
    return np.append(values, np.nan)[:length]


def _ordered_rows(times_s: Floats, table: Floats, field: str) -> Integers:
    """Return the rows in order of time, keeping the last of those that share a stamp."""
    rows = np.flatnonzero(np.isfinite(times_s))
    order = rows[np.argsort(times_s[rows], kind="stable")]
    repeated = np.diff(times_s[order]) < SAME_STAMP_S
    conflicting = repeated & np.any(np.diff(np.nan_to_num(table[order]), axis=0) != 0, axis=1)
    steps_back = np.sum(np.diff(times_s[rows]) < 0)
    interleaved = np.sum(np.abs(np.diff(order)) > 25) > 4 * steps_back + 10
    if 0 < steps_back <= 10 and interleaved:
        raise InputError(f"The clock {field} starts again partway; split the file at that point.")
    if conflicting.sum() > 0.2 * len(order):
        raise InputError(
            f"Many rows share a value of {field} and differ otherwise; use a finer clock, or save "
            "the time with more digits."
        )
    return np.delete(order, np.flatnonzero(repeated))


def _columns(source: Source, stream: Stream) -> list[Column]:
    """Return the clock's column and then the signals'."""
    fields = [signal.field for signal in stream.signals.values()]
    if stream.time.field == ROW_NUMBER:
        columns = source.read(stream.topic, fields[1:])
        with suppress(InputError):
            return [*source.read(stream.topic, [ROW_NUMBER]), *columns]
        return [Column(np.arange(len(columns[0].values), dtype=np.float64)), *columns]
    return source.read(stream.topic, fields)


def read_stream(source: Source, stream: Stream) -> Series:
    """Return a stream's signals. Flags may be as slow as they like."""
    signals = stream.signals
    notes: tuple[str, ...] = ()
    is_signal = not any(isinstance(signal, Flag) for signal in signals.values())
    columns = _columns(source, stream)
    values = {}
    for (quantity, signal), column in zip(signals.items(), columns, strict=True):
        scaled = _as_long_as(_in_si(stream, quantity, column), len(columns[0].values), signal.field)
        if len(scaled) != len(column.values):
            notes = (ONE_SAMPLE_APART,)
        values[quantity] = scaled
    values = to_z_up(values, stream.frame)
    times_s, field = values.pop("time"), stream.time.field
    if stream.time.kind == "durations":
        if not np.all(times_s >= 0):
            raise InputError(f"The durations in {field} have gaps or negatives; check --map.")
        times_s = np.cumsum(times_s)
    rows = _ordered_rows(times_s, np.column_stack(list(values.values())), field)
    times_s = times_s[rows] + stream.time.offset_s
    if len(rows) and not is_signal:
        return Series(times_s, {name: column[rows] for name, column in values.items()})
    if len(rows) < 2:
        raise InputError(
            f"The clock {field} has fewer than two different times; map another, such as bag_time."
        )
    if (period_s := np.median(np.diff(times_s))) > SLOWEST_STREAM_S:
        raise InputError(
            f"By {field}, samples are {period_s:g} s apart; if it is not in seconds, give its "
            "unit (ms, us or ns) in a mapping."
        )
    if times_s[-1] - times_s[0] > MAX_DURATION_S:
        raise InputError(
            f"{field} runs from {times_s[0]:g} to {times_s[-1]:g} s, over the limit of "
            f"{MAX_DURATION_S // 3600} hours; remove stray stamps, or split the file."
        )
    return Series(times_s, {name: column[rows] for name, column in values.items()}, notes)


# --------------------------------------------------------------------------------------------------
# Tells the unit of a clock, and whether two topics are stamped by the same one.
# --------------------------------------------------------------------------------------------------

# A stamp that lies further from its time of receipt is of another computer's clock.
MAX_LATENCY_S = 0.5
STAMP = "header.stamp"
BY_RECEIPT = "The stamps are empty or from different clocks, so the times are the recorder's."
UNIT_IN_NAME = re.compile(r"(?:[_. ](s|ms|us|ns)(?:ecs?)?|(?<=[a-z])(MS|US|NS|Ms|Us|Ns))$")


def share_a_clock(
    source: Source,
    topics: Sequence[str],
    stamp: str,
    unit: str = "s",
    tolerance_s: float = MAX_LATENCY_S,
) -> bool:
    """Whether the stamps of some topics of a bag are filled in, and from one computer's clock."""
    late_s = []
    for topic in topics:
        received, stamps = source.read(topic, [RECEIVE_TIME, stamp])
        # An old message may be sent again and again, with its old stamp.
        _, firsts = np.unique(stamps.values, return_index=True)
        if len(firsts) < 2:
            return False
        late_s.append(np.median((received.values - stamps.values * SECONDS[unit])[firsts]))
    return bool(np.ptp(late_s) < tolerance_s)


def unit_of_clock(field: str, column: Column, stride: int = 1) -> tuple[str, str]:
    """Return the unit, and the evidence for it. The column may hold only every `stride`-th row."""
    stamps = column.values[np.isfinite(column.values)]
    if stated_unit(column) in SECONDS:
        return stated_unit(column), "the file says so"
    if match := UNIT_IN_NAME.search(field):
        return (match[1] or match[2]).lower(), "its name says so"
    steps = np.diff(np.unique(stamps)) / stride
    if not len(steps):
        return "s", "it never moves"
    for unit, factor in SECONDS.items():
        if UNIX_RANGE_S[0] < stamps.max() * factor < UNIX_RANGE_S[1] and (
            np.median(steps) * factor <= SLOWEST_PERIOD_S
        ):
            return unit, "it has the size of Unix time"
    # The units are a thousand apart, so one of them gives a rate from 2 Hz to 2 kHz.
    step = float(np.median(steps))
    unit = next((u for u, factor in SECONDS.items() if step * factor <= SLOWEST_PERIOD_S), "ns")
    return unit, "no other gives a likely rate"
