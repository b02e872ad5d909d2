"""Finds where a vehicle follows its commands, and where it ignores them."""

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from analysis.signals import MIN_COMMAND_STD_M_S2, runs
from flight.conventions import AXES, Flags, Floats, to_samples

Columns = dict[str, Floats]

WINDOW_S, COMMAND_SMOOTHING_S = 2.0, 0.3
# With the smoothing's own, these cover vehicles that answer at once and ones that take 0.5 s.
SHIFTS_S = (-0.14, 0.0, 0.2, 0.36)
# A command counts as slow if smoothing leaves this share of it.
MIN_SLOW_SHARE = 0.3
# The vehicle's usual gain is this quantile of its gains, and at most this.
USUAL_GAIN_QUANTILE, MAX_USUAL_GAIN = 0.75, 1.5
# With less than this share of its usual gain, a vehicle does not respond.
DEAF_SHARE = 0.12
MIN_CORRELATION = 0.7
# About 0.3° of tilt. A vehicle that rocks on its legs stays below it.
STILL_M_S2 = 0.05
# A response this like its command is a true one, however small its unit makes it.
TRUE_RESPONSE_CORRELATION = 0.8
# A vehicle that is still in this share of the windows was at most bumped.
MOST = 0.97
# About 8° of tilt. No working attitude loop is so far off, on average over this long.
STUCK_M_S2, STUCK_S = 1.4, 4.0
# It may have been caught this long before, or stay so this long after.
CAUGHT_S = 15.0
# A vehicle holds a tilt if it is this near to it, on average over this long.
HELD_SHARE, HELD_S = 0.15, 2.0


def spread(values: Floats, window_s: float = WINDOW_S) -> Floats:
    """Return the standard deviation around each sample; NaN near a gap or an end."""
    return np.asarray(pd.Series(values).rolling(to_samples(window_s), center=True).std())


def _slow(values: Floats) -> pd.Series:
    """A vehicle in the air ignores fast commands too."""
    return pd.Series(values).rolling(to_samples(COMMAND_SMOOTHING_S)).mean()


def _shifted(command: Floats) -> list[pd.Series]:
    slow = _slow(command)
    return [slow.shift(to_samples(shift_s)) for shift_s in SHIFTS_S]


def _asked(command: Floats) -> tuple[Flags, Floats]:
    """Return where any vehicle would move, whatever its lag, and by how much at least."""
    least = np.min([spread(np.asarray(shifted)) for shifted in _shifted(command)], axis=0)
    is_slow = least > MIN_SLOW_SHARE * np.nan_to_num(spread(command))
    return (least > MIN_COMMAND_STD_M_S2) & is_slow, least


def follows(columns: Columns) -> Flags:
    """Return the middles of the windows in which the vehicle moves with its command."""
    flags = np.zeros(len(columns["ax"]), dtype=bool)
    for commanded in AXES:
        command = columns[f"cmd_a{commanded}"]
        asked, _ = _asked(command)
        # With a wrong heading, the other axis answers.
        for response in (columns[f"a{axis}"] for axis in AXES if asked.any()):
            window = pd.Series(response).rolling(to_samples(WINDOW_S), center=True)
            alike = [window.corr(shifted).abs() > MIN_CORRELATION for shifted in _shifted(command)]
            flags |= asked & np.any(alike, axis=0) & (spread(response) > STILL_M_S2)
    return flags


def unresponsive(columns: Columns) -> Flags:
    """Return where the command moves and the vehicle, which follows it elsewhere, does not."""
    deaf = np.zeros(len(columns["ax"]), dtype=bool)
    lively = deaf.copy()
    for axis in AXES:
        (asked, command), response = _asked(columns[f"cmd_a{axis}"]), spread(columns[f"a{axis}"])
        asked &= np.isfinite(response)
        if asked.any():
            usual = np.quantile(response[asked] / command[asked], USUAL_GAIN_QUANTILE)
            ignored = asked & (response < DEAF_SHARE * min(usual, MAX_USUAL_GAIN) * command)
            deaf, lively = deaf | ignored, lively | (asked & ~ignored)
    return np.asarray(maximum_filter1d(deaf & ~lively, to_samples(WINDOW_S) + 1))


def _mean_size(planar: pd.DataFrame, window_s: float) -> Floats:
    """Return the size of a horizontal signal's mean around each sample; zero if unknown."""
    size = to_samples(window_s)
    means = planar.rolling(size, size // 2, center=True).mean().fillna(0.0)
    return np.asarray(np.linalg.norm(means, axis=1))


def stuck(columns: Columns, are_units_sure: bool) -> Flags:
    """Return where the tilt stays far from the commanded one, as against a wall or on a tether.

    A wrong sign or unit looks the same, so the vehicle must be seen to hold a tilt elsewhere.
    """
    commands = pd.DataFrame({axis: columns[f"cmd_a{axis}"] for axis in AXES})
    errors = pd.DataFrame({axis: columns[f"a{axis}"] for axis in AXES}) - commands
    is_off = maximum_filter1d(_mean_size(errors, STUCK_S) > STUCK_M_S2, to_samples(STUCK_S) + 1)
    asked_m_s2 = _mean_size(commands.where(errors.notna()), HELD_S)
    is_held = (asked_m_s2 > STUCK_M_S2) & (_mean_size(errors, HELD_S) < HELD_SHARE * asked_m_s2)
    if not is_off.any() or not (are_units_sure or (is_held & ~is_off).any()):
        return np.zeros_like(is_off)
    # It was caught before its tilt gave way, and is not free until it follows again.
    flags = np.zeros_like(is_off)
    is_near = maximum_filter1d(is_off, 2 * to_samples(CAUGHT_S) + 1)
    for run in runs(is_off | (is_near & ~follows(columns))):
        flags[run] = is_off[run].any()
    return np.asarray(maximum_filter1d(flags, to_samples(WINDOW_S) + 1))


def never_moves(columns: Columns, holds_its_place: bool | None) -> bool:
    """Whether a vehicle is told to move, and stays as it is from the first sample to the last."""
    commands = [columns[f"cmd_a{axis}"] for axis in AXES]
    asked = np.any([_asked(command)[0] for command in commands], axis=0)
    if holds_its_place is False or asked.sum() < to_samples(WINDOW_S):
        return False
    responses = [_slow(columns[f"a{axis}"]) for axis in AXES]
    sizes = np.fmax(*(spread(np.asarray(response))[asked] for response in responses))
    if not np.isfinite(sizes).any():
        return False
    if holds_its_place:
        return bool(np.nanquantile(sizes, USUAL_GAIN_QUANTILE) < MIN_COMMAND_STD_M_S2)
    if np.nanquantile(sizes, MOST) > 2 * STILL_M_S2:
        return False
    with np.errstate(invalid="ignore", divide="ignore"):
        return not any(
            abs(response.corr(shifted, min_periods=to_samples(WINDOW_S)))
            > TRUE_RESPONSE_CORRELATION
            for response in responses
            for command in commands
            for shifted in _shifted(command)
        )
