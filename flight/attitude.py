"""Between horizontal acceleration and tilt, in the heading frame (x forward, y left, z up)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from flight.conventions import GRAVITY_M_S2, Planar


class TiltCommand(NamedTuple):
    """Whole percents of the maximum tilt. Positive roll is right; positive pitch is forward."""

    roll_percent: int
    pitch_percent: int


LEVEL = TiltCommand(0, 0)
# A body is most often defined a right angle off, so an error this near to one is taken as one.
SNAP_DEG = 10.0


def tilt_for(acceleration_m_s2: Planar) -> tuple[float, float]:
    """Return the paper's roll = atan(−u_y/√(u_x² + g²)) and pitch = atan(u_x/g), in rad."""
    forward, left = acceleration_m_s2.real, acceleration_m_s2.imag
    return math.atan2(-left, math.hypot(forward, GRAVITY_M_S2)), math.atan2(forward, GRAVITY_M_S2)


def acceleration_of(roll_rad: float, pitch_rad: float) -> Planar:
    """Return the acceleration that thrust gives at this tilt and at constant height."""
    return GRAVITY_M_S2 * complex(math.tan(pitch_rad), -math.tan(roll_rad) / math.cos(pitch_rad))


def snapped_deg(nose_deg: float, within_deg: float = SNAP_DEG) -> int:
    """Return an angle from −179 to 180, as a multiple of a right angle if it is near to one."""
    right_angle_deg = 90 * round(nose_deg / 90)
    nose_deg = right_angle_deg if abs(nose_deg - right_angle_deg) <= within_deg else nose_deg
    return round(180 - (180 - nose_deg) % 360)


@dataclass(frozen=True)
class TiltLimit:
    """The limit and the rounding of a Bebop's piloting command."""

    max_tilt_deg: float

    @property
    def rad_per_percent(self) -> float:
        """The tilt of a 1 % command."""
        return math.radians(self.max_tilt_deg) / 100

    @property
    def max_acceleration_m_s2(self) -> float:
        """That of a 100 % command on one axis."""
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
