"""Two in-flight checks that motion capture is aligned with the drone.

A wrong up axis or nose direction cannot be seen while the drone stands still, and would make the
controller steer the wrong way. `TelemetryCrossCheck` compares motion capture with the drone's own
sensors throughout the flight. `FrameCheck` tilts the drone briefly on each axis before the task.
"""

import cmath
import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from flight.attitude import TiltCommand, TiltLimit, acceleration_of, snap_to_right_angle_deg
from flight.conventions import AXES, GRAVITY_M_S2, PERIOD_S, Complexes, Planar, to_samples
from flight.settings import FlightSettings
from flight.vehicles.parrot.channel import Message
from flight.vehicles.parrot.protocol import AIRBORNE_STATES
from flight.vehicles.vehicle import Pose

# --------------------------------------------------------------------------------------------------
# Cross-check against telemetry
# --------------------------------------------------------------------------------------------------

# A report's age is unknown, so it agrees if it matches any pose from up to this long before it.
MATCH_WINDOW_S = 0.6
HISTORY_S = 2 * MATCH_WINDOW_S
# Chosen by judgement. Tests check them on the motion of real Bebops, but with simulated reports.
ALTITUDE_TOLERANCE_M, ALTITUDE_TOLERANCE_SHARE = 0.3, 0.1
TILT_TOLERANCE_RAD = math.radians(10)
# The drone sends five reports a second.
MISMATCHES_IN_A_ROW, MAX_REPORT_AGE_S = 3, 2.0
# At take-off, a drone that has moved this far sideways must also have risen by this much.
SIDEWAYS_M, LIFTED_M = 0.25, 0.06
# A drone that reports hovering must have risen by this much.
HOVERING_M = 0.25


def onboard_tilt_rad(status: Message) -> Planar | None:
    """Return the tilt that the drone reports, as pitch − i·roll. It points where thrust leans."""
    if status.get("roll_rad") is None:
        return None
    return complex(-status["nose_up_rad"], -status["roll_rad"])


def tracked_tilt_rad(pose: Pose) -> Planar:
    """Return the tilt that motion capture measures, as pitch − i·roll."""
    return complex(pose.pitch_rad, -pose.roll_rad)


def stale_telemetry(status: Message, now_s: float) -> list[str]:
    """Return which of "altitude" and "attitude" the drone has not reported recently."""
    return [
        one for one in ("altitude", "attitude") if now_s - status[f"{one}_s"] > MAX_REPORT_AGE_S
    ]


class _MismatchCounter:
    """Counts the drone's consecutive reports of one quantity that disagree with motion capture."""

    def __init__(self, since_s: float) -> None:
        self._last_stamp_s = since_s
        self.count = 0

    def update(self, stamp_s: float, differences: Iterable[float], tolerance: float) -> None:
        """Count a new report as a mismatch if even its least difference exceeds the tolerance."""
        if stamp_s > self._last_stamp_s and (least := min(differences, default=None)) is not None:
            self._last_stamp_s = stamp_s
            self.count = self.count + 1 if least > tolerance else 0


class TelemetryCrossCheck:
    """Compares motion capture with the altitude and the tilt that the drone reports.

    Create it at take-off. Once `trouble` is set, the drone must land. Headings are not compared,
    since a compass is unreliable indoors.
    """

    def __init__(self, ground: Pose, status: Message, up_axis: str | None) -> None:
        self._ground, self._up_axis = ground, up_axis or "z"
        # Markers are never quite level with the drone.
        self._mounting_rad = tracked_tilt_rad(ground) - (onboard_tilt_rad(status) or 0j)
        self._poses: deque[tuple[float, Pose]] = deque()
        self._altitude = _MismatchCounter(status["altitude_s"])
        self._attitude = _MismatchCounter(status["attitude_s"])
        self._risen_m = 0.0
        self.trouble: str | None = None

    @property
    def height_unconfirmed(self) -> bool:
        """Whether the tracked height is in question, so that the height hold must not use it."""
        return self._altitude.count > 0 or self._risen_m < HOVERING_M

    def compare(self, now_s: float, pose: Pose, status: Message) -> None:
        """Add a pose, and check the drone's newest reports against the recent poses."""
        self._poses.append((now_s, pose))
        while self._poses[0][0] < now_s - HISTORY_S:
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

    def _poses_around(self, stamp_s: float) -> Iterable[Pose]:
        return (pose for time_s, pose in self._poses if time_s > stamp_s - MATCH_WINDOW_S)

    def _check_reports(self, now_s: float, status: Message) -> str | None:
        if stale := stale_telemetry(status, now_s):
            return f"the drone does not report its {' and '.join(stale)}"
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
        differences_m = (abs(self._rise_m(one) - altitude_m) for one in self._poses_around(stamp_s))
        tolerance_m = ALTITUDE_TOLERANCE_M + ALTITUDE_TOLERANCE_SHARE * abs(altitude_m)
        self._altitude.update(stamp_s, differences_m, tolerance_m)
        if self._altitude.count < MISMATCHES_IN_A_ROW:
            return None
        return (
            f"the drone reported an altitude of {altitude_m:.2f} m, and motion capture "
            f"{self._rise_m(pose):.2f} m: {self._advice(pose)}"
        )

    def _check_attitude(self, status: Message) -> str | None:
        onboard_rad = onboard_tilt_rad(status)
        assert onboard_rad is not None
        stamp_s, expected_rad = status["attitude_s"], onboard_rad + self._mounting_rad
        differences_rad = (
            abs(tracked_tilt_rad(one) - expected_rad) for one in self._poses_around(stamp_s)
        )
        self._attitude.update(stamp_s, differences_rad, TILT_TOLERANCE_RAD)
        if self._attitude.count < MISMATCHES_IN_A_ROW:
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
# Pulse test
# --------------------------------------------------------------------------------------------------

