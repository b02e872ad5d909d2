"""The room of one flight, laid over the autopilot's local frame, which may jump."""

import cmath
import math
from collections import deque

from flight.conventions import Planar
from flight.vehicles.mavlink.autopilots import Place
from flight.vehicles.mavlink.link import Message
from flight.vehicles.vehicle import Pose

# A step that the reported velocity or rate does not explain is a reset of the autopilot's
# estimator. Over a gap between messages, the vehicle may do this much that they do not show.
RESET_M, VELOCITY_ERROR_M_S, UNFORESEEN_M_S2 = 0.06, 1.0, 4.0
RESET_RAD, UNFORESEEN_RAD_S2 = math.radians(2), 10.0
# The clocks are matched on this many messages: few, because a simulator's clock can run slow.
CLOCK_SAMPLES = 25
MAX_EXTRAPOLATION_S = 0.06
SPEED_SAMPLES = 15


def is_finite(message: Message) -> bool:
    """Whether all of a message's fields are numbers."""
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
    """Puts the vehicle, as it is now, at a point of the room, with its nose along x.

    When the autopilot resets its position, the vehicle has not moved. So the room moves with the
    reset, and the task and the fence see no jump. After a reset of the yaw, the new value is the
    better one, so the pose takes it; the heading to hold moves with it, and the nose stays put.

    Args:
        position: A LOCAL_POSITION_NED.
        attitude: An ATTITUDE.
        centre_m: Where in the room the vehicle is.
        height_m: How high in the room it is.
        latency_s: How old the quickest message is when it arrives.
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
        self._trail: deque[tuple[float, Planar, float]] = deque(maxlen=SPEED_SAMPLES)
        self.resets = 0

    def follow(self, position: Message, attitude: Message, now_s: float) -> None:
        """Take the newest messages."""
        stamp_s = max(position.time_boot_ms, attitude.time_boot_ms) / 1e3
        self._clock_offsets_s.append(now_s - stamp_s)
        moved = position.time_boot_ms > self._position.time_boot_ms and self._move(position)
        turned = attitude.time_boot_ms > self._attitude.time_boot_ms and self._turn(attitude)
        self.resets += moved or turned
        offset_m = _position_m(self._position) - self._origin_m
        self._trail.append((self._position.time_boot_ms / 1e3, offset_m, self.height_m))

    @property
    def height_m(self) -> float:
        """The height in the room."""
        return float(-self._position.z - self._floor_m)

    @property
    def speed_m_s(self) -> float:
        """The speed that the last positions show. The reported velocity can have a large bias."""
        if len(self._trail) < 2 or self._trail[0][0] == self._trail[-1][0]:
            return math.inf
        (then_s, from_m, from_height_m), (now_s, to_m, height_m) = self._trail[0], self._trail[-1]
        return math.hypot(abs(to_m - from_m), height_m - from_height_m) / (now_s - then_s)

    def home(self, height_m: float) -> Place:
        """Return the room's centre at a height, and the heading to hold, for the autopilot."""
        return Place(self._origin_m, self._floor_m + height_m, self._held_yaw_rad)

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
        """Return the pose in the room, with the attitude carried forward to now.

        The autopilot's messages and our ticks drift past each other. Without that step, the tilt
        would be between 0 and 20 ms old, and the law would take the difference for an error.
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

    def _move(self, position: Message) -> bool:
        last, self._position = self._position, position
        dt = (position.time_boot_ms - last.time_boot_ms) / 1e3
        step_m = _position_m(position) - _position_m(last)
        step_m -= dt * (_velocity_m_s(position) + _velocity_m_s(last)) / 2
        rise_m = last.z - position.z + dt * (position.vz + last.vz) / 2
        limit_m = RESET_M + VELOCITY_ERROR_M_S * dt + UNFORESEEN_M_S2 * dt**2 / 2
        if abs(step_m) > limit_m:
            self._origin_m += step_m
        if abs(rise_m) > limit_m:
            self._floor_m += rise_m
        return bool(max(abs(step_m), abs(rise_m)) > limit_m)

    def _turn(self, attitude: Message) -> bool:
        last, self._attitude = self._attitude, attitude
        dt = (attitude.time_boot_ms - last.time_boot_ms) / 1e3
        rate_rad_s = (_euler_rates_rad_s(attitude)[2] + _euler_rates_rad_s(last)[2]) / 2
        step_rad = math.remainder(attitude.yaw - last.yaw - dt * rate_rad_s, math.tau)
        is_reset = bool(abs(step_rad) > RESET_RAD + UNFORESEEN_RAD_S2 * dt**2 / 2)
        if is_reset:
            self._held_yaw_rad -= step_rad
        return is_reset
