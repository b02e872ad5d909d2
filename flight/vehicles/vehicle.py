"""The protocol that every vehicle follows."""

from typing import NamedTuple, Protocol

from flight.attitude import TiltCommand
from flight.conventions import Planar


class Pose(NamedTuple):
    """A body in the z-up world frame, with ZYX Euler angles."""

    position_m: Planar
    height_m: float
    roll_rad: float
    pitch_rad: float
    yaw_rad: float


class Observation(NamedTuple):
    """What motion capture last saw. A body that is out of sight is None."""

    drone: Pose | None
    age_s: float
    pendulum_m: Planar | None = None
    """The pendulum's centre of mass, in the world frame."""


class Vehicle(Protocol):
    """A quadrotor that holds its height and heading, and takes one tilt command a period."""

    def take_off(self) -> None:
        """Return once the vehicle hovers."""

    def observe(self) -> Observation:
        """Return the newest measurement, without waiting."""

    def send(self, command: TiltCommand) -> None:
        """Command a tilt for the coming period."""

    def release_pendulum(self) -> None:
        """Let go of the pendulum, or tell whoever holds it to."""

    def land(self) -> None:
        """Level the vehicle and land it."""
