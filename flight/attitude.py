"""Converts between horizontal acceleration and tilt, for a vehicle that holds its height.

Accelerations are in the heading frame (x forward, y left, z up), and angles are ZYX Euler angles.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from flight.conventions import GRAVITY_M_S2, Planar


class TiltCommand(NamedTuple):
    """Whole percents of the maximum tilt. Positive roll is right; positive pitch is forward."""

    roll_percent: int
    pitch_percent: int


LEVEL = TiltCommand(0, 0)
# A tracked body that is defined wrongly is most often off by a right angle. So a measured angle
# this near to one is taken as exactly that. The margin was chosen by judgement.
SNAP_DEG = 10.0


def tilt_for(acceleration_m_s2: Planar) -> tuple[float, float]:
    """Return the (roll, pitch) in rad that gives an acceleration u [Zhou2022, section VI-A].

    They are roll = atan(−u_y/√(u_x² + g²)) and pitch = atan(u_x/g).
    """
    forward, left = acceleration_m_s2.real, acceleration_m_s2.imag
    return math.atan2(-left, math.hypot(forward, GRAVITY_M_S2)), math.atan2(forward, GRAVITY_M_S2)


def acceleration_of(roll_rad: float, pitch_rad: float) -> Planar:
    """Return the acceleration that thrust gives at this tilt and at constant height."""
    return GRAVITY_M_S2 * complex(math.tan(pitch_rad), -math.tan(roll_rad) / math.cos(pitch_rad))


def snap_to_right_angle_deg(nose_deg: float, within_deg: float = SNAP_DEG) -> int:
    """Return the angle in whole degrees from −179 to 180, snapped to a near multiple of 90."""
    right_angle_deg = 90 * round(nose_deg / 90)
    nose_deg = right_angle_deg if abs(nose_deg - right_angle_deg) <= within_deg else nose_deg
    return round(180 - (180 - nose_deg) % 360)


@dataclass(frozen=True)
class TiltLimit:
    """The largest tilt. Commands are whole percents of it, as a Bebop's are."""

    max_tilt_deg: float

    @property
    def rad_per_percent(self) -> float:
        """The tilt of a 1 % command."""
        return math.radians(self.max_tilt_deg) / 100

    @property
    def max_acceleration_m_s2(self) -> float:
        """The acceleration of a 100 % command on one axis."""
        return GRAVITY_M_S2 * math.tan(math.radians(self.max_tilt_deg))

    def command(self, acceleration_m_s2: Planar) -> TiltCommand:
        """Return the nearest command that the vehicle accepts for a finite acceleration."""
        roll, pitch = tilt_for(acceleration_m_s2)
        step = self.rad_per_percent
        return TiltCommand(
            max(-100, min(100, round(roll / step))), max(-100, min(100, round(pitch / step)))
        )

    def acceleration(self, command: TiltCommand) -> Planar:
        """Return the acceleration that a command asks for, in m/s²."""
        step = self.rad_per_percent
        return acceleration_of(command.roll_percent * step, command.pitch_percent * step)
