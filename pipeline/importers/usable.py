"""Decides which samples are flight that can be used, and why the others are not."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from analysis.signals.segments import MIN_COMMAND_STD_M_S2, latest_values, long_runs, runs, spans_s
from flight.conventions import AXES, GRAVITY_M_S2, PERIOD_S, Flags, Floats, to_samples
from pipeline.importers.mapping import PUSH_M_S2, ImportMapping
from pipeline.importers.poses import LONGEST_FLIP_S, MAX_TILT_RAD
from pipeline.importers.streams import Series

# --------------------------------------------------------------------------------------------------
# Finds where a vehicle follows its commands, and where it ignores them.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# Finds the time in which a vehicle stood on the ground.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# Finds a crash or an upset, and the time until the vehicle flies again.
# --------------------------------------------------------------------------------------------------

# A vehicle that tips over passes through steep tilts. Swapped markers jump past them.
STEEP_RAD, MIN_STEEP_S, APPROACH_S = math.radians(45), 0.05, 0.5
SAME_UPSET_S, MIN_LYING_S, MIN_FLIGHT_S = 1.0, 0.5, 3.0
# No crash tumbles for so long. Angles in a wrong unit do.
TUMBLING_RAD_S, MAX_TUMBLING_SHARE, MAX_TUMBLING_S = math.radians(120), 0.2, 8.0
# A steep tilt is an upset if it is this far beyond every command of the last second.
BEYOND_COMMAND_RAD, COMMAND_MEMORY_S = math.radians(30), 1.0
# Without an attitude, an upset is an acceleration beyond this, and far beyond the flight's own.
VIOLENT_M_S2, VIOLENT_RATIO, CALM_QUANTILE = 2 * GRAVITY_M_S2, 6.0, 0.8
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


def is_thrown(columns: Columns, is_tilt: bool) -> Flags:
    """Return where the vehicle moved far more than any command or its flight explains."""
    size_m_s2 = _size(columns, "a{}")
    if is_tilt:
        recent = pd.Series(_size(columns, "cmd_a{}")).rolling(to_samples(COMMAND_MEMORY_S), 1).max()
        tilt_rad, asked_rad = (np.arctan(np.asarray(a) / GRAVITY_M_S2) for a in (size_m_s2, recent))
        flags = (tilt_rad > STEEP_RAD) & (tilt_rad > asked_rad + BEYOND_COMMAND_RAD)
        flags &= np.isfinite(np.fmax(*(columns[f"cmd_a{axis}"] for axis in AXES)))
    else:
        usual_m_s2 = float(np.quantile(size_m_s2, CALM_QUANTILE))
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


# --------------------------------------------------------------------------------------------------
# The usable
# --------------------------------------------------------------------------------------------------

MIN_IDLE_S = 0.5
SPIKE_RATIO, MIN_USUAL_M_S2, USUAL_QUANTILE = 2.5, 1.0, 0.99
FROZEN_S, SAME_VALUE, ONSET_SAMPLES = 0.2, 1e-12, 5
# A hover's value flickers by this many steps of its resolution. A vehicle answers within this time.
QUIET_STEPS, LONGEST_LAG_S = 2.5, 0.6
# A signal that repeats itself more often than this is coarse, and not frozen.
MAX_REPEATED_SHARE = 0.5
# Of these causes a log names only those that it has.
RARE_CAUSES = ("upset", "forward_flight", "uncommanded", "stuck")
MAX_NAMED_SPANS = 3
UPSET = "The vehicle crashed or was upset"
STUCK = "The vehicle stayed far from the tilt that it was told, as if it were stuck or held"
STANDS_STILL = (
    "The vehicle stands still throughout, whatever it is told: it never took off, or the response "
    "is that of another body."
)


@dataclass(frozen=True)
class Usable:
    """`causes` are in the order in which a sample is booked to them."""

    causes: dict[str, Flags]
    doubts: list[str]

    @property
    def valid(self) -> Flags:
        """The samples that no cause rules out."""
        return np.asarray(~np.any(list(self.causes.values()), axis=0))

    @property
    def _booked(self) -> dict[str, Flags]:
        left, booked = np.ones_like(self.valid), {}
        for cause, flags in self.causes.items():
            booked[cause] = left & flags
            left &= ~flags
        return booked

    @property
    def lost_s(self) -> dict[str, float]:
        """The time that each cause made unusable."""
        return {
            cause: round(PERIOD_S * int(flags.sum()), 6)
            for cause, flags in self._booked.items()
            if flags.any() or cause not in RARE_CAUSES
        }

    @property
    def left_out_s(self) -> dict[str, list[tuple[float, float]]]:
        """When that was."""
        return {cause: spans_s(flags) for cause, flags in self._booked.items() if flags.any()}


def flag_on_grid(series: Series | None, name: str, grid_s: Floats) -> Flags:
    """Return a flag's latest value at each time. Its first value holds before, too."""
    if series is None or name not in series.values:
        return np.zeros(len(grid_s), dtype=bool)
    return latest_values(series.times_s, series.values[name], grid_s) > 0


