"""Small pulses on each axis, which confirm the frame before a task steers by it.

A pulse tilts one way and then the other, so it leaves the drone a few centimetres away and at
rest, whatever the frame. Between pulses the drone hovers by its own sensors.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flight.attitude import TiltCommand, TiltLimit, acceleration_of, snapped_deg
from flight.conventions import AXES, GRAVITY_M_S2, PERIOD_S, Complexes, Planar, to_samples
from flight.settings import FlightSettings
from flight.vehicles.vehicle import Pose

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
