"""Converts the arguments, time stamps and frames of a lab's own loop to the controller's.

In flight, a bad number must not raise an exception. It becomes NaN, which the controller counts as
missing. The thresholds in this module were chosen by judgement, for loops of 20 to 500 Hz.
"""

import cmath
import copy
import math
from collections import Counter
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from flight.attitude import acceleration_of, tilt_for
from flight.conventions import PERIOD_S, RATE_HZ, UNKNOWN, Floats, Planar, pair_of
from flight.errors import InputError
from flight.estimator import StateEstimator
from flight.vehicles.vehicle import Observation, Pose

# --------------------------------------------------------------------------------------------------
# Arguments
# --------------------------------------------------------------------------------------------------


def _number_of(value: Any, name: str) -> float:
    """Return a finite float, or NaN. Raises `InputError` unless it is a number or None."""
    try:
        number = math.nan if value is None else float(value)
    except OverflowError:
        return math.nan
    except (TypeError, ValueError):
        raise InputError(f"{name} takes numbers, and not a {type(value).__name__}.") from None
    return number if math.isfinite(number) else math.nan


def _numbers_of(value: Any, name: str, sizes: tuple[int, ...]) -> list[float]:
    """Return finite floats or NaNs. None, or a lone NaN, stands for the first of `sizes` NaNs.

    Raises:
        InputError: It is not a sequence of numbers, of one of these sizes.
    """
    try:
        items = value.ravel().tolist() if isinstance(value, np.ndarray) else value
        if len(items) in sizes:
            return [_number_of(item, name) for item in items]
    except TypeError:
        if value is None or (isinstance(value, Real) and math.isnan(_number_of(value, name))):
            return [math.nan] * sizes[0]
    raise InputError(
        f"{name} takes {' or '.join(map(str, sizes))} numbers; give a tuple, a list or an array."
    )


class ArgumentReader:
    """Converts a loop's arguments to floats.

    It is strict at first, so that a programming mistake shows in the first call, on the ground.

    Attributes:
        is_strict: Whether a wrong type or size raises `InputError`, or is read as NaN.
    """

    def __init__(self) -> None:
        self.is_strict = True

    def number(self, value: Any, name: str) -> float:
        """Return a finite float, or NaN."""
        return math.nan if value is None else self._numbers((value,), name, (1,))[0]

    def pair(self, value: Any, name: str) -> Planar:
        """Return (x, y) as x + iy."""
        return UNKNOWN if value is None else complex(*self._numbers(value, name, (2,)))

    def point(self, value: Any, name: str) -> list[float]:
        """Return (x, y) or (x, y, z) as three floats."""
        if value is None:
            return [math.nan] * 3
        return [*self._numbers(value, name, (2, 3)), math.nan][:3]

    def _numbers(self, value: Any, name: str, sizes: tuple[int, ...]) -> list[float]:
        try:
            return _numbers_of(value, name, sizes)
        except InputError:
            if self.is_strict:
                raise
            return [math.nan] * sizes[0]


def within(vector: Planar, limit: float) -> Planar:
    """Return the vector, or `UNKNOWN` if a part of it is NaN or beyond the limit."""
    return vector if abs(vector.real) <= limit and abs(vector.imag) <= limit else UNKNOWN


# --------------------------------------------------------------------------------------------------
# Time stamps
# --------------------------------------------------------------------------------------------------

# A longer time between calls is a pause. This also bounds the samples that one call catches up on.
PAUSE_S = 0.21
# A pause over LONGEST_PAUSE_S is more likely a reset of the clock, and counts as SHORT_PAUSE_S.
LONGEST_PAUSE_S, SHORT_PAUSE_S = 60.0, 1.0
# A stamp within this of a sample's time is snapped to it. A double holds Unix time only to 0.24 µs.
SNAP_S = 2e-6
AVERAGED_INTERVALS = 50


