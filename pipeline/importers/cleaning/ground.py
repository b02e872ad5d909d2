"""Finds the time in which a vehicle stood on the ground."""

import math

import numpy as np
import pandas as pd

from analysis.signals import runs
from flight.conventions import AXES, Flags, Floats, to_samples
from pipeline.importers.cleaning.following import STILL_M_S2, Columns, follows, spread, unresponsive

CLEARANCE_M, CLIMB_M = 0.12, 0.3
# A floor lies this near to zero, or a little further if the vehicle is seen to rest on it.
FLOOR_TOLERANCE_M, RESTING_FLOOR_TOLERANCE_M = 0.2, 0.35
STILL_M, STILL_RAD, STILL_WINDOW_S = 0.005, math.radians(0.4), 1.0
# The floor and the top of the flight, as quantiles of the height.
HEIGHT_QUANTILES = (0.002, 0.95)
# A vehicle that follows its commands for this long at some height is in the air there.
MIN_FOLLOWING_S = 2.0
# About 2° of tilt. A vehicle that stays in place so far from its usual lean is not hovering.
RESTING_LEAN_M_S2 = 0.35
# A land detector is late by at most this. A rest is this long, and within about 1° and 0.5 m.
MAX_LATE_S, MIN_REST_S, REST_M_S2, REST_M = 10.0, 0.3, 0.17, 0.5
IN_PLACE_M = 0.03
# About 0.1° of tilt. No vehicle in the air stays so near to its target.
PINNED_M_S2 = 0.017


def _height(columns: Columns) -> Floats | None:
    """The height may be missing for a moment in which the attitude is not."""
    if "z" not in columns or not np.isfinite(columns["z"]).any():
        return None
    return np.asarray(pd.Series(columns["z"]).ffill().bfill())


def _lean(columns: Columns) -> Floats:
    both = pd.DataFrame({axis: columns[f"a{axis}"] for axis in AXES})
    return np.asarray(both.ffill().bfill().fillna(0.0))


def _still(columns: Columns) -> Flags:
    limits = dict.fromkeys("xyz", STILL_M) | dict.fromkeys(("roll", "pitch"), STILL_RAD)
    known = [name for name in limits if name in columns]
    return np.asarray(
        np.all([spread(columns[n], STILL_WINDOW_S) < limits[n] for n in known], axis=0)
    )


def _rests_there(columns: Columns, still: Flags, deaf: Flags) -> bool:
    """Whether a vehicle that is still at some height stands on something, and does not hover."""
    lean = _lean(columns)
    apart = np.linalg.norm(np.median(lean[still], axis=0) - np.median(lean[~still], axis=0))
    return bool((still & deaf).any() or apart > RESTING_LEAN_M_S2)


def _near_floor(columns: Columns, deaf: Flags) -> Flags:
    """Return where the vehicle is at its lowest height, if anything shows that to be the floor."""
    nowhere, height_m = np.zeros_like(deaf), _height(columns)
    if height_m is None:
        return nowhere
    floor_m, top_m = np.nanquantile(columns["z"], HEIGHT_QUANTILES)
    low = _still(columns) & (height_m < floor_m + CLIMB_M)
    if low.any():
        floor_m = np.median(height_m[low])
    if top_m < floor_m + CLIMB_M:
        return nowhere
    is_at_zero = abs(floor_m) <= (RESTING_FLOOR_TOLERANCE_M if low.any() else FLOOR_TOLERANCE_M)
    if not is_at_zero and not (low.any() and _rests_there(columns, low, deaf)):
        return nowhere
    near, following = height_m < floor_m + CLEARANCE_M, follows(columns)
    for run in runs(near):
        near[run] = following[run].sum() < to_samples(MIN_FOLLOWING_S)
    return np.asarray(near)


def on_ground_by_data(columns: Columns) -> Flags:
    """Return where a vehicle without a land detector is on the floor, or ignores its commands."""
    deaf = unresponsive(columns)
    return deaf | _near_floor(columns, deaf)


def _leading(flags: Flags) -> int:
    """Return how many samples from the first on are set; 0 if that never ends."""
    return int(np.argmin(flags)) if len(flags) else 0


def _still_down(height_m: Floats | None, lean: Floats, deaf: Flags, following: Flags) -> int:
    """Return for how many samples a vehicle stays as the land detector last saw it."""
    resting = np.linalg.norm(lean - lean[0], axis=1) < REST_M_S2
    counts = [_leading(deaf)]
    if height_m is not None:
        # Near the ground, the rotors' wash makes a barometer read low.
        risen_m = height_m - height_m[0]
        counts.append(_leading((risen_m < CLEARANCE_M) & (risen_m > -REST_M)))
        resting &= np.abs(risen_m) < REST_M
    if _leading(resting) >= to_samples(MIN_REST_S):
        counts.append(_leading(resting))
    return max((n for n in counts if following[:n].sum() < to_samples(MIN_FOLLOWING_S)), default=0)


def with_late_contact(landed: Flags, columns: Columns) -> Flags:
    """Widen a land detector's word to the take-off and the touchdown that the data shows."""
    height_m, lean = _height(columns), _lean(columns)
    deaf, following, widened = unresponsive(columns), follows(columns), landed.copy()
    for flight in runs(~landed):
        rows, ends = np.arange(flight.start, flight.stop), []
        if flight.start > 0:
            ends.append(rows)
        # A log may stop before its land detector has spoken.
        is_back = height_m is not None and abs(height_m[rows[-1]] - height_m[rows[0]]) < CLEARANCE_M
        if flight.stop < len(landed) or (is_back and flight.start > 0):
            ends.append(rows[::-1])
        for end in ends:
            near = end[: to_samples(MAX_LATE_S)]
            heights_m = None if height_m is None else height_m[near]
            widened[near[: _still_down(heights_m, lean[near], deaf[near], following[near])]] = True
    return widened


def holds_its_place(columns: Columns) -> bool | None:
    """Whether the position hardly changes. None if the log has none."""
    if "x" not in columns or not all(np.isfinite(columns[axis]).any() for axis in "xyz"):
        return None
    return all(np.nanstd(columns[axis]) < IN_PLACE_M for axis in "xyz")


def with_target_at_rest(columns: Columns) -> Flags:
    """Return the ends of a log in which the target is the still attitude itself.

    An autopilot that shapes its target holds it there while it knows that it has landed.
    """
    apart = [np.abs(columns[f"cmd_a{axis}"] - columns[f"a{axis}"]) for axis in AXES]
    pinned = np.nan_to_num(np.max(apart, axis=0)) < PINNED_M_S2
    landed = np.zeros_like(pinned)
    for order in (slice(None), slice(None, None, -1)):
        count = _leading(pinned[order])
        is_still = count > 0 and _lean(columns)[order][:count].std(axis=0).max() < STILL_M_S2
        if is_still and count >= to_samples(STILL_WINDOW_S):
            landed[order][:count] = True
    return with_late_contact(landed, columns) if landed.any() else landed
