"""Whether motion capture and the drone agree on the frame, before and while a task steers by it."""

import cmath
import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from flight.attitude import TiltCommand, TiltLimit, acceleration_of, snapped_deg
from flight.conventions import AXES, GRAVITY_M_S2, PERIOD_S, Complexes, Planar, to_samples
from flight.settings import FlightSettings
from flight.vehicles.parrot.channel import Message
from flight.vehicles.parrot.protocol import AIRBORNE_STATES
from flight.vehicles.vehicle import Pose

# --------------------------------------------------------------------------------------------------
# Holds motion capture against what the drone says of its own altitude and tilt.
#
# The heading is not compared: a compass is no guide indoors.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# Small pulses on each axis, which confirm the frame before a task steers by it.
#
# A pulse tilts one way and then the other, so it leaves the drone a few centimetres away and at
# rest, whatever the frame. Between pulses the drone hovers by its own sensors.
# --------------------------------------------------------------------------------------------------

PULSE_DEG = 8.0
HALF_PULSE_S, REST_S = 0.2, 0.5
MAX_TRIES, MAX_TRAVEL_M = 3, 0.45
# A Bebop 2's, from real logs. The delay takes up what differs from it.
NOMINAL_LAG_S, MAX_DELAY_S = 0.11, 0.4
MIN_SEEN_SHARE, MIN_EXPLAINED_SHARE, MIN_GAIN = 0.7, 0.6, 0.2
MAX_HEADING_ERROR_DEG = 25.0
# How far the motion may differ from what the measured tilt gives.
MAX_MOTION_ERROR_DEG, MOTION_GAINS = 45.0, (0.4, 2.5)


class Tick(NamedTuple):
    """What was commanded, or None for a hover, and the newest pose before that."""

    command_m_s2: Planar | None
    pose: Pose | None
    seen_s: float


class Response(NamedTuple):
    """How the drone answered. Each gain is complex: its angle is how far the answer is turned."""

    tilt_gain: complex
    """From the command to the acceleration that the tracked tilt gives."""
    motion_gain: complex
    """From that acceleration to the tracked position's."""
    lag_s: float
    """The time constant plus the delay."""
    explained_share: float

    @property
    def heading_error_deg(self) -> float:
        """The angle from the tracked x to the nose, counter-clockwise."""
        return math.degrees(cmath.phase(self.tilt_gain))


def _lagged(values: Complexes, delay_samples: int) -> Complexes:
    pole = math.exp(-PERIOD_S / NOMINAL_LAG_S)
    impulse = (1 - pole) * pole ** np.arange(len(values))
    delayed = np.concatenate([np.zeros(delay_samples + 1), impulse])
    return np.convolve(values, delayed)[: len(values)]


def _fit(columns: Sequence[Complexes], target: Complexes) -> tuple[complex, float]:
    """Return the first column's coefficient, and the sum of the squared errors."""
    matrix = np.column_stack(columns)
    coefficients = np.linalg.lstsq(matrix, target, rcond=None)[0]
    return complex(coefficients[0]), float(np.sum(np.abs(target - matrix @ coefficients) ** 2))


def _integral(values: Complexes, times_s: Complexes) -> Complexes:
    steps = np.diff(times_s) * (values[1:] + values[:-1]) / 2
    return np.concatenate([[0], np.cumsum(steps)])


def measure_response(ticks: Sequence[Tick]) -> Response | None:
    """Return the response over consecutive ticks, or None if too few have a pose."""
    seen = [(number, tick.pose) for number, tick in enumerate(ticks) if tick.pose]
    if len(seen) < MIN_SEEN_SHARE * len(ticks):
        return None
    rows, poses = [number for number, _ in seen], [pose for _, pose in seen]
    pushes = np.array([acceleration_of(pose.roll_rad, pose.pitch_rad) for pose in poses])
    commands = np.array([tick.command_m_s2 or 0j for tick in ticks])
    # A hovering drone leans into the wind, and stops doing so while it is steered.
    steered = np.array([tick.command_m_s2 is not None for tick in ticks], dtype=float)
    constant = np.ones(len(rows))
    fits = [
        _fit([_lagged(commands, delay)[rows], _lagged(steered, delay)[rows], constant], pushes)
        for delay in range(to_samples(MAX_DELAY_S) + 1)
    ]
    delay = int(np.argmin([error for _, error in fits]))
    tilt_gain, error = fits[delay]
    spread = float(np.sum(np.abs(pushes - pushes.mean()) ** 2))
    times_s = np.array([ticks[row].seen_s - ticks[rows[0]].seen_s for row in rows])
    in_world = pushes * np.exp(1j * np.array([pose.yaw_rad for pose in poses]))
    way_m = _integral(_integral(in_world, times_s), times_s)
    positions_m = np.array([pose.position_m for pose in poses])
    motion_gain, _ = _fit([way_m, constant, times_s, times_s**2], positions_m)
    explained_share = 1 - error / spread if spread else 0.0
    return Response(tilt_gain, motion_gain, NOMINAL_LAG_S + delay * PERIOD_S, explained_share)