class LoopClock:
    """Turns a loop's time stamps into a time that starts at zero and never goes back.

    Call `tick` with each stamp. If a stamp is unusable, the mean interval is taken to have passed.

    Attributes:
        now_s: The time since the first call.
        interval_s: The recent mean time from one stamp to the next.
        passed_s: The time from the call before to the last one. A pause counts as one call.
        paused: Whether the last call ended a pause.
        repeated: Whether the last call had the stamp of the one before.
        counts: How often each fault has occurred.
    """

    def __init__(self) -> None:
        self.now_s = self.passed_s = 0.0
        self.interval_s = PERIOD_S
        self.paused = self.repeated = False
        self.counts: Counter[str] = Counter()
        self._started = False
        self._stamp_s = self._origin_s = self._former_origin_s = math.nan
        # The mean time between calls. It is below `interval_s` if calls share a coarse stamp.
        self._call_s = PERIOD_S
        self._faults_in_a_row = self._repeats_in_a_row = 0
        self._intervals, self._sum_s, self._sum_of_squares_s2 = 0, 0.0, 0.0

    @property
    def lost(self) -> bool:
        """Whether the stamps have been unusable for a while: stuck, not finite, or far apart."""
        return self._faults_in_a_row * self._call_s > PAUSE_S

    @property
    def timing(self) -> dict[str, float]:
        """The stamps' mean rate and their intervals' standard deviation, without the faults."""
        if not self._intervals:
            return {}
        mean_s = self._sum_s / self._intervals
        variance_s2 = max(0.0, self._sum_of_squares_s2 / self._intervals - mean_s * mean_s)
        return {"rate_hz": 1 / mean_s, "jitter_ms": 1e3 * math.sqrt(variance_s2)}

    def tick(self, stamp_s: float) -> None:
        """Advance to a stamp, which is finite or NaN."""
        before_s, self.paused, self.repeated = self.now_s, False, stamp_s == self._stamp_s
        if not self._started:
            self._started, self._origin_s = True, stamp_s
            fault = "bad_stamps" if math.isnan(stamp_s) else None
        elif self.repeated:
            self._repeats_in_a_row += 1
            fault = "repeated_stamps"
        elif math.isnan(stamp_s):
            self.now_s += self._call_s
            fault = "bad_stamps"
        else:
            fault = self._follow(stamp_s)
        nearest_s = round(self.now_s * RATE_HZ) / RATE_HZ
        if abs(self.now_s - nearest_s) < SNAP_S:
            self.now_s = nearest_s
        self.passed_s = self.now_s - before_s
        if fault:
            self.counts[fault] += 1
            self._faults_in_a_row += 1
            if self.paused or self.lost:
                self.passed_s = self._call_s
        elif self.passed_s > SNAP_S:
            self._measure(self.passed_s, has_two_stamps=not math.isnan(self._stamp_s))
        self._stamp_s = stamp_s

    def _follow(self, stamp_s: float) -> str | None:
        """Move on to a new, finite stamp. Return its fault, if it has one."""
        # If the last stamp was a single outlier, return to the origin from before it.
        if 0 < stamp_s - self._former_origin_s - self.now_s <= PAUSE_S:
            self._origin_s, self._stamp_s = self._former_origin_s, math.nan
        self._former_origin_s = math.nan
        elapsed_s, fault = stamp_s - self._origin_s - self.now_s, None
        if elapsed_s > PAUSE_S:
            self.paused, fault = True, "pauses"
        if 0 < elapsed_s <= LONGEST_PAUSE_S:
            self.now_s += elapsed_s
            return fault
        if self.paused:
            self.now_s += SHORT_PAUSE_S
        elif stamp_s < self._stamp_s or elapsed_s < -PAUSE_S:
            self.now_s += self.interval_s
            self._former_origin_s, fault = self._origin_s, "clock_steps"
        elif math.isnan(elapsed_s):
            self.now_s += self.interval_s
        self._origin_s = stamp_s - self.now_s
        return fault

    def _measure(self, interval_s: float, has_two_stamps: bool) -> None:
        if has_two_stamps:
            self._intervals += 1
            self._sum_s += interval_s
            self._sum_of_squares_s2 += interval_s * interval_s
            averaged = min(self._intervals, AVERAGED_INTERVALS)
            self.interval_s += (interval_s - self.interval_s) / averaged
            self._call_s = self.interval_s / (1 + self._repeats_in_a_row)
        self._faults_in_a_row = self._repeats_in_a_row = 0


# --------------------------------------------------------------------------------------------------
# Frames and poses
# --------------------------------------------------------------------------------------------------

