"""How well a flight held its position and its pendulum."""

from dataclasses import dataclass

import numpy as np

from analysis.signals import rms
from flight.conventions import AXES, PERIOD_S, Floats
from flight.log import FlightLog
from flight.tasks.task import BALANCE, FALLEN, OUT_OF_ROOM


@dataclass(frozen=True)
class Balance:
    """The errors from release to the end or to the fall: one row a sample, x and y, in m."""

    times_s: Floats
    position_error_m: Floats
    pendulum_error_m: Floats
    ending: str | None
    """`FALLEN`, `OUT_OF_ROOM`, or None if the pendulum stayed up."""

    @property
    def rms_position_m(self) -> float:
        """The RMS of the vehicle's planar distance to its target."""
        return rms(np.hypot(*self.position_error_m.T))

    @property
    def rms_pendulum_m(self) -> float:
        """The RMS of the pendulum's planar distance to the lean that the path calls for."""
        return rms(np.hypot(*self.pendulum_error_m.T))

    @property
    def duration_s(self) -> float:
        """How long the pendulum was balanced."""
        return len(self.times_s) * PERIOD_S


def target_error_m(log: FlightLog, prefix: str = "") -> Floats:
    """Return the offset from the target of the vehicle, or with `prefix` of the pendulum."""
    names = [prefix + axis for axis in AXES]
    return np.column_stack([log.column(name) - log.column(f"target_{name}") for name in names])


def balance_of(log: FlightLog) -> Balance | None:
    """Return None if no pendulum was released."""
    phases = log.samples.get("phase")
    if phases is None or not (balancing := (phases == BALANCE).to_numpy()).any():
        return None
    return Balance(
        log.column("t")[balancing],
        target_error_m(log)[balancing],
        target_error_m(log, "pendulum_")[balancing],
        next((phase for phase in (FALLEN, OUT_OF_ROOM) if (phases == phase).any()), None),
    )
