"""Cleans measured poses, checks their up axis, and puts signals on the 50 Hz grid."""

import math
import warnings
from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import Akima1DInterpolator
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.spatial.transform import Rotation

from flight.conventions import GRAVITY_M_S2, PERIOD_S, Flags, Floats, to_samples
from flight.errors import InputError
from pipeline.importers.mapping import ATTITUDE, EULER, POSITION, QUATERNION, ROTATION_VECTOR
from pipeline.importers.streams import Series

# --------------------------------------------------------------------------------------------------
# Puts signals on the log's 50 Hz grid without shifting them in time. Gaps stay NaN.
# --------------------------------------------------------------------------------------------------

# One lost sample is bridged. Anything longer is a gap, unless it is very brief.
GAP_PERIODS, MIN_GAP_S = 2.5, 0.07
# A vehicle goes on with its last command, so a pause in the commands may be longer.
MIN_COMMAND_GAP_S = 0.25
TOLERANCE_S = 2e-6


def longest_step_s(period_s: float) -> float:
    """Return the longest step between measurements that is not a gap."""
    return max(GAP_PERIODS * period_s, MIN_GAP_S)


def _known(times_s: Floats, values: Floats) -> tuple[Floats, Floats, float]:
    finite = np.isfinite(values)
    period_s = float(np.median(np.diff(times_s[finite]))) if finite.sum() > 1 else np.inf
    return times_s[finite], values[finite], period_s


def _covered(times_s: Floats, grid_s: Floats, gap_s: float) -> Flags:
    before = np.searchsorted(times_s, grid_s + TOLERANCE_S) - 1
    on_sample = np.abs(grid_s - times_s[before]) <= TOLERANCE_S
    return np.asarray(
        (before >= 0) & (on_sample | (np.r_[np.diff(times_s), np.inf][before] <= gap_s))
    )


def hold(times_s: Floats, values: Floats, grid_s: Floats) -> Floats:
    """Return a held command's mean over the period that starts at each grid time."""
    times_s, values, period_s = _known(times_s, values)
    if len(values) < 2:
        return np.full(len(grid_s), np.nan)
    edges_s = np.r_[times_s, times_s[-1] + PERIOD_S]
    integral = np.r_[0.0, np.cumsum(values * np.diff(edges_s))]
    start, end = (np.interp(grid_s + shift, edges_s, integral) for shift in (0.0, PERIOD_S))
    first = np.searchsorted(times_s, grid_s + TOLERANCE_S) - 1
    last = np.searchsorted(times_s, grid_s + PERIOD_S - TOLERANCE_S) - 1
    mean = np.where(first == last, values[first], (end - start) / PERIOD_S)
    gap_s = max(GAP_PERIODS * period_s, MIN_COMMAND_GAP_S)
    return np.where(_covered(times_s, grid_s, gap_s), mean, np.nan)


def interpolate(times_s: Floats, values: Floats, grid_s: Floats) -> Floats:
    """Return a measurement at the grid times.

    A faster signal is averaged over each period, against aliasing. A slower one is interpolated
    by cubics, since straight lines would flatten a resonance and understate γ.
    """
    times_s, values, period_s = _known(times_s, values)
    if len(values) < 3:
        return np.full(len(grid_s), np.nan)
    inside_s = np.clip(grid_s, times_s[0], times_s[-1])
    if period_s < 0.6 * PERIOD_S:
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


# --------------------------------------------------------------------------------------------------
# Turns a measured attitude into Euler angles, and drops what motion capture got wrong.
# --------------------------------------------------------------------------------------------------

MAX_TILT_RAD = math.radians(75)
# The distance between rotation matrices that are about 30° apart.
FLIP_DISTANCE, FLIP_RAD = 0.7, math.radians(30)
# An estimator may reset its heading for good. Swapped markers come back, or are half a turn off.
LONGEST_FLIP_S, HALF_TURN_RAD = 5.0, math.radians(150)
MAX_TURN_RAD_S = 4.0
JUMP_M, MAX_ACCELERATION_M_S2 = 0.08, 10.0


def rotations_of(values: dict[str, Floats]) -> tuple[Rotation, Flags]:
    """Return the rotations that are known, and which samples those are."""
    if "qw" in values:
        quaternions = np.column_stack([values[name] for name in QUATERNION])
        known = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.1
        return Rotation.from_quat(quaternions[known]), known
    zero = np.zeros_like(next(iter(values.values())))
    names = ROTATION_VECTOR if "rx" in values else EULER[::-1]
    angles = np.column_stack([values.get(name, zero) for name in names])
    known = np.isfinite(angles.sum(axis=1))
    if "rx" in values:
        return Rotation.from_rotvec(angles[known]), known
    return Rotation.from_euler("ZYX", angles[known]), known