# A quaternion whose norm is further from 1 is rejected. Trackers send zeros for a lost body.
QUATERNION_NORM_TOLERANCE = 0.1
# Beyond this tilt, no thrust holds the height.
MAX_TILT_RAD = math.radians(80)
# The estimator's gains are for poses that come about a period apart.
SHORTEST_UPDATE_S = 0.75 * PERIOD_S
# An estimator that has accepted no pose for this long starts afresh.
RESTART_S = 0.5
# No local frame is this large.
MAX_POSITION_M = 1e8


class Frames:
    """Your conventions, and the conversions that follow from them.

    An attitude turns the body into the world. It is a quaternion, or three ZYX Euler angles
    (roll, pitch, yaw) in rad. Attitudes, angles and world vectors are in your conventions. What
    goes to or comes from a `Controller` is always (forward, left). A bad number gives NaN, which a
    `Controller` counts as missing.

    Args:
        axes: "z-up" for a world such as ENU with a body that is forward, left, up, as in ROS.
            "z-down" for NED with forward, right, down, as in PX4 and ArduPilot.
        quaternion: The order of its parts: "xyzw" in ROS and scipy, "wxyz" in PX4 and MAVLink.

    Raises:
        InputError: A convention is unknown, or an argument has the wrong number of parts.

    Examples:
        >>> frames = Frames("z-down", quaternion="wxyz")
        >>> np.degrees(frames.tilt_rad((1.0, 0.0))).round(1).tolist()  # forward is nose down
        [-0.0, -5.8]
        >>> attitude = frames.quaternion((1.0, 0.5), yaw_rad=2.0)
        >>> frames.acceleration_m_s2(attitude).round(6).tolist(), round(frames.yaw_rad(attitude), 6)
        ([1.0, 0.5], 2.0)
    """

    def __init__(
        self, axes: Literal["z-up", "z-down"], *, quaternion: Literal["xyzw", "wxyz"]
    ) -> None:
        if axes not in ("z-up", "z-down"):
            raise InputError(f"axes cannot be {axes!r}; give 'z-up' (ENU) or 'z-down' (NED).")
        if quaternion not in ("xyzw", "wxyz"):
            raise InputError(f"quaternion cannot be {quaternion!r}; give 'xyzw' or 'wxyz'.")
        # z-down is z-up rotated by 180° about x, which negates y, z, pitch and yaw.
        self._sign = 1.0 if axes == "z-up" else -1.0
        self._order = quaternion

    def acceleration_m_s2(self, attitude: ArrayLike | None) -> Floats:
        """Return the (forward, left) acceleration that thrust gives at a constant height.

        It leaves out drag and wind, so the law cannot make up for those. `PoseFilter` sees them.
        """
        roll_rad, pitch_rad, _ = self._z_up_angles(attitude)
        return pair_of(acceleration_of(roll_rad, pitch_rad))

    def yaw_rad(self, attitude: ArrayLike | None) -> float:
        """Return the heading of an attitude."""
        return self._sign * self._z_up_angles(attitude)[2]

    def to_heading(self, world: ArrayLike, yaw_rad: float) -> Floats:
        """Return the (forward, left) parts of a world vector (x, y) or (x, y, z)."""
        return pair_of(self._z_up_vector(world, "world")[0] * self._heading(yaw_rad).conjugate())

    def to_world(self, command_m_s2: ArrayLike, yaw_rad: float) -> Floats:
        """Return a (forward, left) command as the world's (x, y)."""
        world = self._command(command_m_s2) * self._heading(yaw_rad)
        return np.array((world.real, self._sign * world.imag))

    def tilt_rad(self, command_m_s2: ArrayLike) -> Floats:
        """Return the (roll, pitch) at which thrust gives a (forward, left) command."""
        roll_rad, pitch_rad = tilt_for(self._command(command_m_s2))
        return np.array((roll_rad, self._sign * pitch_rad))

    def quaternion(self, command_m_s2: ArrayLike, yaw_rad: float) -> Floats:
        """Return the attitude of that tilt at a heading."""
        angles_rad = (*self.tilt_rad(command_m_s2).tolist(), _number_of(yaw_rad, "yaw_rad"))
        (cr, sr), (cp, sp), (cy, sy) = ((math.cos(a / 2), math.sin(a / 2)) for a in angles_rad)
        parts = {
            "w": cr * cp * cy + sr * sp * sy,
            "x": sr * cp * cy - cr * sp * sy,
            "y": cr * sp * cy + sr * cp * sy,
            "z": cr * cp * sy - sr * sp * cy,
        }
        return np.array([parts[name] for name in self._order])

    @staticmethod
    def _command(command_m_s2: ArrayLike) -> Planar:
        return complex(*_numbers_of(command_m_s2, "command_m_s2", (2,)))

    def _heading(self, yaw_rad: float) -> Planar:
        return cmath.rect(1, self._sign * _number_of(yaw_rad, "yaw_rad"))

    def _z_up_vector(self, vector: ArrayLike | None, name: str) -> tuple[Planar, float]:
        x, y, *height = _numbers_of(vector, name, (2, 3))
        return complex(x, self._sign * y), self._sign * sum(height)

    def _z_up_angles(self, attitude: ArrayLike | None) -> tuple[float, float, float]:
        parts = _numbers_of(attitude, "attitude", (3, 4))
        roll, pitch, yaw = parts if len(parts) == 3 else self._euler_angles(parts)
        if not math.cos(roll) * math.cos(pitch) > math.cos(MAX_TILT_RAD):
            return math.nan, math.nan, math.nan
        return roll, self._sign * pitch, self._sign * yaw

    def _euler_angles(self, parts: list[float]) -> list[float]:
        length = math.hypot(*parts)
        if not abs(length - 1) < QUATERNION_NORM_TOLERANCE:
            return [math.nan] * 3
        w, x, y, z = (parts[self._order.index(name)] / length for name in "wxyz")
        return [
            math.atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y)),
            math.asin(min(1.0, max(-1.0, 2 * (w * y - z * x)))),
            math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)),
        ]


