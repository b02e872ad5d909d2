"""The protocol that every task follows."""

from typing import NamedTuple, Protocol

from flight.conventions import Planar
from flight.estimator import Estimate


class Demand(NamedTuple):
    """What a task wants of one sample."""

    command_m_s2: Planar
    """u, in the heading frame."""
    feedforward_m_s2: Planar
    """The part of u that depends on no measurement."""
    target_m: Planar
    """Where the vehicle should be, in the world frame."""
    phase: str


class Task(Protocol):
    """An outer loop. It is first called with a valid estimate."""

    def step(self, time_s: float, estimate: Estimate) -> Demand | None:
        """Return this sample's demand, or None once the task is over."""
