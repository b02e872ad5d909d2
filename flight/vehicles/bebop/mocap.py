"""The newest good pose of each named body, in the z-up frame."""

import math
import os
from collections.abc import Sequence

from flight.settings import FlightSettings
from flight.vehicles.bebop.channel import Helper
from flight.vehicles.vehicle import Pose

# Two ticks, or five frames at 120 Hz.
STALE_S = 0.045


def pose_of(body: Sequence[float], up_axis: str | None) -> Pose | None:
    """Return the pose for (x, y, z, qx, qy, qz, qw); None for zeros and other non-poses."""
    x, y, z, qx, qy, qz, qw = body
    if (
        not (x or y or z)
        or not math.isfinite(x + y + z)
        or not 0.9 < math.hypot(qx, qy, qz, qw) < 1.1
    ):
        return None
    if up_axis == "y":
        y, z, qy, qz = -z, y, -qz, qy
    sine = 2 * (qw * qy - qz * qx) / math.hypot(qx, qy, qz, qw) ** 2
    return Pose(
        complex(x, y),
        z,
        math.atan2(2 * (qw * qx + qy * qz), qw * qw - qx * qx - qy * qy + qz * qz),
        math.asin(max(-1.0, min(1.0, sine))),
        math.atan2(2 * (qw * qz + qx * qy), qw * qw + qx * qx - qy * qy - qz * qz),
    )


class MotionCapture:
    """A lost body comes as nothing, as zeros or as its last pose. In each case its pose ages."""

    def __init__(self, settings: FlightSettings) -> None:
        self._settings = settings
        options = {
            "system": settings.mocap,
            "host": settings.mocap_host,
            "port": settings.mocap_port,
            "bodies": [settings.drone_body, settings.pendulum_body],
            "parent": os.getpid(),
        }
        self.helper = Helper("flight.vehicles.bebop.mocap_process", options)
        self._newest: dict[str, tuple[Pose, float]] = {}
        self.frames = 0
        self.names: list[str] = []

    def poll(self) -> None:
        """Take in the frames that have arrived."""
        for frame in self.helper.channel.receive():
            self.frames += 1
            self.names = frame["names"]
            for name, body in frame["bodies"].items():
                pose = pose_of(body, self._settings.mocap_up)
                if pose and (name not in self._newest or pose != self._newest[name][0]):
                    self._newest[name] = pose, frame["stamp_s"]

    def body(self, name: str, now_s: float) -> tuple[Pose | None, float]:
        """Return a body's pose, or None if it is stale, and its age with the latency."""
        pose, stamp_s = self._newest.get(name, (None, -math.inf))
        waited_s = now_s - stamp_s
        return pose if waited_s <= STALE_S else None, waited_s + self._settings.mocap_latency_s

    def close(self) -> None:
        """Stop the client."""
        self.helper.process.kill()
        self.helper.process.wait()
        self.helper.close()