def _spikes(command: Floats, flown: Flags) -> Flags:
    """Flag the rare command far beyond all others. An autopilot limits it, and a fit would bend."""
    size = np.abs(np.nan_to_num(command))
    usual = np.quantile(size[flown], USUAL_QUANTILE) if flown.any() else 0.0
    return np.asarray((size > SPIKE_RATIO * usual) & (usual > MIN_USUAL_M_S2))


def _idle(columns: Columns) -> Flags:
    commands = [columns[f"cmd_a{axis}"] for axis in AXES]
    idle = np.all([command == 0 for command in commands if np.isfinite(command).any()], axis=0)
    return long_runs(np.broadcast_to(idle, len(commands[0])), MIN_IDLE_S)


def _resolution_m_s2(response: Series) -> float:
    """Return the step in which the file has the tilt or the acceleration."""
    steps = [
        size * np.diff(np.unique(values[np.isfinite(values)]))
        for name, size in PUSH_M_S2.items()
        if (values := response.values.get(name)) is not None
    ]
    return max((float(one.min()) for one in steps if len(one)), default=0.0)


def _frozen(values: Floats, command: Floats, resolution_m_s2: float) -> Flags:
    """Return where a signal repeats one value although the vehicle was moving, or told to.

    A quiet hover repeats its value too, and so does a signal at its limits.
    """
    flags, steps = np.zeros(len(values), dtype=bool), np.abs(np.diff(values))
    if not np.isfinite(steps).any() or np.mean(steps < SAME_VALUE) > MAX_REPEATED_SHARE:
        return flags
    quiet_m_s2 = max(STILL_M_S2, QUIET_STEPS * resolution_m_s2)
    limits = (np.nanmin(values), np.nanmax(values))
    for run in runs(long_runs(steps < SAME_VALUE, FROZEN_S)):
        was_moving = steps[max(0, run.start - ONSET_SAMPLES) : run.start].sum() > quiet_m_s2
        asked = np.nan_to_num(command[run][: -to_samples(LONGEST_LAG_S)])
        was_told = len(asked) > 0 and asked.std() > quiet_m_s2
        if (was_moving or was_told) and not np.isclose(values[run.stop], limits).any():
            flags[run.start + 1 : run.stop + 1] = True
    return flags


def _cut(why: str, flags: Flags, grid_s: Floats) -> list[str]:
    """Return a warning that names the times that are flagged, if there are any."""
    spans = [f"{grid_s[run.start]:.1f} to {grid_s[run.stop - 1]:.1f} s" for run in runs(flags)]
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
    """Judge each sample of a log's columns, given where the vehicle was seen on its side."""
    command, is_tilt = mapping.command, mapping.response.acceleration_source == "tilt"
    upset = until_recovered(overturned | is_thrown(columns, is_tilt), columns)
    doubts = _cut(UPSET, upset, grid_s)
    calm = without_upsets(columns, upset)
    resolution_m_s2 = _resolution_m_s2(streams["response"])
    frozen = np.any(
        [_frozen(calm[f"a{a}"], calm[f"cmd_a{a}"], resolution_m_s2) for a in AXES], axis=0
    )
    if never_moves(calm, holds_its_place(calm)):
        landed = np.ones_like(upset)
        doubts.append(STANDS_STILL)
    elif "status" in streams:
        landed = with_late_contact(flag_on_grid(streams["status"], "landed", grid_s), calm)
    else:
        landed = on_ground_by_data(calm)
        if command.shaped:
            landed |= with_target_at_rest(calm)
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
        in_flight = without_upsets(columns, np.any(list(causes.values()), axis=0))
        causes["stuck"] = stuck(in_flight, are_units_sure=mapping.autopilot is not None)
        doubts += _cut(STUCK, causes["stuck"], grid_s)
    return Usable(causes, doubts)
