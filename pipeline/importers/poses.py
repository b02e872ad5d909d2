"""Measured poses: conversion to Euler angles, removal of bad samples, and a check of the up axis.

Motion capture can freeze, swap markers (a flip of the attitude), or jump in position. Such samples
become NaN. The thresholds were chosen by judgement.
"""

import math
import warnings
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.spatial.transform import Rotation

from flight.conventions import GRAVITY_M_S2, PERIOD_S, Flags, Floats, to_samples
from flight.errors import InputError
from pipeline.importers.mapping import ATTITUDE, EULER, POSITION, QUATERNION, ROTATION_VECTOR
from pipeline.importers.streams import Series, longest_step_s, resample_measurement

# A vehicle that is tilted further is not in normal flight.
MAX_TILT_RAD = math.radians(75)
# A flip is a sudden rotation by about 30°: as a Frobenius distance of matrices, and as an angle.
FLIP_DISTANCE, FLIP_RAD = 0.7, math.radians(30)
# A longer flip counts only if it is about half a turn. Otherwise it may be an estimator's reset of
# its heading.
LONGEST_FLIP_S, HALF_TURN_RAD = 5.0, math.radians(150)
# The rotation rate that a true motion may have between two samples.
MAX_RATE_RAD_S = 4.0
# A jump is a step in position that is this far from what the local velocity predicts.
JUMP_M = 0.08
# Between distant samples, that limit grows by what this acceleration explains.
MAX_ACCELERATION_M_S2 = 10.0

# The rotation about x that takes each frame to z-up.
ROTATION_TO_Z_UP_DEG = {"z-up": 0, "y-up": 90, "z-down": 180}
# The check of the up axis: the half-width of its smoothing window.
SMOOTHING_S = 0.3
# It uses at most this much of the flight, around the middle.
MAX_CHECKED_S = 300.0
# It needs this RMS acceleration.
MIN_ACCELERATION_M_S2 = 0.1
# A frame is confirmed if acceleration and tilt correlate better than this.
MIN_CORRELATION = 0.6
# Another frame wins if its correlation exceeds the mapped frame's by this.
CORRELATION_MARGIN = 0.25
# It needs this much data, and removes drift by a moving mean of this length.
MIN_KNOWN_S, DRIFT_WINDOW_S = 3.0, 4.0
RANGE_QUANTILES = (0.05, 0.95)
# A flight is below the floor if its highest and its lowest height are under these.
BELOW_FLOOR_TOP_M, BELOW_FLOOR_BOTTOM_M = 0.1, -0.5
# y looks like the height if it stays this far from zero, and z varies this much more.
MIN_HOVER_M, MIN_RANGE_M, MIN_RANGE_RATIO = 0.3, 0.1, 4.0


def _rotations(values: dict[str, Floats]) -> tuple[Rotation, Flags]:
    """Return the rotations of the samples with a valid attitude, and flags of those samples."""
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
    """Return the series with its attitude, if it has one, as ZYX Euler angles.

    `nose_deg` is the angle about z from the tracked body's x axis to the vehicle's nose.
    """
    values = series.values
    if values.keys().isdisjoint(QUATERNION + ROTATION_VECTOR) and not nose_deg:
        return series
    rotations, known = _rotations(values)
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
    """Flag flips that last too long for a median filter to find.

    The attitude is cut into pieces at each sudden rotation. A piece is flagged if it is rotated
    against the orientation that most samples share.
    """
    steps, elapsed_s = rotations[:-1].inv() * rotations[1:], np.diff(times_s)
    cuts = np.flatnonzero(steps.magnitude() > FLIP_RAD + MAX_RATE_RAD_S * elapsed_s)
    offsets = [Rotation.identity()]
    for cut in cuts:
        offsets.append(offsets[-1] * steps[int(cut)])
    edges = np.r_[0, cuts + 1, len(times_s)]
    lengths, piece_offsets = np.diff(edges), Rotation.concatenate(offsets)

    def distance_rad(piece: int) -> Floats:
        return np.asarray((piece_offsets * offsets[piece].inv()).magnitude())

    longest = np.argsort(lengths)[-5:].tolist()
    away_rad = distance_rad(max(longest, key=lambda p: lengths[distance_rad(p) < FLIP_RAD].sum()))
    brief = times_s[edges[1:] - 1] - times_s[edges[:-1]] < LONGEST_FLIP_S
    return np.repeat(away_rad > np.where(brief, FLIP_RAD, HALF_TURN_RAD), lengths)


