"""Holds motion capture against what the drone says of its own altitude and tilt.

The heading is not compared: a compass is no guide indoors.
"""

import math
from collections import deque
from collections.abc import Iterable

from flight.conventions import Planar
from flight.vehicles.parrot.channel import Message
from flight.vehicles.parrot.protocol import AIRBORNE_STATES
from flight.vehicles.vehicle import Pose

# A report agrees if it fits any pose of this long before it came, since its age is not known.
WINDOW_S = 0.6
KEPT_S = 2 * WINDOW_S
ALTITUDE_TOLERANCE_M, ALTITUDE_TOLERANCE_SHARE = 0.3, 0.1
TILT_TOLERANCE_RAD = math.radians(10)
# The drone sends five a second.
REPORTS_IN_A_ROW, MAX_REPORT_AGE_S = 3, 2.0
# A drone that has gone this far sideways at take-off has also risen by this much.
SIDEWAYS_M, LIFTED_M = 0.25, 0.06
# One that says that it hovers has risen by this much.
HOVERING_M = 0.25


def own_tilt_rad(status: Message) -> Planar | None:
    """Return the drone's own pitch − i·roll, which points where its thrust leans."""
    if status.get("roll_rad") is None:
        return None
    return complex(-status["nose_up_rad"], -status["roll_rad"])


def tilt_rad(pose: Pose) -> Planar:
    """Return the same of a tracked body."""
    return complex(pose.pitch_rad, -pose.roll_rad)


def silent_senses(status: Message, now_s: float) -> list[str]:
    """Return which of its altitude and attitude the drone has not reported of late."""
    return [
        one for one in ("altitude", "attitude") if now_s - status[f"{one}_s"] > MAX_REPORT_AGE_S
    ]


class _Witness:
    """Counts how many of the drone's reports of one quantity have disagreed in a row."""

    def __init__(self, since_s: float) -> None:
        self._judged_s = since_s
        self.disagreements = 0

    def judge(self, stamp_s: float, differences: Iterable[float], tolerance: float) -> None:
        """Take a report, if it is new, by its differences from the poses around it."""
        if stamp_s > self._judged_s and (least := min(differences, default=None)) is not None:
            self._judged_s = stamp_s
            self.disagreements = self.disagreements + 1 if least > tolerance else 0


class Agreement:
    """Begins at take-off. `trouble` says why the drone must land."""

    def __init__(self, ground: Pose, status: Message, up_axis: str | None) -> None:
        self._ground, self._up_axis = ground, up_axis or "z"
        # Markers are never quite level with the drone.
        self._mounting_rad = tilt_rad(ground) - (own_tilt_rad(status) or 0j)
        self._poses: deque[tuple[float, Pose]] = deque()
        self._altitude = _Witness(status["altitude_s"])
        self._attitude = _Witness(status["attitude_s"])
        self._risen_m = 0.0
        self.trouble: str | None = None

    @property
    def doubts_height(self) -> bool:
        """Whether the tracked height must not be steered by."""
        return self._altitude.disagreements > 0 or self._risen_m < HOVERING_M

    def compare(self, now_s: float, pose: Pose, status: Message) -> None:
        """Take a pose, and the drone's newest reports."""
        self._poses.append((now_s, pose))
        while self._poses[0][0] < now_s - KEPT_S:
            self._poses.popleft()
        self._risen_m = max(self._risen_m, self._rise_m(pose))
        self.trouble = (
            self.trouble
            or self._check_reports(now_s, status)
            or self._check_take_off(pose, status)
            or self._check_altitude(pose, status)
            or self._check_attitude(status)
        )

    def _rise_m(self, pose: Pose) -> float:
        return pose.height_m - self._ground.height_m

    def _before(self, stamp_s: float) -> Iterable[Pose]:
        return (pose for time_s, pose in self._poses if time_s > stamp_s - WINDOW_S)

    def _check_reports(self, now_s: float, status: Message) -> str | None:
        if senses := silent_senses(status, now_s):
            return f"the drone does not report its {' and '.join(senses)}"
        return None

    def _check_take_off(self, pose: Pose, status: Message) -> str | None:
        sideways_m = abs(pose.position_m - self._ground.position_m)
        slid = sideways_m > SIDEWAYS_M and self._risen_m < LIFTED_M
        if slid or (status["state"] in AIRBORNE_STATES and self._risen_m < HOVERING_M):
            return (
                f"at take-off, motion capture saw the drone rise by {self._risen_m:.2f} m and go "
                f"{sideways_m:.2f} m sideways: {self._advice(pose)}"
            )
        return None

    def _check_altitude(self, pose: Pose, status: Message) -> str | None:
        altitude_m, stamp_s = status["altitude_m"], status["altitude_s"]
        differences_m = (abs(self._rise_m(one) - altitude_m) for one in self._before(stamp_s))
        tolerance_m = ALTITUDE_TOLERANCE_M + ALTITUDE_TOLERANCE_SHARE * abs(altitude_m)
        self._altitude.judge(stamp_s, differences_m, tolerance_m)
        if self._altitude.disagreements < REPORTS_IN_A_ROW:
            return None
        return (
            f"the drone reported an altitude of {altitude_m:.2f} m, and motion capture "
            f"{self._rise_m(pose):.2f} m: {self._advice(pose)}"
        )

    def _check_attitude(self, status: Message) -> str | None:
        own_rad = own_tilt_rad(status)
        assert own_rad is not None
        stamp_s, expected_rad = status["attitude_s"], own_rad + self._mounting_rad
        differences_rad = (abs(tilt_rad(one) - expected_rad) for one in self._before(stamp_s))
        self._attitude.judge(stamp_s, differences_rad, TILT_TOLERANCE_RAD)
        if self._attitude.disagreements < REPORTS_IN_A_ROW:
            return None
        return (
            f"the drone's own tilt and that of motion capture differed by over "
            f"{math.degrees(TILT_TOLERANCE_RAD):.0f}°: check that the markers are fast, and find "
            "the up axis and the nose by `lipflight commission --steps frame`"
        )

    def _advice(self, pose: Pose) -> str:
        moved_m = pose.position_m - self._ground.position_m
        # Read as z-up, a stream's y is our y. Read as y-up, its z is our −y.
        other, along_m = ("y", moved_m.imag) if self._up_axis == "z" else ("z", -moved_m.imag)
        if along_m > max(abs(moved_m.real), 2 * self._risen_m, LIFTED_M):
            return (
                f"the stream's up axis is {other}, and not {self._up_axis}; set mocap_up: {other}"
            )
        return (
            f"check that the up axis is {self._up_axis} (mocap_up), that the stream is in metres, "
            "and that the tracked body is this drone"
        )
