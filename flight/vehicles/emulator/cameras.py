"""What the emulated motion capture makes of the drone and the pendulum, faults included."""

import math
from collections.abc import Container

import numpy as np

from flight.vehicles.airframe import Airframe
from flight.vehicles.body import POSITION_NOISE_M
from flight.vehicles.emulator.settings import EmulatorSettings
from flight.vehicles.vehicle import Pose

OTHER_BODY_NAMES = ("pendulum", "wand")
JUMP_M = 0.5
HEIGHT_DRIFT_M_S, TILT_DRIFT_RAD_S = -0.5, math.radians(10)
# Where the pendulum waits in someone's hand.
IN_HAND = Pose(3 + 0j, 1.0, 0.0, 0.0, 0.0)
# A body that has nothing to do with the flight.
WAND = Pose(-3 + 1j, 0.8, 0.0, 0.0, 0.0)

Bodies = list[list[float] | None]


def _body(pose: Pose, up_axis: str, nose_rad: float = 0.0) -> list[float]:
    (cr, sr), (cp, sp), (cy, sy) = ((math.cos(a / 2), math.sin(a / 2)) for a in pose[2:])
    qx, qy = sr * cp * cy - cr * sp * sy, cr * sp * cy + sr * cp * sy
    qz, qw = cr * cp * sy - sr * sp * cy, cr * cp * cy + sr * sp * sy
    # The tracked body is the drone, turned back about its own z.
    cn, sn = math.cos(nose_rad / 2), math.sin(nose_rad / 2)
    qx, qy, qz, qw = cn * qx - sn * qy, cn * qy + sn * qx, cn * qz - sn * qw, cn * qw + sn * qz
    x, y, z = pose.position_m.real, pose.position_m.imag, pose.height_m
    return [x, z, -y, qx, qz, -qy, qw] if up_axis == "y" else [x, y, z, qx, qy, qz, qw]


class Cameras:
    """Gives each frame's bodies: the drone, and then those of `OTHER_BODY_NAMES`."""

    def __init__(self, settings: EmulatorSettings, noise: np.random.Generator) -> None:
        self._up_axis, self._nose_rad = settings.mocap_up, math.radians(settings.body_nose_deg)
        self._frame_s, self._noise = 1 / settings.stream_hz, noise
        self._last_drone: list[float] | None = None
        self._drifted_s = 0.0

    def see(self, airframe: Airframe, faults: Container[str]) -> Bodies:
        """Return (x, y, z, qx, qy, qz, qw) for each body, or None if it is not tracked."""
        pose = self._drifted(airframe.seen_pose(self._noise), faults)
        if "flip" in faults:
            pose = pose._replace(yaw_rad=pose.yaw_rad + math.pi)
        if "jump" in faults:
            pose = pose._replace(position_m=pose.position_m + JUMP_M)
        if "frozen" not in faults:
            self._last_drone = (
                [0.0] * 6 + [1.0]
                if "zeros" in faults
                else _body(pose, self._up_axis, self._nose_rad)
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
            _body(WAND, self._up_axis),
        ]

    def _drifted(self, pose: Pose, faults: Container[str]) -> Pose:
        drifts = "height-drift" in faults or "tilt-drift" in faults
        self._drifted_s = self._drifted_s + self._frame_s if drifts else 0.0
        if "height-drift" in faults:
            pose = pose._replace(height_m=pose.height_m + HEIGHT_DRIFT_M_S * self._drifted_s)
        if "tilt-drift" in faults:
            pose = pose._replace(roll_rad=pose.roll_rad + TILT_DRIFT_RAD_S * self._drifted_s)
        return pose
