"""What the emulated motion capture makes of the drone and the pendulum, faults included."""

import math
from collections.abc import Container

import numpy as np

from flight.vehicles.airframe import Airframe
from flight.vehicles.body import POSITION_NOISE_M
from flight.vehicles.vehicle import Pose

BODY_NAMES = ("bebop", "pendulum")
JUMP_M = 0.5
# Where the pendulum waits in someone's hand.
IN_HAND = Pose(3 + 0j, 1.0, 0.0, 0.0, 0.0)


def _body(pose: Pose, up_axis: str) -> list[float]:
    (cr, sr), (cp, sp), (cy, sy) = ((math.cos(a / 2), math.sin(a / 2)) for a in pose[2:])
    qx, qy = sr * cp * cy - cr * sp * sy, cr * sp * cy + sr * cp * sy
    qz, qw = cr * cp * sy - sr * sp * cy, cr * cp * cy + sr * sp * sy
    x, y, z = pose.position_m.real, pose.position_m.imag, pose.height_m
    return [x, z, -y, qx, qz, -qy, qw] if up_axis == "y" else [x, y, z, qx, qy, qz, qw]


class Cameras:
    """Gives each frame's bodies, in the order of `BODY_NAMES`."""

    def __init__(self, up_axis: str, noise: np.random.Generator) -> None:
        self._up_axis, self._noise = up_axis, noise
        self._last_drone: list[float] | None = None

    def see(self, airframe: Airframe, faults: Container[str]) -> list[list[float] | None]:
        """Return (x, y, z, qx, qy, qz, qw) for each body, or None if it is not tracked."""
        pose = airframe.seen_pose(self._noise)
        if "flip" in faults:
            pose = pose._replace(yaw_rad=pose.yaw_rad + math.pi)
        if "jump" in faults:
            pose = pose._replace(position_m=pose.position_m + JUMP_M)
        if "frozen" not in faults:
            self._last_drone = (
                [0.0] * 6 + [1.0] if "zeros" in faults else _body(pose, self._up_axis)
            )
        pendulum = IN_HAND._replace(height_m=self._noise.normal(IN_HAND.height_m, POSITION_NOISE_M))
        position_m = airframe.seen_pendulum_m(self._noise)
        if airframe.pendulum and position_m is not None:
            height_m = math.sqrt(
                airframe.pendulum.length_m**2 - abs(airframe.pendulum.offset_m) ** 2
            )
            pendulum = Pose(position_m, airframe.height_m + height_m, 0.0, 0.0, 0.0)
        return [
            None if "occlusion" in faults else self._last_drone,
            None if "pendulum-occlusion" in faults else _body(pendulum, self._up_axis),
        ]
