"""Turns a measured attitude into Euler angles, and drops what motion capture got wrong."""

import math
import warnings
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

from flight.conventions import Flags, Floats
from flight.errors import InputError
from pipeline.importers.cleaning.resample import longest_step_s
from pipeline.importers.mapping import ATTITUDE, EULER, POSITION, QUATERNION, ROTATION_VECTOR
from pipeline.importers.streams import Series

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
