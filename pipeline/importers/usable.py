"""Flags the samples of an imported log that are not normal flight, and names the cause.

`find_usable` is the entry point. The causes include ground time, a crash, a stuck vehicle and a
frozen signal. Most rules compare the commanded and the measured acceleration over moving windows.

Notes:
    The rules are heuristics. Their thresholds were tuned on the public logs of docs/results.md
    and on the simulated flights of the tests, with no held-out set. Ground time with no height
    and a steady command cannot be told from hover.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from analysis.signals.segments import (
    MIN_COMMAND_STD_M_S2,
    spans_s,
    true_runs,
    without_short_runs,
    zero_order_hold,
)
from flight.conventions import AXES, GRAVITY_M_S2, PERIOD_S, Flags, Floats, to_samples
from pipeline.importers.mapping import ACCELERATION_PER_UNIT, ImportMapping
from pipeline.importers.poses import LONGEST_FLIP_S, MAX_TILT_RAD
from pipeline.importers.streams import Series

# --------------------------------------------------------------------------------------------------
# Response to the command
# --------------------------------------------------------------------------------------------------

Columns = dict[str, Floats]

# The window of the moving standard deviations and correlations.
WINDOW_S = 2.0
# The length of the moving mean that low-passes the command.
COMMAND_SMOOTHING_S = 0.3
# The shifts of the command to try. With the low-pass's delay, they cover lags of 0 to 0.5 s.
LAGS_S = (-0.14, 0.0, 0.2, 0.36)
# A command is slow enough to follow if the low-pass leaves this share of its standard deviation.
MIN_SLOW_SHARE = 0.3
# The vehicle's typical gain is this quantile of its gains over the windows, and at most this.
TYPICAL_GAIN_QUANTILE, MAX_TYPICAL_GAIN = 0.75, 1.5
# Below this share of its typical gain, a vehicle counts as unresponsive.
UNRESPONSIVE_GAIN_SHARE = 0.12
# Above this correlation within a window, a vehicle follows its command.
MIN_CORRELATION = 0.7
# About 0.3° of tilt. A vehicle that rocks on its legs stays below it.
STILL_M_S2 = 0.05
# Above this correlation, even a tiny response is real: its unit may be wrong.
TRUE_RESPONSE_CORRELATION = 0.8
# A vehicle that is still in this share of the windows never flew, though it may have been bumped.
STILL_QUANTILE = 0.97
# About 8° of tilt. No working attitude loop has such a mean error over this long.
STUCK_M_S2, STUCK_S = 1.4, 4.0
# A vehicle may be stuck for this long before and after its tilt error shows it.
STUCK_MARGIN_S = 15.0
# A vehicle tracks a tilt if its mean error over this long is below this share of the command.
TRACKING_ERROR_SHARE, TRACKING_S = 0.15, 2.0


def _moving_std(values: Floats, window_s: float = WINDOW_S) -> Floats:
    """Return the standard deviation around each sample; NaN near a gap or an end."""
    return np.asarray(pd.Series(values).rolling(to_samples(window_s), center=True).std())


def _low_passed(values: Floats) -> pd.Series:
    """Return a moving mean, since even a flying vehicle does not follow fast commands."""
    return pd.Series(values).rolling(to_samples(COMMAND_SMOOTHING_S)).mean()


def _lagged(command: Floats) -> list[pd.Series]:
    """Return the low-passed command at each of `LAGS_S`."""
    slow = _low_passed(command)
    return [slow.shift(to_samples(shift_s)) for shift_s in LAGS_S]


def _excitation(command: Floats) -> tuple[Flags, Floats]:
    """Return where the command would move any flying vehicle, and its standard deviation there.

    The standard deviation is the smallest over the lags.
    """
    min_std = np.min([_moving_std(np.asarray(shifted)) for shifted in _lagged(command)], axis=0)
    is_slow = min_std > MIN_SLOW_SHARE * np.nan_to_num(_moving_std(command))
    return (min_std > MIN_COMMAND_STD_M_S2) & is_slow, min_std


def _follows_command(columns: Columns) -> Flags:
    """Flag the centres of the windows in which the response correlates with the command."""
    flags = np.zeros(len(columns["ax"]), dtype=bool)
    for commanded in AXES:
        command = columns[f"cmd_a{commanded}"]
        excited, _ = _excitation(command)
        # With a wrong heading, the response is on the other axis.
        for response in (columns[f"a{axis}"] for axis in AXES if excited.any()):
            window = pd.Series(response).rolling(to_samples(WINDOW_S), center=True)
            correlated = [
                window.corr(shifted).abs() > MIN_CORRELATION for shifted in _lagged(command)
            ]
            flags |= excited & np.any(correlated, axis=0) & (_moving_std(response) > STILL_M_S2)
    return flags


def _unresponsive(columns: Columns) -> Flags:
    """Flag where the command varies, and the response is far below the vehicle's typical gain."""
    is_unresponsive = np.zeros(len(columns["ax"]), dtype=bool)
    is_responsive = is_unresponsive.copy()
    for axis in AXES:
        excited, command_std = _excitation(columns[f"cmd_a{axis}"])
        response_std = _moving_std(columns[f"a{axis}"])
        excited &= np.isfinite(response_std)
        if excited.any():
            gains = response_std[excited] / command_std[excited]
            typical_gain = min(np.quantile(gains, TYPICAL_GAIN_QUANTILE), MAX_TYPICAL_GAIN)
            is_weak = response_std < UNRESPONSIVE_GAIN_SHARE * typical_gain * command_std
            is_unresponsive |= excited & is_weak
            is_responsive |= excited & ~is_weak
    return np.asarray(maximum_filter1d(is_unresponsive & ~is_responsive, to_samples(WINDOW_S) + 1))


