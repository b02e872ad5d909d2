"""The protocol between the loop and a task, and helpers for smooth paths.

A lab's own task follows the simpler protocol of `flight.tasks.own`.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from flight.conventions import PERIOD_S, UNKNOWN, Planar
from flight.estimator import Estimate

# Phases that the analysis looks for.
BALANCE, FALLEN, OUT_OF_ROOM = "balance", "fallen", "out-of-room"


class Demand(NamedTuple):
    """A task's output for one sample: its command, and its targets for the log."""

    command_m_s2: Planar
    """u, in the heading frame."""
    feedforward_m_s2: Planar
    """The part of u that depends on no measurement."""
    target_m: Planar
    """Where the vehicle should be, in the world frame."""
    phase: str
    pendulum_target_m: Planar = UNKNOWN
    """Where the pendulum should be, relative to the vehicle."""


def smooth_step(progress: float) -> float:
    """Return the minimum-jerk step, which rises from 0 to 1 as `progress` does."""
    share = max(0.0, min(1.0, progress))
    return share**3 * (10 - 15 * share + 6 * share**2)


class Motion(NamedTuple):
    """A path's position, velocity and acceleration at one time."""

    position_m: Planar
    velocity_m_s: Planar
    acceleration_m_s2: Planar


def motion_at(position_m: Callable[[float], Planar], time_s: float) -> Motion:
    """Return a path's motion, by central differences over one period."""
    before, now, after = map(position_m, (time_s - PERIOD_S, time_s, time_s + PERIOD_S))
    return Motion(now, (after - before) / (2 * PERIOD_S), (after - 2 * now + before) / PERIOD_S**2)


class Task(Protocol):
    """An outer loop. It is first called with a valid estimate."""

    def step(self, time_s: float, estimate: Estimate) -> Demand | None:
        """Return this sample's demand, or None once the task is over."""
