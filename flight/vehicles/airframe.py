"""The horizontal physics of a Bebop, for the simulator and the emulator."""

import cmath
import math
from dataclasses import dataclass

from flight.attitude import acceleration_of
from flight.conventions import Planar
from flight.vehicles.body import Body


@dataclass(frozen=True)
class Plant:
    """Tilt follows gain × command after a delay and a lag; a = g·tan(tilt) − drag·(v − wind)."""

    gain: float
    lag_s: float = 0.11
    delay_s: float = 0.08
    drag_per_s: float = 0.3
    dead_zone_percent: float = 0.0
    positive_slope: float = 1.0
    negative_slope: float = 1.0

    def effective_percent(self, stick_percent: float) -> float:
        """Return what is left of a roll or pitch command after the dead zone and the slopes."""
        if stick_percent >= 0:
            return self.positive_slope * max(0.0, stick_percent - self.dead_zone_percent)
        return self.negative_slope * min(0.0, stick_percent + self.dead_zone_percent)

    def body(self, height_m: float, heading_rad: float, position_m: Planar) -> Body:
        """Return the vehicle in a hover."""
        return Airframe(self, height_m, heading_rad, position_m)


PLANTS = {
    "bebop2": Plant(gain=0.94),
    "bebop-paper": Plant(gain=0.68),
    "bebop-lopsided": Plant(
        gain=1.0, dead_zone_percent=3.0, positive_slope=1.15, negative_slope=0.65
    ),
}


class Airframe(Body):
    """The true state. The caller applies gain and delay, and moves height and heading."""

    def __init__(
        self, plant: Plant, height_m: float, heading_rad: float, position_m: Planar = 0j
    ) -> None:
        super().__init__(height_m, heading_rad, position_m)
        self.plant = plant

    def advance(self, roll_rad: float, pitch_rad: float, wind_m_s: Planar, dt: float) -> None:
        """Fly for `dt` seconds towards a tilt: the lag exactly, the translation by Runge-Kutta."""
        drag = self.plant.drag_per_s
        share, heading = -math.expm1(-dt / 2 / self.plant.lag_s), cmath.rect(1, self.heading_rad)
        pushes = []
        for step in (0.0, share, share):
            self.roll_rad += step * (roll_rad - self.roll_rad)
            self.pitch_rad += step * (pitch_rad - self.pitch_rad)
            pushes.append(
                heading * acceleration_of(self.roll_rad, self.pitch_rad) + drag * wind_m_s
            )
        self.translate(pushes, drag, dt)
