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
DEAF_SHARE = 0.12


def _spread(values: Floats, window_s: float) -> Floats:
    return np.asarray(pd.Series(values).rolling(to_samples(window_s), center=True).std())


def near_floor(columns: dict[str, Floats]) -> Flags | None:
    """Return where the vehicle is at its lowest height, if anything shows that to be the floor."""
    height_m = columns.get("z")
    if height_m is None or not np.isfinite(height_m).any():
        return None
    floor_m, top_m = np.nanquantile(height_m, [0.002, 0.95])
    still = np.all(
        [_spread(columns[name], 1.0) < STILL_M for name in "xyz"]
        + [
            _spread(columns[name], 1.0) < STILL_RAD for name in ("roll", "pitch") if name in columns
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
        command = _spread(np.asarray(slow.shift(to_samples(0.2))), WINDOW_S)
        response = _spread(columns[f"a{axis}"], WINDOW_S)
        asked = (command > MIN_COMMAND_STD_M_S2) & np.isfinite(response)
        asked &= command > 0.3 * np.nan_to_num(_spread(columns[f"cmd_a{axis}"], WINDOW_S))
        if asked.any():
            usual = np.quantile(response[asked] / command[asked], 0.75)
            ignored = asked & (response < DEAF_SHARE * min(usual, 1.5) * command)
            deaf, lively = deaf | ignored, lively | (asked & ~ignored)
    return np.asarray(maximum_filter1d(deaf & ~lively, to_samples(WINDOW_S) + 1))


def frozen(values: Floats) -> Flags:
    """Return where a noisy signal repeats one value, other than at its limits."""
    flags, steps = np.zeros(len(values), dtype=bool), np.abs(np.diff(values))
    if not np.isfinite(steps).any() or np.mean(steps < 1e-12) > 0.5:
        return flags
    usual, limits = np.nanmedian(steps), (np.nanmin(values), np.nanmax(values))
    for run in runs(steps < 1e-12):
        abrupt = steps[max(0, run.start - 5) : run.start].sum() > usual
        lasting = run.stop - run.start >= to_samples(FROZEN_S)
        if lasting and abrupt and not np.isclose(values[run.stop], limits).any():
            flags[run.start + 1 : run.stop + 1] = True
    return flags
