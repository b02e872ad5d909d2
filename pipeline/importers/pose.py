"""Turns a measured attitude into Euler angles, and drops what motion capture got wrong."""

import math

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

from flight.conventions import Flags, Floats
from flight.errors import InputError
from pipeline.importers.mapping import EULER, POSITION, QUATERNION
from pipeline.importers.streams import Series

MAX_TILT_RAD = math.radians(75)
# The distance between rotation matrices that are about 30° apart.
FLIP_DISTANCE = 0.7


def _rotations(values: dict[str, Floats], count: int) -> tuple[Rotation, Flags]:
    """Return the rotations that are known, and which samples those are."""
    if "qw" in values:
        quaternions = np.column_stack([values[name] for name in QUATERNION])
        known = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.1
        return Rotation.from_quat(quaternions[known]), known
    angles = np.column_stack([values.get(name, np.zeros(count)) for name in EULER[::-1]])
    known = np.isfinite(angles.sum(axis=1))
    return Rotation.from_euler("ZYX", angles[known]), known


def clean_pose(response: Series) -> tuple[Series, list[str]]:
    """Return the series with Euler angles and with NaN for bad poses, and notes on those."""
    values, count = dict(response.values), len(response.times_s)
    dropped: dict[str, Flags] = {}
    pose_names = [name for name in (*POSITION, *EULER, *QUATERNION) if name in values]
    if "x" in values:
        pose = np.column_stack([values[name] for name in pose_names])
        dropped["repeats of the one before"] = np.r_[
            False, np.all(np.diff(pose, axis=0) == 0, axis=1)
        ]
    if not values.keys().isdisjoint(EULER + QUATERNION):
        rotations, known = _rotations(values, count)
        if not known.any():
            raise InputError("No sample has a usable attitude; check the mapping's fields.")
        matrices = rotations.as_matrix()
        overturned = matrices[:, 2, 2] < math.cos(MAX_TILT_RAD)
        if overturned.mean() > 0.5:
            raise InputError(
                "The vehicle is on its side or upside down in most samples; check the mapping's "
                "frame, angle units and quaternion order."
            )
        typical = median_filter(matrices, size=(7, 1, 1), mode="mirror")
        flipped = np.zeros(count, dtype=bool)
        flipped[known] = overturned | (
            np.linalg.norm(matrices - typical, axis=(1, 2)) > FLIP_DISTANCE
        )
        dropped["flipped"] = flipped
        angles = np.full((count, 3), np.nan)
        angles[known] = rotations.as_euler("ZYX", suppress_warnings=True)[:, ::-1]
        from_quaternion = "qw" in values
        values = {name: column for name, column in values.items() if name not in QUATERNION}
        values |= {n: angles[:, i] for i, n in enumerate(EULER) if from_quaternion or n in values}
    bad = np.logical_or.reduce([np.zeros(count, dtype=bool), *dropped.values()])
    for name in values.keys() & {*POSITION, *EULER}:
        values[name] = np.where(bad, np.nan, values[name])
    if "yaw" in values:
        finite = np.isfinite(values["yaw"])
        values["yaw"][finite] = np.unwrap(values["yaw"][finite])
    notes = [
        f"{flags.sum()} of {count} poses were {kind}, and were dropped."
        for kind, flags in dropped.items()
        if flags.any()
    ]
    return Series(response.times_s, values), notes
