"""Finds the time in which a vehicle stood on the ground, or its measurement did not move."""

import math

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from analysis.signals import MIN_COMMAND_STD_M_S2, runs
from flight.conventions import AXES, Flags, Floats, to_samples

CLEARANCE_M, CLIMB_M, FLOOR_TOLERANCE_M = 0.12, 0.3, 0.2
STILL_M, STILL_RAD = 0.005, math.radians(0.4)
WINDOW_S, COMMAND_SMOOTHING_S, FROZEN_S = 2.0, 0.3, 0.2
STILL_WINDOW_S = 1.0
# The floor and the top of the flight, as quantiles of the height.
HEIGHT_QUANTILES = (0.002, 0.95)
TYPICAL_LAG_S = 0.2
# A command counts as slow if smoothing leaves this share of it.
MIN_SLOW_SHARE = 0.3
# The vehicle's usual gain is this quantile of its gains, and at most this.
USUAL_GAIN_QUANTILE, MAX_USUAL_GAIN = 0.75, 1.5
# With less than this share of its usual gain, a vehicle does not respond.
DEAF_SHARE = 0.12
SAME_VALUE = 1e-12
# A signal that repeats itself more often than this is coarse, and not frozen.
MAX_REPEATED_SHARE = 0.5
ONSET_SAMPLES = 5


def _spread(values: Floats, window_s: float) -> Floats:
    return np.asarray(pd.Series(values).rolling(to_samples(window_s), center=True).std())


def near_floor(columns: dict[str, Floats]) -> Flags | None:
    """Return where the vehicle is at its lowest height, if anything shows that to be the floor."""
    height_m = columns.get("z")
    if height_m is None or not np.isfinite(height_m).any():
        return None
    floor_m, top_m = np.nanquantile(height_m, HEIGHT_QUANTILES)
    still = np.all(
        [_spread(columns[name], STILL_WINDOW_S) < STILL_M for name in "xyz"]
        + [
            _spread(columns[name], STILL_WINDOW_S) < STILL_RAD
            for name in ("roll", "pitch")
            if name in columns
        ],
        axis=0,
    )
    low = still & (height_m < floor_m + CLIMB_M)
    if low.any():
        floor_m = np.median(height_m[low])
    elif abs(floor_m) > FLOOR_TOLERANCE_M:
        return None
    if top_m < floor_m + CLIMB_M:
        return None
    # The height may be missing for a moment in which the attitude is not.
    return np.asarray(pd.Series(height_m).ffill().bfill() < floor_m + CLEARANCE_M)


def unresponsive(columns: dict[str, Floats]) -> Flags:
    """Return where the command moves and the vehicle, which follows it elsewhere, does not."""
    deaf = np.zeros(len(columns["ax"]), dtype=bool)
    lively = deaf.copy()
    for axis in AXES:
        # A vehicle in the air ignores fast commands too.
        slow = pd.Series(columns[f"cmd_a{axis}"]).rolling(to_samples(COMMAND_SMOOTHING_S)).mean()
        command = _spread(np.asarray(slow.shift(to_samples(TYPICAL_LAG_S))), WINDOW_S)
        response = _spread(columns[f"a{axis}"], WINDOW_S)
        asked = (command > MIN_COMMAND_STD_M_S2) & np.isfinite(response)
        asked &= command > MIN_SLOW_SHARE * np.nan_to_num(
            _spread(columns[f"cmd_a{axis}"], WINDOW_S)
        )
        if asked.any():
            usual = np.quantile(response[asked] / command[asked], USUAL_GAIN_QUANTILE)
            ignored = asked & (response < DEAF_SHARE * min(usual, MAX_USUAL_GAIN) * command)
            deaf, lively = deaf | ignored, lively | (asked & ~ignored)
    return np.asarray(maximum_filter1d(deaf & ~lively, to_samples(WINDOW_S) + 1))


def frozen(values: Floats) -> Flags:
    """Return where a noisy signal repeats one value, other than at its limits."""
    flags, steps = np.zeros(len(values), dtype=bool), np.abs(np.diff(values))
    if not np.isfinite(steps).any() or np.mean(steps < SAME_VALUE) > MAX_REPEATED_SHARE:
        return flags
    usual, limits = np.nanmedian(steps), (np.nanmin(values), np.nanmax(values))
    for run in runs(steps < SAME_VALUE):
        abrupt = steps[max(0, run.start - ONSET_SAMPLES) : run.start].sum() > usual
        lasting = run.stop - run.start >= to_samples(FROZEN_S)
        if lasting and abrupt and not np.isclose(values[run.stop], limits).any():
            flags[run.start + 1 : run.stop + 1] = True
    return flags
