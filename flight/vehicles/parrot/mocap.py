"""The newest valid motion-capture pose of each named body, in the z-up world frame."""

import math
import os
import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from flight.settings import FlightSettings
from flight.vehicles.parrot.channel import HelperProcess, Message
from flight.vehicles.vehicle import Pose

# An older pose counts as missing. This is about two ticks, or five frames at 120 Hz.
STALE_S = 0.045
# A frame need not hold every body: VRPN sends each by itself.
REMEMBER_NAMES_S = 0.5
# About 17 s at 120 Hz.
KEPT_POSES = 2000


def pose_of(body: Sequence[float], up_axis: str | None, nose_deg: float = 0.0) -> Pose | None:
    """Convert a streamed (x, y, z, qx, qy, qz, qw) to a pose in the z-up frame.

    `nose_deg` is the angle from the tracked body's x axis to the drone's nose, counter-clockwise.
    Return None if the position is zero or not finite, or the quaternion is far from unit length.
    """
    x, y, z, qx, qy, qz, qw = body
    if (
        not (x or y or z)
        or not math.isfinite(x + y + z)
        or not 0.9 < math.hypot(qx, qy, qz, qw) < 1.1
    ):
        return None
    if up_axis == "y":
        y, z, qy, qz = -z, y, -qz, qy
    # The drone is the tracked body, turned about its own z until x is the nose.
    cn, sn = math.cos(math.radians(nose_deg) / 2), math.sin(math.radians(nose_deg) / 2)
    qx, qy, qz, qw = cn * qx + sn * qy, cn * qy - sn * qx, cn * qz + sn * qw, cn * qw - sn * qz
    sine = 2 * (qw * qy - qz * qx) / math.hypot(qx, qy, qz, qw) ** 2
    return Pose(
        complex(x, y),
        z,
        math.atan2(2 * (qw * qx + qy * qz), qw * qw - qx * qx - qy * qy + qz * qz),
        math.asin(max(-1.0, min(1.0, sine))),
        math.atan2(2 * (qw * qz + qx * qy), qw * qw + qx * qx - qy * qy - qz * qz),
    )


class PoseSample(NamedTuple):
    """A fresh pose, when it arrived, and the numbers that the stream gave for it."""

    stamp_s: float
    pose: Pose
    streamed: list[float]


class MotionCapture:
    """Starts the motion-capture process, and keeps each body's newest fresh pose.

    A system reports a lost body by leaving it out, by zeros, or by repeating its last pose. So a
    pose counts as fresh only if it is valid and differs from the one before.
    """

    def __init__(self, settings: FlightSettings) -> None:
        self._settings = settings
        options = {
            "system": settings.mocap,
            "host": settings.mocap_host,
            "port": settings.mocap_port,
            "bodies": [settings.drone_body, settings.pendulum_body],
            "parent": os.getpid(),
        }
        self.helper = HelperProcess("flight.vehicles.parrot.mocap_process", options)
        self.frames = 0
        self.recent_poses: deque[PoseSample] = deque(maxlen=KEPT_POSES)
        """The drone's latest fresh poses."""
        self._newest: dict[str, PoseSample] = {}
        self._named_s: dict[str, float] = {}
        self.restart_timing()

    @property
    def names(self) -> list[str]:
        """The bodies that were tracked a moment ago."""
        since_s = time.monotonic() - REMEMBER_NAMES_S
        return [name for name, stamp_s in self._named_s.items() if stamp_s > since_s]

    @property
    def failure(self) -> str | None:
        """Why the client has ended, if it has."""
        if not self.helper.channel.closed:
            return None
        return f"the motion-capture client ended ({self.helper.exit_reason()})"

    def poll(self) -> None:
        """Read the frames that have arrived."""
        for frame in self.helper.channel.receive():
            self.frames += 1
            self._named_s |= dict.fromkeys(frame["names"], frame["stamp_s"])
            for name, body in frame["bodies"].items():
                self._update_body(name, body, frame)

    def _update_body(self, name: str, body: list[float], frame: Message) -> None:
        settings, last = self._settings, self._newest.get(name)
        is_drone = name == settings.drone_body
        pose = pose_of(body, settings.mocap_up, settings.nose_deg if is_drone else 0.0)
        if pose is None or (last and pose == last.pose):
            return
        self._newest[name] = PoseSample(frame["stamp_s"], pose, body)
        if is_drone:
            self.recent_poses.append(self._newest[name])
            self._fresh_poses += 1
            if frame["latency_s"] is not None:
                self._latencies += 1
                self._latency_sum_s += frame["latency_s"]

    def seen_s(self, name: str) -> float:
        """Return when a body's newest fresh pose arrived."""
        return self._newest[name].stamp_s if name in self._newest else -math.inf

    def body(self, name: str, now_s: float) -> tuple[Pose | None, float]:
        """Return a body's pose, or None if it is stale, and its age in s including the latency."""
        waited_s = now_s - self.seen_s(name)
        pose = self._newest[name].pose if waited_s <= STALE_S else None
        return pose, waited_s + self._settings.mocap_latency_s

    def restart_timing(self) -> None:
        """Reset the counters behind `timing`."""
        self._timed_since_s = time.monotonic()
        self._fresh_poses = self._latencies = 0
        self._latency_sum_s = 0.0

    def timing(self) -> dict[str, float]:
        """Return the rate of the drone's fresh poses, and their mean latency if it is known."""
        timing = {"mocap_rate_hz": self._fresh_poses / (time.monotonic() - self._timed_since_s)}
        if self._latencies:
            timing["mocap_latency_ms"] = 1e3 * self._latency_sum_s / self._latencies
        return timing

    def close(self) -> None:
        """Stop the client."""
        self.helper.process.kill()
        self.helper.process.wait()
        self.helper.close()