PULSE_DEG = 8.0
HALF_PULSE_S, REST_S = 0.2, 0.5
MAX_TRIES, MAX_TRAVEL_M = 3, 0.45
# A Bebop 2's time constant, from real logs. The fitted delay absorbs any difference from it.
NOMINAL_LAG_S, MAX_DELAY_S = 0.11, 0.4
# The limits below were chosen by judgement, and tried on simulated Bebops. On three logs of real
# ones, which flew square waves, the fit finds the nose within 3°.
MIN_SEEN_SHARE, MIN_R_SQUARED, MIN_GAIN = 0.7, 0.6, 0.2
MAX_HEADING_ERROR_DEG = 25.0
# The allowed angle and size of `PulseResponse.motion_gain`, which is ideally 1.
MAX_MOTION_ERROR_DEG, MOTION_GAIN_RANGE = 45.0, (0.4, 2.5)


class Tick(NamedTuple):
    """One tick's command (None for a hover), the newest pose before it, and that pose's time."""

    command_m_s2: Planar | None
    pose: Pose | None
    seen_s: float


class PulseResponse(NamedTuple):
    """The drone's fitted response. Each gain is complex, and its angle is a rotation about z."""

    tilt_gain: complex
    """From the command to the acceleration that the tracked tilt gives."""
    motion_gain: complex
    """From that acceleration to the tracked position's."""
    lag_s: float
    """The time constant plus the delay."""
    r_squared: float
    """The share of the acceleration's variance that the first fit explains."""

    @property
    def heading_error_deg(self) -> float:
        """The angle from the tracked x to the nose, counter-clockwise."""
        return math.degrees(cmath.phase(self.tilt_gain))


def _nominal_response(values: Complexes, delay_samples: int) -> Complexes:
    """Return the values after the nominal first-order lag and a delay."""
    pole = math.exp(-PERIOD_S / NOMINAL_LAG_S)
    impulse = (1 - pole) * pole ** np.arange(len(values))
    delayed = np.concatenate([np.zeros(delay_samples + 1), impulse])
    return np.convolve(values, delayed)[: len(values)]


def _least_squares(columns: Sequence[Complexes], target: Complexes) -> tuple[complex, float]:
    """Fit the columns to the target. Return the first one's coefficient, and the squared error."""
    matrix = np.column_stack(columns)
    coefficients = np.linalg.lstsq(matrix, target, rcond=None)[0]
    return complex(coefficients[0]), float(np.sum(np.abs(target - matrix @ coefficients) ** 2))


def _integral(values: Complexes, times_s: Complexes) -> Complexes:
    """Return the cumulative integral, by the trapezoidal rule."""
    steps = np.diff(times_s) * (values[1:] + values[:-1]) / 2
    return np.concatenate([[0], np.cumsum(steps)])