def with_euler_angles(series: Series, nose_deg: float = 0.0) -> Series:
    """Return the series with its attitude, if it has one, as Euler angles of the vehicle's nose."""
    values = series.values
    if values.keys().isdisjoint(QUATERNION + ROTATION_VECTOR) and not nose_deg:
        return series
    rotations, known = rotations_of(values)
    angles = np.full((len(known), 3), np.nan)
    if known.any():
        rotations = rotations * Rotation.from_euler("z", nose_deg, degrees=True)
        with warnings.catch_warnings():
            # A pose that points straight up has no heading, and is dropped as a flip.
            warnings.filterwarnings("ignore", "Gimbal lock")
            angles[known] = rotations.as_euler("ZYX")[:, ::-1]
    others = {name: column for name, column in values.items() if name not in ATTITUDE}
    return replace(series, values=others | dict(zip(EULER, angles.T, strict=True)))


def _lasting_flips(times_s: Floats, rotations: Rotation) -> Flags:
    """Cut the track where it jumps, and flag the pieces that are turned against most of it."""
    steps, elapsed_s = rotations[:-1].inv() * rotations[1:], np.diff(times_s)
    cuts = np.flatnonzero(steps.magnitude() > FLIP_RAD + MAX_TURN_RAD_S * elapsed_s)
    offsets = [Rotation.identity()]
    for cut in cuts:
        offsets.append(offsets[-1] * steps[int(cut)])
    edges = np.r_[0, cuts + 1, len(times_s)]
    lengths, turned = np.diff(edges), Rotation.concatenate(offsets)

    def distance_rad(piece: int) -> Floats:
        return np.asarray((turned * offsets[piece].inv()).magnitude())

    longest = np.argsort(lengths)[-5:].tolist()
    away_rad = distance_rad(max(longest, key=lambda p: lengths[distance_rad(p) < FLIP_RAD].sum()))
    brief = times_s[edges[1:] - 1] - times_s[edges[:-1]] < LONGEST_FLIP_S
    return np.repeat(away_rad > np.where(brief, FLIP_RAD, HALF_TURN_RAD), lengths)


def _flipped(series: Series, usable: Flags) -> Flags:
    rotations, known = rotations_of(
        {n: np.where(usable, v, np.nan) for n, v in series.values.items()}
    )
    if known.sum() < 2:
        raise InputError(
            "The attitude is missing or frozen throughout; check the mapping's fields."
        )
    matrices = rotations.as_matrix()
    wrong = matrices[:, 2, 2] < math.cos(MAX_TILT_RAD)
    if wrong.mean() > 0.5:
        raise InputError(
            "The vehicle is on its side or upside down in most samples; check the up axis, the "
            "angles' unit and the quaternion's order."
        )
    typical = median_filter(matrices, size=(7, 1, 1), mode="mirror")
    wrong |= np.linalg.norm(matrices - typical, axis=(1, 2)) > FLIP_DISTANCE
    if (kept := ~wrong).sum() > 2:
        wrong[kept] = _lasting_flips(series.times_s[known][kept], rotations[kept])
    flipped = np.zeros(len(known), dtype=bool)
    flipped[known] = wrong
    return flipped


def _around_jumps(times_s: Floats, positions_m: Floats) -> tuple[Flags, int]:
    """Return the samples near a jump, enough of them to leave a gap, and the number of jumps."""
    known = np.isfinite(positions_m.sum(axis=1))
    if known.sum() < 3:
        return np.zeros_like(known), 0
    seen_s, steps_m = times_s[known], np.diff(positions_m[known], axis=0)
    elapsed_s = np.diff(seen_s)[:, None]
    usual_m = elapsed_s * median_filter(steps_m / elapsed_s, size=(7, 1), mode="mirror")
    allowed_m = JUMP_M + MAX_ACCELERATION_M_S2 * elapsed_s[:, 0] ** 2
    jumps = np.flatnonzero(np.linalg.norm(steps_m - usual_m, axis=1) > allowed_m)
    reach_s = longest_step_s(float(np.median(elapsed_s))) / 2
    edges = np.zeros(len(times_s) + 1)
    np.add.at(edges, np.searchsorted(times_s, seen_s[jumps] - reach_s), 1)
    np.add.at(edges, np.searchsorted(times_s, seen_s[jumps + 1] + reach_s), -1)
    return np.cumsum(edges)[:-1] > 0, len(jumps)


def clean_pose(series: Series) -> tuple[Series, dict[str, int]]:
    """Return a series of Euler angles and positions with NaN for bad poses, and their counts."""
    values, counts = dict(series.values), {}
    names = [name for name in (*POSITION, *EULER) if name in values]
    bad = np.zeros(len(series.times_s), dtype=bool)
    if "x" in values:
        pose = np.column_stack([values[name] for name in names])
        bad[1:] = np.all(np.diff(pose, axis=0) == 0, axis=1)
        # Vicon sends zeros for a hidden body.
        bad |= ~pose.any(axis=1)
        counts["frozen"] = int(bad.sum())
    if not values.keys().isdisjoint(EULER):
        flipped = _flipped(series, ~bad)
        bad, counts["flipped"] = bad | flipped, int(flipped.sum())
    values |= {name: np.where(bad, np.nan, values[name]) for name in names}
    if "x" in values:
        positions_m = np.column_stack([values[name] for name in POSITION])
        near, counts["jumps"] = _around_jumps(series.times_s, positions_m)
        values |= {name: np.where(near, np.nan, values[name]) for name in POSITION}
    if "yaw" in values:
        finite = np.isfinite(values["yaw"])
        values["yaw"][finite] = np.unwrap(values["yaw"][finite])
    return replace(series, values=values), counts


