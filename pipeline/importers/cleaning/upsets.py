"""Finds a crash or an upset, and the time until the vehicle flies again."""

import math

import numpy as np
import pandas as pd

from analysis.signals import long_runs, runs
from flight.conventions import AXES, GRAVITY_M_S2, Flags, Floats, to_samples
from pipeline.importers.cleaning.following import Columns, follows
from pipeline.importers.cleaning.pose import LONGEST_FLIP_S, MAX_TILT_RAD
from pipeline.importers.streams import Series

# A vehicle that tips over passes through steep tilts. Swapped markers jump past them.
STEEP_RAD, MIN_STEEP_S, APPROACH_S = math.radians(45), 0.05, 0.5
SAME_UPSET_S, MIN_LYING_S, MIN_FLIGHT_S = 1.0, 0.5, 3.0
# No crash tumbles for so long. Angles in a wrong unit do.
TUMBLING_RAD_S, MAX_TUMBLING_SHARE, MAX_TUMBLING_S = math.radians(120), 0.2, 8.0
# A steep tilt is an upset if it is this far beyond every command of the last second.
BEYOND_COMMAND_RAD, COMMAND_MEMORY_S = math.radians(30), 1.0
# Without an attitude, an upset is an acceleration beyond this, and far beyond the flight's own.
VIOLENT_M_S2, VIOLENT_RATIO, USUAL_QUANTILE = 2 * GRAVITY_M_S2, 6.0, 0.8
MAX_VIOLENT_SHARE = 0.05
MIN_UPSET_S = 0.1
# What is cut before an upset. After it, the vehicle must follow its commands for much of a while.
LEAD_S, RECOVERY_S, MIN_FOLLOWING_SHARE = 1.5, 10.0, 0.35
Span = tuple[float, float]


def _is_misread(times_s: Floats, tilt_rad: Floats) -> bool:
    """Whether the steep tilts come of a wrong unit or up axis."""
    steps_s, is_over = np.diff(times_s), tilt_rad[1:] > MAX_TILT_RAD
    tumbling_s = steps_s[is_over & (np.abs(np.diff(tilt_rad)) > TUMBLING_RAD_S * steps_s)].sum()
    if tumbling_s > max(MAX_TUMBLING_S, MAX_TUMBLING_SHARE * steps_s.sum()):
        return True
    upright_s = max((steps_s[run].sum() for run in runs(~is_over)), default=0.0)
    return bool(upright_s < MIN_FLIGHT_S)


def overturned_spans(response: Series) -> list[Span]:
    """Return from when to when the vehicle was on its side or upside down."""
    angles = [response.values[name] for name in ("roll", "pitch") if name in response.values]
    if not angles:
        return []
    tilt_rad = np.arccos(np.prod(np.cos(angles), axis=0))
    times_s, tilt_rad = response.times_s[np.isfinite(tilt_rad)], tilt_rad[np.isfinite(tilt_rad)]
    over_s = times_s[tilt_rad > MAX_TILT_RAD]
    if not len(over_s) or _is_misread(times_s, tilt_rad):
        return []
    steep_s = times_s[(tilt_rad > STEEP_RAD) & (tilt_rad <= MAX_TILT_RAD)]
    period_s, spans = np.median(np.diff(times_s)), []
    for episode_s in np.split(over_s, 1 + np.flatnonzero(np.diff(over_s) > SAME_UPSET_S)):
        start_s, end_s = float(episode_s[0]), float(episode_s[-1])
        steep = np.diff(np.searchsorted(steep_s, [start_s - APPROACH_S, end_s + APPROACH_S]))[0]
        stays = end_s - start_s > (MIN_LYING_S if end_s == times_s[-1] else LONGEST_FLIP_S)
        if stays or (steep * period_s >= MIN_STEEP_S and len(episode_s) > 1):
            spans.append((start_s, end_s))
    return spans


def without_spans(series: Series, spans: list[Span]) -> Series:
    """Return a series with NaN within some spans of time."""
    inside = within(spans, series.times_s)
    values = {name: np.where(inside, np.nan, column) for name, column in series.values.items()}
    return Series(series.times_s, values, series.notes)


def within(spans: list[Span], times_s: Floats) -> Flags:
    """Flag the times that lie in a span, and at least the first one after its start."""
    flags = np.zeros(len(times_s), dtype=bool)
    for start_s, end_s in spans:
        first = np.searchsorted(times_s, start_s)
        if end_s >= times_s[0]:
            flags[first : max(first + 1, np.searchsorted(times_s, end_s, "right"))] = True
    return flags


def _size(columns: Columns, pattern: str) -> Floats:
    return np.asarray(np.hypot(*(np.nan_to_num(columns[pattern.format(axis)]) for axis in AXES)))


def thrown(columns: Columns, is_tilt: bool) -> Flags:
    """Return where the vehicle moved far more than any command or its flight explains."""
    size_m_s2 = _size(columns, "a{}")
    if is_tilt:
        recent = pd.Series(_size(columns, "cmd_a{}")).rolling(to_samples(COMMAND_MEMORY_S), 1).max()
        tilt_rad, asked_rad = (np.arctan(np.asarray(a) / GRAVITY_M_S2) for a in (size_m_s2, recent))
        flags = (tilt_rad > STEEP_RAD) & (tilt_rad > asked_rad + BEYOND_COMMAND_RAD)
        flags &= np.isfinite(np.fmax(*(columns[f"cmd_a{axis}"] for axis in AXES)))
    else:
        usual_m_s2 = float(np.quantile(size_m_s2, USUAL_QUANTILE))
        flags = size_m_s2 > max(VIOLENT_M_S2, VIOLENT_RATIO * usual_m_s2)
        # A whole flight beyond it has a wrong unit.
        flags &= flags.mean() < MAX_VIOLENT_SHARE
    return long_runs(flags, MIN_UPSET_S)


def without_upsets(columns: Columns, upset: Flags) -> Columns:
    """Return the columns with NaN where the vehicle was upset."""
    return {name: np.where(upset, np.nan, values) for name, values in columns.items()}


def until_recovered(upset: Flags, columns: Columns) -> Flags:
    """Widen each upset: from a little before it, until the vehicle follows its commands again."""
    flags = upset.copy()
    if not upset.any():
        return flags
    following = follows(without_upsets(columns, upset))
    # A wreck's attitude and target may settle together for a moment.
    flying = [
        run.start
        for run in runs(following)
        if following[run.start :][: to_samples(RECOVERY_S)].mean() > MIN_FOLLOWING_SHARE
    ]
    for run in runs(upset):
        recovery = next((start for start in flying if start >= run.stop), len(flags))
        flags[max(0, run.start - to_samples(LEAD_S)) : recovery] = True
    return flags