def _mean_magnitude(planar: pd.DataFrame, window_s: float) -> Floats:
    """Return the magnitude of a horizontal signal's moving mean; zero where it is unknown."""
    size = to_samples(window_s)
    means = planar.rolling(size, size // 2, center=True).mean().fillna(0.0)
    return np.asarray(np.linalg.norm(means, axis=1))


def _stuck(columns: Columns, are_units_trusted: bool) -> Flags:
    """Flag where the tilt stays far from the commanded one, as against a wall or on a tether.

    A wrong sign or unit looks the same. So unless the units are trusted, the vehicle must be seen
    to track a large tilt elsewhere.
    """
    commands = pd.DataFrame({axis: columns[f"cmd_a{axis}"] for axis in AXES})
    errors = pd.DataFrame({axis: columns[f"a{axis}"] for axis in AXES}) - commands
    is_far_off = maximum_filter1d(
        _mean_magnitude(errors, STUCK_S) > STUCK_M_S2, to_samples(STUCK_S) + 1
    )
    commanded_m_s2 = _mean_magnitude(commands.where(errors.notna()), TRACKING_S)
    is_tracking = (commanded_m_s2 > STUCK_M_S2) & (
        _mean_magnitude(errors, TRACKING_S) < TRACKING_ERROR_SHARE * commanded_m_s2
    )
    if not is_far_off.any() or not (are_units_trusted or (is_tracking & ~is_far_off).any()):
        return np.zeros_like(is_far_off)
    # Extend each such span in both directions, until the vehicle follows its commands.
    flags = np.zeros_like(is_far_off)
    is_near = maximum_filter1d(is_far_off, 2 * to_samples(STUCK_MARGIN_S) + 1)
    for run in true_runs(is_far_off | (is_near & ~_follows_command(columns))):
        flags[run] = is_far_off[run].any()
    return np.asarray(maximum_filter1d(flags, to_samples(WINDOW_S) + 1))


def _never_moves(columns: Columns, is_stationary: bool | None) -> bool:
    """Whether the command varies, and yet the vehicle stays still throughout the log.

    `is_stationary` says whether the position is constant, and is None if the log has no position.
    """
    commands = [columns[f"cmd_a{axis}"] for axis in AXES]
    excited = np.any([_excitation(command)[0] for command in commands], axis=0)
    if is_stationary is False or excited.sum() < to_samples(WINDOW_S):
        return False
    responses = [_low_passed(columns[f"a{axis}"]) for axis in AXES]
    response_stds = np.fmax(*(_moving_std(np.asarray(response))[excited] for response in responses))
    if not np.isfinite(response_stds).any():
        return False
    if is_stationary:
        return bool(np.nanquantile(response_stds, TYPICAL_GAIN_QUANTILE) < MIN_COMMAND_STD_M_S2)
    if np.nanquantile(response_stds, STILL_QUANTILE) > 2 * STILL_M_S2:
        return False
    with np.errstate(invalid="ignore", divide="ignore"):
        return not any(
            abs(response.corr(shifted, min_periods=to_samples(WINDOW_S)))
            > TRUE_RESPONSE_CORRELATION
            for response in responses
            for command in commands
            for shifted in _lagged(command)
        )


# --------------------------------------------------------------------------------------------------
# Ground contact
# --------------------------------------------------------------------------------------------------

# A vehicle is on the floor up to this height above it.
CLEARANCE_M = 0.12
# A floor is looked for only if the flight climbs this much.
CLIMB_M = 0.3
# A floor lies this near to zero height, or a little further if the vehicle is still on it.
FLOOR_TOLERANCE_M, RESTING_FLOOR_TOLERANCE_M = 0.2, 0.35
# A vehicle is still if its position and tilt have smaller standard deviations over this window.
STILL_M, STILL_RAD, STILL_WINDOW_S = 0.005, math.radians(0.4), 1.0
# The floor and the top of the flight, as quantiles of the height.
HEIGHT_QUANTILES = (0.002, 0.95)
# A vehicle that follows its commands for this long at some height is in the air there.
MIN_FOLLOWING_S = 2.0
# About 2° of tilt. A still vehicle that is this far from its median tilt in flight is not hovering.
RESTING_TILT_M_S2 = 0.35
# A land detector is early or late by at most this. In px4_touchdown.ulg it is 1.4 s late.
MAX_DETECTOR_ERROR_S = 10.0
# A vehicle rests if it stays for MIN_REST_S within about 1° of tilt and REST_M of height.
MIN_REST_S = 0.3
REST_M_S2 = 0.17
REST_M = 0.5
# A position with a smaller standard deviation on each axis is constant.
STATIONARY_M = 0.03
# About 0.1° of tilt. No vehicle in the air tracks its target so closely.
EQUAL_TO_TARGET_M_S2 = 0.017


def _filled_height(columns: Columns) -> Floats | None:
    """Return the height with its gaps filled, or None if the log has none."""
    if "z" not in columns or not np.isfinite(columns["z"]).any():
        return None
    return np.asarray(pd.Series(columns["z"]).ffill().bfill())


def _filled_acceleration(columns: Columns) -> Floats:
    """Return the measured acceleration with its gaps filled, in the shape (samples, 2)."""
    both = pd.DataFrame({axis: columns[f"a{axis}"] for axis in AXES})
    return np.asarray(both.ffill().bfill().fillna(0.0))


def _still(columns: Columns) -> Flags:
    limits = dict.fromkeys("xyz", STILL_M) | dict.fromkeys(("roll", "pitch"), STILL_RAD)
    known = [name for name in limits if name in columns]
    return np.asarray(
        np.all([_moving_std(columns[n], STILL_WINDOW_S) < limits[n] for n in known], axis=0)
    )


def _is_resting(columns: Columns, still: Flags, is_unresponsive: Flags) -> bool:
    """Whether a vehicle that is still at some height stands on something, rather than hovers."""
    acceleration = _filled_acceleration(columns)
    difference = np.linalg.norm(
        np.median(acceleration[still], axis=0) - np.median(acceleration[~still], axis=0)
    )
    return bool((still & is_unresponsive).any() or difference > RESTING_TILT_M_S2)


def _near_floor(columns: Columns, is_unresponsive: Flags) -> Flags:
    """Flag where the vehicle is at its lowest height, if there is evidence that this is a floor."""
    nowhere, height_m = np.zeros_like(is_unresponsive), _filled_height(columns)
    if height_m is None:
        return nowhere
    floor_m, top_m = np.nanquantile(columns["z"], HEIGHT_QUANTILES)
    low = _still(columns) & (height_m < floor_m + CLIMB_M)
    if low.any():
        floor_m = np.median(height_m[low])
    if top_m < floor_m + CLIMB_M:
        return nowhere
    is_at_zero = abs(floor_m) <= (RESTING_FLOOR_TOLERANCE_M if low.any() else FLOOR_TOLERANCE_M)
    if not is_at_zero and not (low.any() and _is_resting(columns, low, is_unresponsive)):
        return nowhere
    near, following = height_m < floor_m + CLEARANCE_M, _follows_command(columns)
    for run in true_runs(near):
        near[run] = following[run].sum() < to_samples(MIN_FOLLOWING_S)
    return np.asarray(near)


def _ground_without_detector(columns: Columns) -> Flags:
    """Flag ground time without a land detector: the vehicle is at the floor, or unresponsive."""
    is_unresponsive = _unresponsive(columns)
    return is_unresponsive | _near_floor(columns, is_unresponsive)


def _leading_count(flags: Flags) -> int:
    """Return the length of the leading run of set flags; 0 if all are set."""
    return int(np.argmin(flags)) if len(flags) else 0


def _samples_on_ground(
    height_m: Floats | None, acceleration: Floats, is_unresponsive: Flags, following: Flags
) -> int:
    """Return for how many samples a vehicle stays on the ground after the detector said so.

    The arrays start at the detector's transition. For a landing, they run backwards in time.
    """
    resting = np.linalg.norm(acceleration - acceleration[0], axis=1) < REST_M_S2
    counts = [_leading_count(is_unresponsive)]
    if height_m is not None:
        # Near the ground, the rotors' wash makes a barometer read low.
        risen_m = height_m - height_m[0]
        counts.append(_leading_count((risen_m < CLEARANCE_M) & (risen_m > -REST_M)))
        resting &= np.abs(risen_m) < REST_M
    if _leading_count(resting) >= to_samples(MIN_REST_S):
        counts.append(_leading_count(resting))
    return max((n for n in counts if following[:n].sum() < to_samples(MIN_FOLLOWING_S)), default=0)


def _extend_ground_time(landed: Flags, columns: Columns) -> Flags:
    """Extend a land detector's ground time to the take-off and touchdown that the data shows.

    A detector may report a take-off before the vehicle lifts, and a landing well after touchdown.
    """
    height_m, acceleration = _filled_height(columns), _filled_acceleration(columns)
    is_unresponsive, following = _unresponsive(columns), _follows_command(columns)
    extended = landed.copy()
    for flight in true_runs(~landed):
        rows, ends = np.arange(flight.start, flight.stop), []
        if flight.start > 0:
            ends.append(rows)
        # A log may end after the touchdown, but before the detector reports it.
        is_at_start_height = (
            height_m is not None and abs(height_m[rows[-1]] - height_m[rows[0]]) < CLEARANCE_M
        )
        if flight.stop < len(landed) or (is_at_start_height and flight.start > 0):
            ends.append(rows[::-1])
        for end in ends:
            near = end[: to_samples(MAX_DETECTOR_ERROR_S)]
            heights_m = None if height_m is None else height_m[near]
            count = _samples_on_ground(
                heights_m, acceleration[near], is_unresponsive[near], following[near]
            )
            extended[near[:count]] = True
    return extended


def _is_stationary(columns: Columns) -> bool | None:
    """Whether the position hardly changes. None if the log has none."""
    if "x" not in columns or not all(np.isfinite(columns[axis]).any() for axis in "xyz"):
        return None
    return all(np.nanstd(columns[axis]) < STATIONARY_M for axis in "xyz")


def _ground_by_shaped_target(columns: Columns) -> Flags:
    """Flag ground time at the ends of a log, where a shaped target equals the still attitude.

    While it is landed, an autopilot that shapes its target resets it to the measured attitude.
    """
    errors = [np.abs(columns[f"cmd_a{axis}"] - columns[f"a{axis}"]) for axis in AXES]
    is_equal = np.nan_to_num(np.max(errors, axis=0)) < EQUAL_TO_TARGET_M_S2
    landed = np.zeros_like(is_equal)
    for order in (slice(None), slice(None, None, -1)):
        count = _leading_count(is_equal[order])
        is_still = (
            count > 0
            and _filled_acceleration(columns)[order][:count].std(axis=0).max() < STILL_M_S2
        )
        if is_still and count >= to_samples(STILL_WINDOW_S):
            landed[order][:count] = True
    return _extend_ground_time(landed, columns) if landed.any() else landed


# --------------------------------------------------------------------------------------------------
# Crashes and upsets
# --------------------------------------------------------------------------------------------------

# A vehicle that tips over spends MIN_STEEP_S beyond STEEP_RAD, within APPROACH_S of being
# overturned. Swapped markers jump past those tilts.
STEEP_RAD, MIN_STEEP_S, APPROACH_S = math.radians(45), 0.05, 0.5
# Overturned samples this close together are one upset.
SAME_UPSET_S = 1.0
# A log that ends overturned for this long ends in a crash.
MIN_LYING_S = 0.5
# A log that is never upright for this long has a wrong unit or up axis.
MIN_FLIGHT_S = 3.0
# No crash tumbles at this rate for so long, but angles in a wrong unit seem to.
TUMBLING_RAD_S, MAX_TUMBLING_SHARE, MAX_TUMBLING_S = math.radians(120), 0.2, 8.0
# A steep tilt is an upset if it is this far beyond every command of the last second.
BEYOND_COMMAND_RAD, COMMAND_MEMORY_S = math.radians(30), 1.0
# Without an attitude, an upset is an acceleration above 2 g that is also VIOLENT_RATIO times the
# flight's CALM_QUANTILE.
VIOLENT_M_S2, VIOLENT_RATIO, CALM_QUANTILE = 2 * GRAVITY_M_S2, 6.0, 0.8
MAX_VIOLENT_SHARE = 0.05
MIN_UPSET_S = 0.1
# This much is cut before an upset.
BEFORE_UPSET_S = 1.5
# A vehicle has recovered once it follows its commands for MIN_FOLLOWING_SHARE of RECOVERY_S.
RECOVERY_S = 10.0
MIN_FOLLOWING_SHARE = 0.35
Span = tuple[float, float]


def _has_wrong_unit_or_axis(times_s: Floats, tilt_rad: Floats) -> bool:
    """Whether the steep tilts come from a wrong unit or up axis, and not from a crash."""
    steps_s, is_over = np.diff(times_s), tilt_rad[1:] > MAX_TILT_RAD
    tumbling_s = steps_s[is_over & (np.abs(np.diff(tilt_rad)) > TUMBLING_RAD_S * steps_s)].sum()
    if tumbling_s > max(MAX_TUMBLING_S, MAX_TUMBLING_SHARE * steps_s.sum()):
        return True
    upright_s = max((steps_s[run].sum() for run in true_runs(~is_over)), default=0.0)
    return bool(upright_s < MIN_FLIGHT_S)


def overturned_spans(response: Series) -> list[Span]:
    """Return the start and end times in s of each span on its side or upside down."""
    angles = [response.values[name] for name in ("roll", "pitch") if name in response.values]
    if not angles:
        return []
    tilt_rad = np.arccos(np.prod(np.cos(angles), axis=0))
    times_s, tilt_rad = response.times_s[np.isfinite(tilt_rad)], tilt_rad[np.isfinite(tilt_rad)]
    over_s = times_s[tilt_rad > MAX_TILT_RAD]
    if not len(over_s) or _has_wrong_unit_or_axis(times_s, tilt_rad):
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
    inside = within_spans(spans, series.times_s)
    values = {name: np.where(inside, np.nan, column) for name, column in series.values.items()}
    return Series(series.times_s, values, series.notes)


def within_spans(spans: list[Span], times_s: Floats) -> Flags:
    """Flag the times within the spans. A span between two times flags the later one."""
    flags = np.zeros(len(times_s), dtype=bool)
    for start_s, end_s in spans:
        first = np.searchsorted(times_s, start_s)
        if end_s >= times_s[0]:
            flags[first : max(first + 1, np.searchsorted(times_s, end_s, "right"))] = True
    return flags


def _magnitude(columns: Columns, pattern: str) -> Floats:
    """Return the magnitude of a horizontal signal. `pattern` names its columns, as in "a{}"."""
    return np.asarray(np.hypot(*(np.nan_to_num(columns[pattern.format(axis)]) for axis in AXES)))


def _violent_motion(columns: Columns, is_tilt: bool) -> Flags:
    """Flag accelerations far beyond the recent commands or, without a tilt, the flight's own."""
    magnitude_m_s2 = _magnitude(columns, "a{}")
    if is_tilt:
        recent = (
            pd.Series(_magnitude(columns, "cmd_a{}")).rolling(to_samples(COMMAND_MEMORY_S), 1).max()
        )
        tilt_rad, commanded_rad = (
            np.arctan(np.asarray(a) / GRAVITY_M_S2) for a in (magnitude_m_s2, recent)
        )
        flags = (tilt_rad > STEEP_RAD) & (tilt_rad > commanded_rad + BEYOND_COMMAND_RAD)
        flags &= np.isfinite(np.fmax(*(columns[f"cmd_a{axis}"] for axis in AXES)))
    else:
        typical_m_s2 = float(np.quantile(magnitude_m_s2, CALM_QUANTILE))
        flags = magnitude_m_s2 > max(VIOLENT_M_S2, VIOLENT_RATIO * typical_m_s2)
        # If much of the flight is flagged, the cause is a wrong unit.
        flags &= flags.mean() < MAX_VIOLENT_SHARE
    return without_short_runs(flags, MIN_UPSET_S)


def _masked(columns: Columns, flags: Flags) -> Columns:
    """Return the columns with NaN at the flagged samples."""
    return {name: np.where(flags, np.nan, values) for name, values in columns.items()}


def _until_recovered(upset: Flags, columns: Columns) -> Flags:
    """Extend each upset: from shortly before it, until the vehicle follows its commands again."""
    flags = upset.copy()
    if not upset.any():
        return flags
    following = _follows_command(_masked(columns, upset))
    # After a crash, attitude and target may correlate for a moment, so require more than that.
    flying = [
        run.start
        for run in true_runs(following)
        if following[run.start :][: to_samples(RECOVERY_S)].mean() > MIN_FOLLOWING_SHARE
    ]
    for run in true_runs(upset):
        recovery = next((start for start in flying if start >= run.stop), len(flags))
        flags[max(0, run.start - to_samples(BEFORE_UPSET_S)) : recovery] = True
    return flags


# --------------------------------------------------------------------------------------------------
# All causes together
# --------------------------------------------------------------------------------------------------

# A command that is exactly zero for this long is idle.
MIN_IDLE_S = 0.5
# A spike exceeds this multiple of the base, which is a high quantile of the command's magnitude.
SPIKE_RATIO, SPIKE_BASE_QUANTILE = 2.5, 0.99
# With a smaller base, no command counts as a spike.
MIN_SPIKE_BASE_M_S2 = 1.0
# A signal may be frozen if it repeats for this long.
FROZEN_S = 0.2
REPEAT_TOLERANCE = 1e-12
# So many samples before the repeats show whether it was moving.
ONSET_SAMPLES = 5
# In a quiet hover, a signal varies by this many steps of its resolution.
QUIET_STEPS = 2.5
# Any vehicle responds to a command within this time.
LONGEST_LAG_S = 0.6
# A signal that repeats more often than this is coarsely quantised, and not frozen.
MAX_REPEATED_SHARE = 0.5
# A log's metadata lists these causes only if they occur.
RARE_CAUSES = ("upset", "forward_flight", "uncommanded", "stuck")
MAX_NAMED_SPANS = 3
UPSET_WARNING = "The vehicle crashed or was upset"
STUCK_WARNING = "The vehicle stayed far from the tilt that it was told, as if it were stuck or held"
NEVER_MOVES_WARNING = (
    "The vehicle stands still throughout, whatever it is told: it never took off, or the response "
    "is that of another body."
)


@dataclass(frozen=True)
class Usable:
    """The unusable samples of a log by cause, and warnings about them.

    A sample with several causes is attributed to the first in `causes`.
    """

    causes: dict[str, Flags]
    warnings: list[str]

    @property
    def valid(self) -> Flags:
        """The samples that no cause rules out."""
        return np.asarray(~np.any(list(self.causes.values()), axis=0))

    @property
    def _exclusive_causes(self) -> dict[str, Flags]:
        """The flags of each cause, without the samples of earlier causes."""
        remaining, exclusive = np.ones_like(self.valid), {}
        for cause, flags in self.causes.items():
            exclusive[cause] = remaining & flags
            remaining &= ~flags
        return exclusive

    @property
    def lost_s(self) -> dict[str, float]:
        """The time that each cause made unusable."""
        return {
            cause: round(PERIOD_S * int(flags.sum()), 6)
            for cause, flags in self._exclusive_causes.items()
            if flags.any() or cause not in RARE_CAUSES
        }

    @property
    def left_out_s(self) -> dict[str, list[tuple[float, float]]]:
        """The start and end times of the spans that each cause made unusable."""
        return {
            cause: spans_s(flags) for cause, flags in self._exclusive_causes.items() if flags.any()
        }


def flag_on_grid(series: Series | None, name: str, grid_s: Floats) -> Flags:
    """Resample a flag by zero-order hold. Its first value also holds before its first time."""
    if series is None or name not in series.values:
        return np.zeros(len(grid_s), dtype=bool)
    return zero_order_hold(series.times_s, series.values[name], grid_s) > 0


def _spikes(command: Floats, in_flight: Flags) -> Flags:
    """Flag rare, very large commands. An autopilot saturates them, so they would bias a fit."""
    magnitude = np.abs(np.nan_to_num(command))
    typical = np.quantile(magnitude[in_flight], SPIKE_BASE_QUANTILE) if in_flight.any() else 0.0
    return np.asarray((magnitude > SPIKE_RATIO * typical) & (typical > MIN_SPIKE_BASE_M_S2))


def _idle(columns: Columns) -> Flags:
    commands = [columns[f"cmd_a{axis}"] for axis in AXES]
    idle = np.all([command == 0 for command in commands if np.isfinite(command).any()], axis=0)
    return without_short_runs(np.broadcast_to(idle, len(commands[0])), MIN_IDLE_S)


def _resolution_m_s2(response: Series) -> float:
    """Return the quantisation step of the measured tilt or acceleration."""
    steps = [
        size * np.diff(np.unique(values[np.isfinite(values)]))
        for name, size in ACCELERATION_PER_UNIT.items()
        if (values := response.values.get(name)) is not None
    ]
    return max((float(one.min()) for one in steps if len(one)), default=0.0)


def _frozen(values: Floats, command: Floats, resolution_m_s2: float) -> Flags:
    """Flag where a signal repeats one value, although it was moving or the command varies.

    Those conditions exclude a quiet hover. A signal that is saturated is not flagged either.
    """
    flags, steps = np.zeros(len(values), dtype=bool), np.abs(np.diff(values))
    if not np.isfinite(steps).any() or np.mean(steps < REPEAT_TOLERANCE) > MAX_REPEATED_SHARE:
        return flags
    quiet_m_s2 = max(STILL_M_S2, QUIET_STEPS * resolution_m_s2)
    limits = (np.nanmin(values), np.nanmax(values))
    for run in true_runs(without_short_runs(steps < REPEAT_TOLERANCE, FROZEN_S)):
        was_moving = steps[max(0, run.start - ONSET_SAMPLES) : run.start].sum() > quiet_m_s2
        commanded = np.nan_to_num(command[run][: -to_samples(LONGEST_LAG_S)])
        was_commanded = len(commanded) > 0 and commanded.std() > quiet_m_s2
        if (was_moving or was_commanded) and not np.isclose(values[run.stop], limits).any():
            flags[run.start + 1 : run.stop + 1] = True
    return flags


def _cut_warning(why: str, flags: Flags, grid_s: Floats) -> list[str]:
    """Return a warning that names the times that are flagged, if there are any."""
    spans = [f"{grid_s[run.start]:.1f} to {grid_s[run.stop - 1]:.1f} s" for run in true_runs(flags)]
    more = f", and {len(spans) - MAX_NAMED_SPANS} more" if len(spans) > MAX_NAMED_SPANS else ""
    named = ", ".join(spans[:MAX_NAMED_SPANS])
    return [f"{why}, so this part of the file is cut: {named}{more}."] if spans else []


def find_usable(
    columns: Columns,
    streams: dict[str, Series],
    grid_s: Floats,
    overturned: Flags,
    mapping: ImportMapping,
) -> Usable:
    """Find the unusable samples of a log's columns. `overturned` flags `overturned_spans`."""
    command, is_tilt = mapping.command, mapping.response.acceleration_source == "tilt"
    upset = _until_recovered(overturned | _violent_motion(columns, is_tilt), columns)
    warnings = _cut_warning(UPSET_WARNING, upset, grid_s)
    upright = _masked(columns, upset)
    resolution_m_s2 = _resolution_m_s2(streams["response"])
    frozen = np.any(
        [_frozen(upright[f"a{a}"], upright[f"cmd_a{a}"], resolution_m_s2) for a in AXES], axis=0
    )
    if _never_moves(upright, _is_stationary(upright)):
        landed = np.ones_like(upset)
        warnings.append(NEVER_MOVES_WARNING)
    elif "status" in streams:
        landed = _extend_ground_time(flag_on_grid(streams["status"], "landed", grid_s), upright)
    else:
        landed = _ground_without_detector(upright)
        if command.shaped:
            landed |= _ground_by_shaped_target(upright)
    known = [np.isfinite(columns[f"cmd_a{axis}"] + columns[f"a{axis}"]) for axis in AXES]
    mode = streams.get("mode")
    causes = {
        "upset": upset,
        "forward_flight": flag_on_grid(mode, "forward_flight", grid_s) & ~landed,
        "uncommanded": flag_on_grid(mode, "uncommanded", grid_s) & ~landed,
        "missing": ~np.any(known, axis=0),
        "frozen": frozen,
        "ground": landed & ~frozen,
        "idle": _idle(columns) if command.idle_when_zero else np.zeros_like(upset),
        "spike": np.any([_spikes(columns[f"cmd_a{axis}"], ~upset) for axis in AXES], axis=0),
    }
    causes["stuck"] = np.zeros_like(upset)
    if is_tilt:
        in_flight = _masked(columns, np.any(list(causes.values()), axis=0))
        causes["stuck"] = _stuck(in_flight, are_units_trusted=mapping.autopilot is not None)
        warnings += _cut_warning(STUCK_WARNING, causes["stuck"], grid_s)
    return Usable(causes, warnings)
