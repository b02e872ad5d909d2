"""What the simulator can fly, by name."""

from typing import Protocol

from flight.conventions import Planar
from flight.errors import InputError
from flight.settings import BEBOP_PLANTS, ROTORPY_PLANTS
from flight.vehicles.airframe import PLANTS
from flight.vehicles.body import Body


class SimulatedPlant(Protocol):
    """A kind of vehicle. The simulator delays each command, scales it, and hands it to the body."""

    @property
    def delay_s(self) -> float:
        """From sending a command to its first effect."""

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
        return PLANTS[name]
    if name in ROTORPY_PLANTS:
        from flight.vehicles.rotorpy_plant import RotorPyPlant

        return RotorPyPlant.stock(name.removeprefix("rotorpy-"))
    raise InputError(
        f"{name[:60]!r} is no built-in plant; to fly the twin of a log, pass "
        "`Simulator(twin, settings)` as the vehicle."
    )
