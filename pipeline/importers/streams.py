"""Streams: signals that share a clock, read into SI units and the z-up frame, and resampled.

Resampling shifts nothing in time, since a shift would be identified as delay. A gap stays NaN. The
thresholds here were chosen by judgement.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import Akima1DInterpolator

from flight.conventions import PERIOD_S, Flags, Floats, Integers
from flight.errors import InputError
from flight.settings import MAX_DURATION_S
from pipeline.importers.mapping import Flag, Signal, Stream, units_of
from pipeline.importers.readers.source import BAG_TIME, SECONDS_PER_UNIT, Column, Source

# --------------------------------------------------------------------------------------------------
# Reading a stream
# --------------------------------------------------------------------------------------------------

UNIT_SPELLINGS = {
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
# When a clock's unit must be guessed, its period is assumed to be at most this.
MAX_GUESSED_PERIOD_S = 0.5
# The longest median period that is accepted: 2 Hz, with room for a radio's jitter.
MAX_STREAM_PERIOD_S = 0.75
# A larger value is taken as damage, and read as missing.
MAX_VALUE = 1e30
# A clock of this name is the row number, unless the table has such a field.
ROW_NUMBER = "row"
# Closer stamps count as equal. A slope over a shorter step could overflow.
SAME_STAMP_S = 1e-12
# A clock has restarted if it steps back a few times, and sorting then interleaves distant rows.
MAX_RESTARTS, DISTANT_ROWS = 10, 25
# A clock is too coarse if more than this share of the rows repeat a stamp with other values.
MAX_CONFLICTING_SHARE = 0.2
# The years 2001 to 2096, in seconds.
UNIX_RANGE_S = (1e9, 4e9)
LENGTH_MISMATCH_NOTE = (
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
    """Convert quantities from `frame` to the z-up frame."""
    converted = {}
    for quantity, column in values.items():
        name = SWAPPED_IF_Y_UP.get(quantity, quantity) if frame == "y-up" else quantity
        converted[name] = -column if name in NEGATED_BY_FRAME[frame] else column
    return converted


def stated_unit(column: Column) -> str:
    """Return the unit that a file gives a column, as a mapping would spell it."""
    stated = unicodedata.normalize("NFKC", column.unit or "").lower().replace(" ", "")
    return UNIT_SPELLINGS.get(stated, stated.replace("/s2", "/s^2"))


def _factor_to_si(quantity: str, signal: Signal, column: Column) -> float:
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
        # The unit of Unix time can be told from its magnitude.
        last = np.nan_to_num(column.values).max()
        unit = next((u for u in units if UNIX_RANGE_S[0] < last * units[u] < UNIX_RANGE_S[1]), None)
    return signal.scale * (units[unit] if unit else 1.0)


def _in_si(stream: Stream, quantity: str, column: Column) -> Floats:
    """Return a column in SI units, or a flag as 0 and 1."""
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
    return values * _factor_to_si(quantity, signal, column)


def _with_length(values: Floats, length: int, field: str) -> Floats:
    """Pad or cut a signal by one sample, to the length of its clock.

    A loop that logs its state before each step and after the last has one state more than commands.
    """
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
    interleaved = np.sum(np.abs(np.diff(order)) > DISTANT_ROWS) > 4 * steps_back + 10
    if 0 < steps_back <= MAX_RESTARTS and interleaved:
        raise InputError(f"The clock {field} starts again partway; split the file at that point.")
    if conflicting.sum() > MAX_CONFLICTING_SHARE * len(order):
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
    """Read a stream's signals in SI units and the z-up frame, sorted by time.

    A stream of flags is exempt from the checks of rate and length, as it may hold only events.
    """
    signals = stream.signals
    notes: tuple[str, ...] = ()
    is_signal = not any(isinstance(signal, Flag) for signal in signals.values())
    columns = _columns(source, stream)
    values = {}
    for (quantity, signal), column in zip(signals.items(), columns, strict=True):
        scaled = _with_length(
            _in_si(stream, quantity, column), len(columns[0].values), signal.field
        )
        if len(scaled) != len(column.values):
            notes = (LENGTH_MISMATCH_NOTE,)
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
    if (period_s := np.median(np.diff(times_s))) > MAX_STREAM_PERIOD_S:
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
# Clock units and clock agreement
# --------------------------------------------------------------------------------------------------

# A stamp that is further from its time of receipt comes from another computer's clock.
MAX_LATENCY_S = 0.5
HEADER_STAMP = "header.stamp"
RECEIVE_TIME_NOTE = (
    "The stamps are empty or from different clocks, so the times are the recorder's."
)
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
        received, stamps = source.read(topic, [BAG_TIME, stamp])
        # An old message may be sent again and again, with its old stamp.
        _, firsts = np.unique(stamps.values, return_index=True)
        if len(firsts) < 2:
            return False
        late_s.append(np.median((received.values - stamps.values * SECONDS_PER_UNIT[unit])[firsts]))
    return bool(np.ptp(late_s) < tolerance_s)


def unit_of_clock(field: str, column: Column, stride: int = 1) -> tuple[str, str]:
    """Return a clock's unit, and the evidence for it.

    `stride` is n if the column holds only every n-th row of its table.
    """
    stamps = column.values[np.isfinite(column.values)]
    if stated_unit(column) in SECONDS_PER_UNIT:
        return stated_unit(column), "the file says so"
    if match := UNIT_IN_NAME.search(field):
        return (match[1] or match[2]).lower(), "its name says so"
    steps = np.diff(np.unique(stamps)) / stride
    if not len(steps):
        return "s", "it never moves"
    for unit, factor in SECONDS_PER_UNIT.items():
        if UNIX_RANGE_S[0] < stamps.max() * factor < UNIX_RANGE_S[1] and (
            np.median(steps) * factor <= MAX_GUESSED_PERIOD_S
        ):
            return unit, "it has the size of Unix time"
    # The units are a thousand apart, so one of them gives a rate from 2 Hz to 2 kHz.
    step = float(np.median(steps))
    unit = next(
        (u for u, factor in SECONDS_PER_UNIT.items() if step * factor <= MAX_GUESSED_PERIOD_S), "ns"
    )
    return unit, "no other gives a likely rate"


# --------------------------------------------------------------------------------------------------
# Resampling to 50 Hz
# --------------------------------------------------------------------------------------------------

# A step is a gap if it exceeds both of these, so one lost sample is bridged.
GAP_PERIODS, MIN_GAP_S = 2.5, 0.07
# A vehicle holds its last command, so a pause in the commands may be longer.
MIN_COMMAND_GAP_S = 0.25
TIME_TOLERANCE_S = 2e-6
# A measurement with a shorter period is averaged, and not interpolated.
FAST_PERIOD_S = 0.6 * PERIOD_S


def longest_step_s(period_s: float) -> float:
    """Return the longest step between measurements that is not a gap."""
    return max(GAP_PERIODS * period_s, MIN_GAP_S)


def _finite_samples(times_s: Floats, values: Floats) -> tuple[Floats, Floats, float]:
    """Return the times and values of the finite samples, and their median period."""
    finite = np.isfinite(values)
    period_s = float(np.median(np.diff(times_s[finite]))) if finite.sum() > 1 else np.inf
    return times_s[finite], values[finite], period_s


def _covered(times_s: Floats, grid_s: Floats, gap_s: float) -> Flags:
    """Flag the grid times that lie on a sample, or between two at most `gap_s` apart."""
    before = np.searchsorted(times_s, grid_s + TIME_TOLERANCE_S) - 1
    on_sample = np.abs(grid_s - times_s[before]) <= TIME_TOLERANCE_S
    return np.asarray(
        (before >= 0) & (on_sample | (np.r_[np.diff(times_s), np.inf][before] <= gap_s))
    )


def resample_command(times_s: Floats, values: Floats, grid_s: Floats) -> Floats:
    """Resample a command as a zero-order hold: its mean over the period from each grid time."""
    times_s, values, period_s = _finite_samples(times_s, values)
    if len(values) < 2:
        return np.full(len(grid_s), np.nan)
    edges_s = np.r_[times_s, times_s[-1] + PERIOD_S]
    integral = np.r_[0.0, np.cumsum(values * np.diff(edges_s))]
    start, end = (np.interp(grid_s + shift, edges_s, integral) for shift in (0.0, PERIOD_S))
    first = np.searchsorted(times_s, grid_s + TIME_TOLERANCE_S) - 1
    last = np.searchsorted(times_s, grid_s + PERIOD_S - TIME_TOLERANCE_S) - 1
    mean = np.where(first == last, values[first], (end - start) / PERIOD_S)
    gap_s = max(GAP_PERIODS * period_s, MIN_COMMAND_GAP_S)
    return np.where(_covered(times_s, grid_s, gap_s), mean, np.nan)


def resample_measurement(times_s: Floats, values: Floats, grid_s: Floats) -> Floats:
    """Resample a measurement at the grid times.

    A faster signal is averaged over each period, against aliasing. A slower one is interpolated by
    modified Akima cubics, since straight lines would flatten a resonance and understate γ.
    """
    times_s, values, period_s = _finite_samples(times_s, values)
    if len(values) < 3:
        return np.full(len(grid_s), np.nan)
    inside_s = np.clip(grid_s, times_s[0], times_s[-1])
    if period_s < FAST_PERIOD_S:
        integral = cumulative_trapezoid(values, times_s, initial=0)
        low, high = (
            np.clip(inside_s + shift, times_s[0], times_s[-1])
            for shift in (-PERIOD_S / 2, PERIOD_S / 2)
        )
        result = np.interp(high, times_s, integral) - np.interp(low, times_s, integral)
        result /= high - low
    else:
        result = Akima1DInterpolator(times_s, values, method="makima")(inside_s)
    return np.where(_covered(times_s, grid_s, longest_step_s(period_s)), result, np.nan)
