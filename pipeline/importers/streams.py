"""Reads a mapped stream into SI units and the z-up frame, in order of time."""

import unicodedata
from dataclasses import dataclass

import numpy as np

from flight.conventions import Floats, Integers
from flight.errors import InputError
from flight.settings import MAX_DURATION_S
from pipeline.importers.mapping import Signal, Stream, units_of
from pipeline.importers.readers.source import Column, Source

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
SLOWEST_PERIOD_S = 0.5
# No clock is this fine, and a slope over a shorter step could overflow.
SAME_STAMP_S = 1e-12
# The years 2001 to 2096, in seconds.
UNIX_RANGE_S = (1e9, 4e9)


@dataclass(frozen=True)
class Series:
    """Quantities at strictly increasing times. NaN marks a missing value."""

    times_s: Floats
    values: dict[str, Floats]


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


def read_stream(source: Source, stream: Stream, is_signal: bool = True) -> Series:
    """Return a stream's signals. One that is no signal may be as slow as it likes."""
    signals = stream.signals
    columns = source.read(stream.topic, [signal.field for signal in signals.values()])
    values = {}
    for (quantity, signal), column in zip(signals.items(), columns, strict=True):
        if len(column.values) != len(columns[0].values):
            raise InputError(
                f"{signal.field} has {len(column.values)} samples and its clock has "
                f"{len(columns[0].values)}; check --map."
            )
        scaled = np.where(np.abs(column.values) < 1e30, column.values, np.nan)
        scaled *= _factor(quantity, signal, column)
        name = SWAPPED_IF_Y_UP.get(quantity, quantity) if stream.frame == "y-up" else quantity
        values[name] = -scaled if name in NEGATED_BY_FRAME[stream.frame] else scaled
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
    if (period_s := np.median(np.diff(times_s))) > SLOWEST_PERIOD_S:
        raise InputError(
            f"By {field}, samples are {period_s:g} s apart; if it is not in seconds, give its "
            "unit (ms, us or ns) in a mapping."
        )
    if times_s[-1] - times_s[0] > MAX_DURATION_S:
        raise InputError(
            f"{field} runs from {times_s[0]:g} to {times_s[-1]:g} s, over the limit of "
            f"{MAX_DURATION_S // 3600} hours; remove stray stamps, or split the file."
        )
    return Series(times_s, {name: column[rows] for name, column in values.items()})