def measure_response(ticks: Sequence[Tick]) -> PulseResponse | None:
    """Fit the response over consecutive ticks, or return None if too few have a pose.

    Both fits are linear least squares on complex signals, x + i·y. The first, repeated for each
    delay, fits the acceleration that the tracked tilt gives to the lagged command. The second fits
    the tracked position to the double integral of that acceleration, plus a quadratic in time for
    the initial state and steady wind.
    """
    seen = [(number, tick.pose) for number, tick in enumerate(ticks) if tick.pose]
    if len(seen) < MIN_SEEN_SHARE * len(ticks):
        return None
    rows, poses = [number for number, _ in seen], [pose for _, pose in seen]
    accelerations = np.array([acceleration_of(pose.roll_rad, pose.pitch_rad) for pose in poses])
    commands = np.array([tick.command_m_s2 or 0j for tick in ticks])
    # A hovering drone leans into the wind, but a steered one does not. This regressor absorbs that.
    steered = np.array([tick.command_m_s2 is not None for tick in ticks], dtype=float)
    constant = np.ones(len(rows))
    fits = [
        _least_squares(
            [
                _nominal_response(commands, delay)[rows],
                _nominal_response(steered, delay)[rows],
                constant,
            ],
            accelerations,
        )
        for delay in range(to_samples(MAX_DELAY_S) + 1)
    ]
    delay = int(np.argmin([error for _, error in fits]))
    tilt_gain, error = fits[delay]
    total_squares = float(np.sum(np.abs(accelerations - accelerations.mean()) ** 2))
    times_s = np.array([ticks[row].seen_s - ticks[rows[0]].seen_s for row in rows])
    in_world = accelerations * np.exp(1j * np.array([pose.yaw_rad for pose in poses]))
    displacement_m = _integral(_integral(in_world, times_s), times_s)
    positions_m = np.array([pose.position_m for pose in poses])
    motion_gain, _ = _least_squares([displacement_m, constant, times_s, times_s**2], positions_m)
    r_squared = 1 - error / total_squares if total_squares else 0.0
    return PulseResponse(tilt_gain, motion_gain, NOMINAL_LAG_S + delay * PERIOD_S, r_squared)


class FrameCheck:
    """The pulse test. Call `step` each tick, until it is `confirmed` or has `trouble`.

    A pulse tilts the drone one way and then the other. That leaves it at rest a few centimetres
    away, even if the frame is wrong. Between pulses, the drone hovers by its own sensors.
    """

    def __init__(self, settings: FlightSettings) -> None:
        self._nose_deg, self._limit = settings.nose_deg, TiltLimit(settings.max_tilt_deg)
        self._ticks: list[Tick] = []
        self._tries = 0
        self._start_m: Planar | None = None
        self.responses: dict[str, PulseResponse] = {}
        self.travel_m = 0.0
        """The furthest that the drone has been from where the pulses began."""
        self.trouble: str | None = None

    @property
    def confirmed(self) -> bool:
        """Whether both axes have responded in the commanded direction."""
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
            self._evaluate_pulse(axis, measure_response(self._ticks))
            self._ticks.clear()
            # Tracking can jump for a single pose, so travel is checked only as a pulse ends.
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

    def _evaluate_pulse(self, axis: str, response: PulseResponse | None) -> None:
        """Accept the axis, leave it for another try, or set `trouble`."""
        self._tries += 1
        if (
            response is None
            or response.r_squared < MIN_R_SQUARED
            or abs(response.tilt_gain) < MIN_GAIN
        ):
            if self._tries >= MAX_TRIES:
                self.trouble = (
                    f"motion capture saw no clear answer to {MAX_TRIES} pulses on {axis}: check "
                    "the link, and that the tracked body is this drone"
                )
        elif abs(response.heading_error_deg) > MAX_HEADING_ERROR_DEG:
            self.trouble = self._wrong_heading(axis, response)
        elif not _position_follows_tilt(response):
            if self._tries >= MAX_TRIES:
                self.trouble = (
                    f"the tracked position did not follow the tracked tilt on {axis}: check that "
                    "the stream is right-handed and in metres, and its up axis (mocap_up)"
                )
        else:
            self.responses[axis], self._tries = response, 0

    def _wrong_heading(self, axis: str, response: PulseResponse) -> str:
        turned = f"a pulse on {axis} was answered {response.heading_error_deg:.0f}° away from it"
        if self.responses:
            return f"{turned}, and one on x rightly: the stream is mirrored; make it right-handed"
        nose_deg = snap_to_right_angle_deg(self._nose_deg + response.heading_error_deg)
        return (
            f"{turned}: the tracked body's nose is elsewhere; set nose_deg: {nose_deg}, or measure "
            "it by `lipflight commission --steps frame`"
        )


def _position_follows_tilt(response: PulseResponse) -> bool:
    least, most = MOTION_GAIN_RANGE
    turned_deg = math.degrees(cmath.phase(response.motion_gain))
    return least < abs(response.motion_gain) < most and abs(turned_deg) < MAX_MOTION_ERROR_DEG
