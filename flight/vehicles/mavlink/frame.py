"""Converts an autopilot's local frame to a flight's room frame, across estimator resets."""

import cmath
import math
from collections import deque

from flight.conventions import Planar
from flight.vehicles.mavlink.autopilots import LocalPose
from flight.vehicles.mavlink.link import Message
from flight.vehicles.vehicle import Pose

# A step that the reported velocity or rate does not explain counts as a reset. The threshold is a
# constant, plus what a velocity error and an unmodelled acceleration add between two messages. The
# values were chosen by judgement. On recordings of real firmware, neither a fall nor GPS noise
# exceeds them.
RESET_M, VELOCITY_ERROR_M_S, UNMODELLED_M_S2 = 0.06, 1.0, 4.0
RESET_RAD, UNMODELLED_RAD_S2 = math.radians(2), 10.0
# The clock offset is the minimum over this many ticks: few, since a simulator's clock can run slow.
CLOCK_SAMPLES = 25
MAX_EXTRAPOLATION_S = 0.06
SPEED_SAMPLES = 15


def is_finite(message: Message) -> bool:
    """Whether all of a message's fields are finite."""
    return all(math.isfinite(getattr(message, field)) for field in message.fieldnames)


def _position_m(position: Message) -> Planar:
    return complex(position.x, -position.y)


def _velocity_m_s(position: Message) -> Planar:
    return complex(position.vx, -position.vy)


def _euler_rates_rad_s(attitude: Message) -> tuple[float, float, float]:
    """Return the rates of roll, pitch and yaw from those about the body's axes."""
    sine, cosine = math.sin(attitude.roll), math.cos(attitude.roll)
    turn = attitude.pitchspeed * sine + attitude.yawspeed * cosine
    return (
        attitude.rollspeed + turn * math.tan(attitude.pitch),
        attitude.pitchspeed * cosine - attitude.yawspeed * sine,
        turn / math.cos(attitude.pitch),
    )