# --------------------------------------------------------------------------------------------------
# Catches a wrong up axis by physics: a multirotor accelerates the way that it leans.
# --------------------------------------------------------------------------------------------------

# The turn about x that takes each frame to z-up.
TURN_DEG = {"z-up": 0, "y-up": 90, "z-down": 180}
SMOOTHING_S, LONGEST_S = 0.3, 300.0
MIN_ACCELERATION_M_S2, CLEAR_AGREEMENT = 0.1, 0.6
# Another frame wins if its agreement is higher by this.
CLEAR_LEAD = 0.25
MIN_KNOWN_S, DRIFT_WINDOW_S = 3.0, 4.0
RANGE_QUANTILES = (0.05, 0.95)
# A flight is below the floor if its highest and its lowest height are under these.
MAX_BURIED_TOP_M, MAX_BURIED_BOTTOM_M = 0.1, -0.5
# y looks like the height if it stays this far from zero, and z varies this much more.
MIN_HOVER_M, MIN_RANGE_M, MIN_RANGE_RATIO = 0.3, 0.1, 4.0


def _agreement(acceleration: Floats, thrust: Floats) -> float:
    """Return the correlation of the horizontal parts, without drift and outliers."""
    known = np.isfinite(acceleration + thrust).all(axis=1)
    known &= np.linalg.norm(np.nan_to_num(acceleration), axis=1) < GRAVITY_M_S2
    if known.sum() < to_samples(MIN_KNOWN_S):
        return 0.0
    first, second = (
        part - uniform_filter1d(part, to_samples(DRIFT_WINDOW_S), axis=0)
        for part in (acceleration[known, :2], thrust[known, :2])
    )
    if min(first.std(), GRAVITY_M_S2 * second.std()) < MIN_ACCELERATION_M_S2:
        return 0.0
    return float(np.sum(first * second) / np.linalg.norm(first) / np.linalg.norm(second))


def _smooth(values: Floats) -> Floats:
    kernel = np.bartlett(2 * to_samples(SMOOTHING_S) + 1)
    return np.column_stack([np.convolve(v, kernel / kernel.sum(), "valid") for v in values.T])


def check_up_axis(response: Series, frame: str) -> list[str]:
    """Refuse a pose that makes clear sense only in another frame. Return any lesser doubts."""
    values, times_s = response.values, response.times_s
    if "x" not in values or not np.isfinite(values["z"]).any():
        return []
    middle_s = float(np.median(times_s))
    span_s = np.clip(middle_s + np.array([-0.5, 0.5]) * LONGEST_S, times_s[0], times_s[-1])
    grid_s = np.arange(span_s[0], span_s[1], PERIOD_S)

    def on_grid(columns: Floats) -> Floats:
        return _smooth(np.column_stack([interpolate(times_s, c, grid_s) for c in columns.T]))

    positions_m = np.column_stack([values[name] for name in POSITION])
    if values.keys() >= set(EULER) and len(grid_s) > to_samples(DRIFT_WINDOW_S):
        rotations, known = rotations_of(values)
        acceleration = np.diff(on_grid(positions_m), 2, axis=0) / PERIOD_S**2
        scores = {}
        for name, turn_deg in TURN_DEG.items():
            turn = Rotation.from_euler("x", turn_deg - TURN_DEG[frame], degrees=True)
            thrust = np.full((len(known), 3), np.nan)
            thrust[known] = (turn * rotations * turn.inv()).apply([0, 0, 1])
            scores[name] = _agreement(turn.apply(acceleration), on_grid(thrust)[1:-1])
        best = max(scores, key=lambda name: scores[name])
        if scores[best] > CLEAR_AGREEMENT and scores[best] - scores[frame] > CLEAR_LEAD:
            raise InputError(
                f"The up axis is wrong: the vehicle accelerates the way it leans in the frame "
                f"{best}, and not in {frame}; set `frame: {best}` in the mapping, or --frame."
            )
        if scores[frame] > CLEAR_AGREEMENT:
            return []
    low, high = np.nanquantile(positions_m, RANGE_QUANTILES, axis=0)
    if high[2] < MAX_BURIED_TOP_M and low[2] < MAX_BURIED_BOTTOM_M:
        return [f"The vehicle is below the floor in the frame {frame}; check the up axis."]
    y_is_steadier = high[2] - low[2] > MIN_RANGE_M + MIN_RANGE_RATIO * (high[1] - low[1])
    if y_is_steadier and min(abs(low[1]), abs(high[1])) > MIN_HOVER_M:
        return [f"In the frame {frame}, y is steady and the height is not; check the up axis."]
    return []
