"""Decides when a flight must end early."""

import cmath
import math

from flight.conventions import GRAVITY_M_S2, Planar, to_samples
from flight.estimator import Estimate

MAX_BLIND_S = 0.2
REACTION_S = 0.3
# A vehicle may reach only part of the tilt that it is sent.
BRAKING_SHARE = 0.5


def stopping_point_m(estimate: Estimate, max_tilt_deg: float) -> Planar:
    """Return where the vehicle would come to rest if it were told to brake now."""
    braking_m_s2 = BRAKING_SHARE * GRAVITY_M_S2 * math.tan(math.radians(max_tilt_deg))
    velocity = estimate.velocity_m_s
    return estimate.pose.position_m + velocity * (REACTION_S + abs(velocity) / (2 * braking_m_s2))


class FlightAborted(Exception):
    """The vehicle must level and land. The message is the reason."""


class Supervisor:
    """Raises `FlightAborted` when a limit is broken."""

    def __init__(self, room_radius_m: float) -> None:
        self._room_radius_m = room_radius_m
        self._home_m: Planar | None = None
        self._blind_samples = 0

    def check_state(self, estimate: Estimate) -> None:
        """Check that the vehicle is tracked and inside the room."""
        self._blind_samples = 0 if estimate.valid else self._blind_samples + 1
        if self._home_m is None:
            if not estimate.valid:
                raise FlightAborted("motion capture does not see the vehicle")
            self._home_m = estimate.pose.position_m
        if self._blind_samples > to_samples(MAX_BLIND_S):
            raise FlightAborted(f"tracking was lost for more than {MAX_BLIND_S} s")
        if abs(estimate.pose.position_m - self._home_m) > self._room_radius_m:
            raise FlightAborted(f"the vehicle left the room of radius {self._room_radius_m:g} m")

    def check_command(self, command_m_s2: Planar) -> None:
        """Check that a command can be sent."""
        if not cmath.isfinite(command_m_s2):
            raise FlightAborted("the controller gave a command that is not finite")