class PoseFilter:
    """The measured acceleration from poses at any rate, by the estimator of lipflight's flights.

    The tilt gives the thrust's part at once, and the position slowly corrects it for drag, wind and
    trim. It is meant for motion capture, and takes a jump of over 6 cm as a lost pose.

    Examples:
        >>> poses = PoseFilter(Frames("z-up", quaternion="xyzw"))
        >>> for tick in range(1000):  # it leans 3° into a wind, and stays where it is
        ...     measured_m_s2 = poses.update(tick / 100, (0, 0, 1), (0, 0.026, 0, 1))
        >>> bool(np.abs(measured_m_s2).max() < 0.001)
        True
    """

    def __init__(self, frames: Frames) -> None:
        self._frames, self._clock = frames, LoopClock()
        self._fresh_estimator = StateEstimator()
        self._estimator: StateEstimator | None = None
        self._updated_s = self._accepted_s = 0.0
        self._disturbance_m_s2 = UNKNOWN

    def update(
        self, time_s: float, position_m: ArrayLike | None, attitude: ArrayLike | None
    ) -> Floats:
        """Return the (forward, left) acceleration in m/s², or NaN if the pose is of no use.

        Args:
            time_s: When the pose was measured.
            position_m: (x, y) or (x, y, z) in the world.
            attitude: As for `Frames`.
        """
        position, height_m = self._frames._z_up_vector(position_m, "position_m")
        pose = Pose(position, height_m, *self._frames._z_up_angles(attitude))
        self._clock.tick(_number_of(time_s, "time_s"))
        if not all(
            abs(part) < MAX_POSITION_M for part in (position.real, position.imag, *pose[1:])
        ):
            return pair_of(UNKNOWN)
        thrust, heading = (
            acceleration_of(pose.roll_rad, pose.pitch_rad),
            cmath.rect(1, pose.yaw_rad),
        )
        now_s = self._clock.now_s
        if self._estimator is None or now_s - self._accepted_s > RESTART_S:
            self._estimator = copy.deepcopy(self._fresh_estimator)
            self._updated_s = now_s - PERIOD_S
        if now_s - self._updated_s >= SHORTEST_UPDATE_S:
            observation = Observation(pose, age_s=0.0, elapsed_s=now_s - self._updated_s)
            estimate, self._updated_s = self._estimator.update(observation), now_s
            self._disturbance_m_s2 = (estimate.acceleration_m_s2 - thrust) * heading
            if estimate.valid:
                self._accepted_s = now_s
        return pair_of(thrust + self._disturbance_m_s2 * heading.conjugate())