class LocalFrame:
    """Anchors the room so that the vehicle starts at a given point, with its nose along x.

    In an estimator reset, the estimate jumps although the vehicle has not moved. After a position
    reset the room shifts by the same step, so the task and the fence see no jump. After a yaw reset
    the pose uses the new yaw, which is the better estimate. The heading to hold shifts by the same
    step, so the vehicle does not turn.

    Args:
        position: A LOCAL_POSITION_NED.
        attitude: An ATTITUDE.
        centre_m: Where in the room the vehicle is.
        height_m: How high in the room it is.
        latency_s: The link's least one-way delay.
    """

    def __init__(
        self,
        position: Message,
        attitude: Message,
        centre_m: Planar,
        height_m: float,
        latency_s: float,
    ) -> None:
        self._position, self._attitude = position, attitude
        self._centre_m, self._latency_s = centre_m, latency_s
        self._origin_m, self._floor_m = _position_m(position), -position.z - height_m
        self._x_axis_rad = self._held_yaw_rad = -attitude.yaw
        self._clock_offsets_s: deque[float] = deque(maxlen=CLOCK_SAMPLES)
        self._recent_positions: deque[tuple[float, Planar, float]] = deque(maxlen=SPEED_SAMPLES)
        self.resets = 0

    def update(self, position: Message, attitude: Message, now_s: float) -> None:
        """Take the newest messages, and absorb any reset that they show."""
        stamp_s = max(position.time_boot_ms, attitude.time_boot_ms) / 1e3
        self._clock_offsets_s.append(now_s - stamp_s)
        moved = position.time_boot_ms > self._position.time_boot_ms and self._update_position(
            position
        )
        turned = attitude.time_boot_ms > self._attitude.time_boot_ms and self._update_attitude(
            attitude
        )
        self.resets += moved or turned
        offset_m = _position_m(self._position) - self._origin_m
        self._recent_positions.append((self._position.time_boot_ms / 1e3, offset_m, self.height_m))

    @property
    def height_m(self) -> float:
        """The height in the room."""
        return float(-self._position.z - self._floor_m)

    @property
    def speed_m_s(self) -> float:
        """The speed, from recent positions. Real PX4's reported velocity can have a large bias."""
        if (
            len(self._recent_positions) < 2
            or self._recent_positions[0][0] == self._recent_positions[-1][0]
        ):
            return math.inf
        (then_s, from_m, from_height_m), (now_s, to_m, height_m) = (
            self._recent_positions[0],
            self._recent_positions[-1],
        )
        return math.hypot(abs(to_m - from_m), height_m - from_height_m) / (now_s - then_s)

    def home(self, height_m: float) -> LocalPose:
        """Return the room's centre at a height, and the heading to hold, in the local frame."""
        return LocalPose(self._origin_m, self._floor_m + height_m, self._held_yaw_rad)

    def to_local(self, in_heading_frame: Planar) -> Planar:
        """Turn a vector from the heading frame into the autopilot's."""
        return in_heading_frame * cmath.rect(1, -self._attitude.yaw)

    def age_s(self, now_s: float) -> float:
        """Return how old the position and the velocity are."""
        return self._age_s(self._position, now_s)

    @property
    def velocity_m_s(self) -> Planar:
        """The velocity in the room."""
        return _velocity_m_s(self._position) * cmath.rect(1, -self._x_axis_rad)

    def pose(self, now_s: float) -> Pose:
        """Return the pose in the room, with the attitude extrapolated to now.

        The autopilot's messages are not synchronised with our ticks. Without extrapolation, the
        tilt's age would wander between 0 and 20 ms, and the adaptive law would treat that as a
        model error.
        """
        attitude, age_s = self._attitude, self._age_s(self._attitude, now_s)
        roll_rate, pitch_rate, yaw_rate = _euler_rates_rad_s(attitude)
        offset_m = _position_m(self._position) - self._origin_m
        return Pose(
            self._centre_m + offset_m * cmath.rect(1, -self._x_axis_rad),
            self.height_m,
            attitude.roll + age_s * roll_rate,
            -(attitude.pitch + age_s * pitch_rate),
            math.remainder(-(attitude.yaw + age_s * yaw_rate) - self._x_axis_rad, math.tau),
        )

    def _age_s(self, message: Message, now_s: float) -> float:
        waited_s = now_s - message.time_boot_ms / 1e3 - min(self._clock_offsets_s)
        return float(min(MAX_EXTRAPOLATION_S, waited_s + self._latency_s))

    def _update_position(self, position: Message) -> bool:
        """Shift the room by any step that the velocity does not explain. Return whether it did."""
        last, self._position = self._position, position
        dt = (position.time_boot_ms - last.time_boot_ms) / 1e3
        step_m = _position_m(position) - _position_m(last)
        step_m -= dt * (_velocity_m_s(position) + _velocity_m_s(last)) / 2
        rise_m = last.z - position.z + dt * (position.vz + last.vz) / 2
        limit_m = RESET_M + VELOCITY_ERROR_M_S * dt + UNMODELLED_M_S2 * dt**2 / 2
        if abs(step_m) > limit_m:
            self._origin_m += step_m
        if abs(rise_m) > limit_m:
            self._floor_m += rise_m
        return bool(max(abs(step_m), abs(rise_m)) > limit_m)

    def _update_attitude(self, attitude: Message) -> bool:
        """Turn the held heading by any step that the rate does not explain. Return if it did."""
        last, self._attitude = self._attitude, attitude
        dt = (attitude.time_boot_ms - last.time_boot_ms) / 1e3
        rate_rad_s = (_euler_rates_rad_s(attitude)[2] + _euler_rates_rad_s(last)[2]) / 2
        step_rad = math.remainder(attitude.yaw - last.yaw - dt * rate_rad_s, math.tau)
        is_reset = bool(abs(step_rad) > RESET_RAD + UNMODELLED_RAD_S2 * dt**2 / 2)
        if is_reset:
            self._held_yaw_rad -= step_rad
        return is_reset
