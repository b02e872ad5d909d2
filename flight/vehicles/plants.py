"""The plants that the simulator can fly: their protocol, our model of a Bebop, and their names.

docs/plants.md describes each. The emulator uses the same model of a Bebop.
"""

import cmath
import math
from dataclasses import dataclass
from typing import Protocol

from flight.attitude import acceleration_of
from flight.conventions import Planar
from flight.errors import InputError
from flight.settings import BEBOP_PLANTS, ROTORPY_PLANTS
from flight.vehicles.body import Body


@dataclass(frozen=True)
class Plant:
    """A Bebop's horizontal dynamics. The defaults were fitted to two labs' Bebop 2 logs.

    The tilt follows gain × command after a delay and a first-order lag. The acceleration is
    g·tan(tilt) − drag·(v − wind).
    """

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


# The gain of bebop2 is from the same logs, and that of bebop-paper from [Zhou2022]. bebop-lopsided
# is made up, to be nonlinear.
BEBOPS = {
    "bebop2": Plant(gain=0.94),
    "bebop-paper": Plant(gain=0.68),
    "bebop-lopsided": Plant(
        gain=1.0, dead_zone_percent=3.0, positive_slope=1.15, negative_slope=0.65
    ),
}


class Airframe(Body):
    """A `Plant`'s true state. The caller applies gain and delay, and sets height and heading."""

    def __init__(
        self, plant: Plant, height_m: float, heading_rad: float, position_m: Planar = 0j
    ) -> None:
        super().__init__(height_m, heading_rad, position_m)
        self.plant = plant

    def advance(self, roll_rad: float, pitch_rad: float, wind_m_s: Planar, dt: float) -> None:
        """Fly for `dt` seconds towards a tilt: the lag exactly, the translation by Runge-Kutta."""
        drag = self.plant.drag_per_s
        share, heading = -math.expm1(-dt / 2 / self.plant.lag_s), cmath.rect(1, self.heading_rad)
        forcing = []
        for step in (0.0, share, share):
            self.roll_rad += step * (roll_rad - self.roll_rad)
            self.pitch_rad += step * (pitch_rad - self.pitch_rad)
            forcing.append(
                heading * acceleration_of(self.roll_rad, self.pitch_rad) + drag * wind_m_s
            )
        self.translate(forcing, drag, dt)


class SimulatedPlant(Protocol):
    """A model of a vehicle. The simulator delays and scales each command for its body."""

    @property
    def delay_s(self) -> float:
        """The time from sending a command to its first effect."""

    @property
    def gain(self) -> float:
        """A factor on the commanded tilt."""

    def effective_percent(self, stick_percent: float) -> float:
        """Return the roll or pitch command that the vehicle acts on."""

    def body(self, height_m: float, heading_rad: float, position_m: Planar) -> Body:
        """Return the vehicle in a hover."""


def plant_named(name: str) -> SimulatedPlant:
    """Return a built-in plant. Raises `InputError` for another name, or without its extra."""
    if name in BEBOP_PLANTS:
        return BEBOPS[name]
    if name in ROTORPY_PLANTS:
        from flight.vehicles.rotorpy_plant import RotorPyPlant

        return RotorPyPlant.stock(name.removeprefix("rotorpy-"))
    raise InputError(
        f"{name[:60]!r} is no built-in plant; to fly the twin of a log, pass "
        "`Simulator(twin, settings)` as the vehicle."
    )
