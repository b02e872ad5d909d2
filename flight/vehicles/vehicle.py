"""The protocol that every vehicle follows."""

from typing import Literal, NamedTuple, Protocol

from flight.attitude import TiltCommand
from flight.conventions import PERIOD_S, Planar

Origin = Literal["simulated", "emulated", "hardware"]


class Pose(NamedTuple):
    """A body in the z-up world frame, with ZYX Euler angles."""

    position_m: Planar
    height_m: float
    roll_rad: float
    pitch_rad: float
    yaw_rad: float


class Observation(NamedTuple):
    """What is known of the vehicle at one tick. A body that is out of sight is None."""

    drone: Pose | None
    age_s: float
    """How long ago the drone was last seen, the latency of motion capture included."""
    pendulum_m: Planar | None = None
    """The pendulum's centre of mass, in the world frame."""
    pendulum_age_s: float = 0.0
    elapsed_s: float = PERIOD_S
    """The time since the last observation."""
    battery_percent: float | None = None
    trouble: str | None = None
    """Why the vehicle cannot fly on."""
    velocity_m_s: Planar | None = None
    """In the world frame, if an autopilot estimates it."""
    waiting: bool = False
    """Whether the vehicle has not been handed over yet, so that no limit applies to it."""
    acceleration_m_s2: Planar | None = None
    """In the heading frame. With this and a velocity, the loop's estimator is bypassed."""


class Vehicle(Protocol):
    """A quadrotor that holds its height and heading, and takes one tilt command a period."""

    @property
    def origin(self) -> Origin:
        """The origin that its logs are labelled with."""

    @property
    def hovering(self) -> bool:
        """Whether it has taken off and reached its height."""

    def catch_up(self) -> None:
        """Discard any unread measurements. It is called before the first tick, and may wait."""

    def climb(self) -> None:
        """Take off, or go on climbing. It is called once a period until the vehicle hovers."""

    def observe(self) -> Observation:
        """Return the newest measurement, without waiting."""

    def send(self, command: TiltCommand) -> None:
        """Command a tilt for the coming period."""

    def release_pendulum(self) -> None:
        """Let go of the pendulum, if the vehicle has a way to hold it."""

    def land(self) -> str | None:
        """Land, or give the vehicle back to its pilot. Return what went wrong, if anything."""