class FrameCheck:
    """Gives a command each tick until it has `confirmed` the frame, or has `trouble`."""

    def __init__(self, settings: FlightSettings) -> None:
        self._nose_deg, self._limit = settings.nose_deg, TiltLimit(settings.max_tilt_deg)
        self._ticks: list[Tick] = []
        self._tries = 0
        self._start_m: Planar | None = None
        self.responses: dict[str, Response] = {}
        self.travel_m = 0.0
        self.trouble: str | None = None

    @property
    def confirmed(self) -> bool:
        """Whether both axes have answered as they should."""
        return len(self.responses) == len(AXES) and not self.trouble

    def step(self, pose: Pose | None, seen_s: float) -> TiltCommand | None:
        """Return this tick's tilt, or None to let the drone hover."""
        if self.confirmed or self.trouble:
            return None
        if pose:
            self._start_m = pose.position_m if self._start_m is None else self._start_m
            self.travel_m = max(self.travel_m, abs(pose.position_m - self._start_m))
        axis = AXES[len(self.responses)]
        command = self._command(axis, len(self._ticks))
        self._ticks.append(Tick(command and self._limit.acceleration(command), pose, seen_s))
        if len(self._ticks) == to_samples(2 * HALF_PULSE_S + REST_S):
            self._judge(axis, measure_response(self._ticks))
            self._ticks.clear()
            # A single pose can be a jump of the tracking, so only a whole pulse's end counts.
            if pose and self._start_m is not None:
                self._check_travel(abs(pose.position_m - self._start_m))
        return command

    def _command(self, axis: str, tick: int) -> TiltCommand | None:
        half = tick // to_samples(HALF_PULSE_S)
        if half > 1:
            return None
        size_m_s2 = (-1) ** half * GRAVITY_M_S2 * math.tan(math.radians(PULSE_DEG))
        return self._limit.command(size_m_s2 if axis == "x" else 1j * size_m_s2)

    def _check_travel(self, travel_m: float) -> None:
        if travel_m > MAX_TRAVEL_M and not self.trouble:
            self.trouble = (
                f"the drone drifted by {travel_m:.2f} m while its frame was checked: it hovers by "
                "a camera, so give it light and a floor with a pattern"
            )

    def _judge(self, axis: str, response: Response | None) -> None:
        self._tries += 1
        if (
            response is None
            or response.explained_share < MIN_EXPLAINED_SHARE
            or abs(response.tilt_gain) < MIN_GAIN
        ):
            if self._tries >= MAX_TRIES:
                self.trouble = (
                    f"motion capture saw no clear answer to {MAX_TRIES} pulses on {axis}: check "
                    "the link, and that the tracked body is this drone"
                )
        elif abs(response.heading_error_deg) > MAX_HEADING_ERROR_DEG:
            self.trouble = self._wrong_heading(axis, response)
        elif not _moves_as_it_tilts(response):
            if self._tries >= MAX_TRIES:
                self.trouble = (
                    f"the tracked position did not follow the tracked tilt on {axis}: check that "
                    "the stream is right-handed and in metres, and its up axis (mocap_up)"
                )
        else:
            self.responses[axis], self._tries = response, 0

    def _wrong_heading(self, axis: str, response: Response) -> str:
        turned = f"a pulse on {axis} was answered {response.heading_error_deg:.0f}° away from it"
        if self.responses:
            return f"{turned}, and one on x rightly: the stream is mirrored; make it right-handed"
        nose_deg = snapped_deg(self._nose_deg + response.heading_error_deg)
        return (
            f"{turned}: the tracked body's nose is elsewhere; set nose_deg: {nose_deg}, or measure "
            "it by `lipflight commission --steps frame`"
        )


def _moves_as_it_tilts(response: Response) -> bool:
    least, most = MOTION_GAINS
    turned_deg = math.degrees(cmath.phase(response.motion_gain))
    return least < abs(response.motion_gain) < most and abs(turned_deg) < MAX_MOTION_ERROR_DEG