def _flipped(series: Series, usable: Flags) -> Flags:
    """Flag the samples whose attitude is too steep, or flipped against its neighbours."""
    rotations, known = _rotations(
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
    local_median = median_filter(matrices, size=(7, 1, 1), mode="mirror")
    wrong |= np.linalg.norm(matrices - local_median, axis=(1, 2)) > FLIP_DISTANCE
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
    expected_m = elapsed_s * median_filter(steps_m / elapsed_s, size=(7, 1), mode="mirror")
    allowed_m = JUMP_M + MAX_ACCELERATION_M_S2 * elapsed_s[:, 0] ** 2
    jumps = np.flatnonzero(np.linalg.norm(steps_m - expected_m, axis=1) > allowed_m)
    margin_s = longest_step_s(float(np.median(elapsed_s))) / 2
    edges = np.zeros(len(times_s) + 1)
    np.add.at(edges, np.searchsorted(times_s, seen_s[jumps] - margin_s), 1)
    np.add.at(edges, np.searchsorted(times_s, seen_s[jumps + 1] + margin_s), -1)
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


def _thrust_correlation(acceleration: Floats, thrust: Floats) -> float:
    """Return the correlation of horizontal acceleration and thrust, without drift or outliers."""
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
    """Check the up axis by physics: a multirotor accelerates in the direction of its tilt.

    If that test is not decisive, the range of the heights may still give a warning.

    Returns:
        Warnings for the report.

    Raises:
        InputError: Acceleration and tilt clearly agree only in another frame.
    """
    values, times_s = response.values, response.times_s
    if "x" not in values or not np.isfinite(values["z"]).any():
        return []
    middle_s = float(np.median(times_s))
    span_s = np.clip(middle_s + np.array([-0.5, 0.5]) * MAX_CHECKED_S, times_s[0], times_s[-1])
    grid_s = np.arange(span_s[0], span_s[1], PERIOD_S)

    def on_grid(columns: Floats) -> Floats:
        return _smooth(
            np.column_stack([resample_measurement(times_s, c, grid_s) for c in columns.T])
        )

    positions_m = np.column_stack([values[name] for name in POSITION])
    if values.keys() >= set(EULER) and len(grid_s) > to_samples(DRIFT_WINDOW_S):
        rotations, known = _rotations(values)
        acceleration = np.diff(on_grid(positions_m), 2, axis=0) / PERIOD_S**2
        correlations = {}
        for name, rotation_deg in ROTATION_TO_Z_UP_DEG.items():
            rotation = Rotation.from_euler(
                "x", rotation_deg - ROTATION_TO_Z_UP_DEG[frame], degrees=True
            )
            thrust = np.full((len(known), 3), np.nan)
            thrust[known] = (rotation * rotations * rotation.inv()).apply([0, 0, 1])
            correlations[name] = _thrust_correlation(
                rotation.apply(acceleration), on_grid(thrust)[1:-1]
            )
        best = max(correlations, key=lambda name: correlations[name])
        if (
            correlations[best] > MIN_CORRELATION
            and correlations[best] - correlations[frame] > CORRELATION_MARGIN
        ):
            raise InputError(
                f"The up axis is wrong: the vehicle accelerates the way it leans in the frame "
                f"{best}, and not in {frame}; set `frame: {best}` in the mapping, or --frame."
            )
        if correlations[frame] > MIN_CORRELATION:
            return []
    low, high = np.nanquantile(positions_m, RANGE_QUANTILES, axis=0)
    if high[2] < BELOW_FLOOR_TOP_M and low[2] < BELOW_FLOOR_BOTTOM_M:
        return [f"The vehicle is below the floor in the frame {frame}; check the up axis."]
    y_is_steadier = high[2] - low[2] > MIN_RANGE_M + MIN_RANGE_RATIO * (high[1] - low[1])
    if y_is_steadier and min(abs(low[1]), abs(high[1])) > MIN_HOVER_M:
        return [f"In the frame {frame}, y is steady and the height is not; check the up axis."]
    return []
