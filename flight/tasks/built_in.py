"""The tasks that settings can name, and what each needs of time and room."""

from collections.abc import Callable

from flight.settings import FlightSettings
from flight.tasks.excite import Excite, multisine_path
from flight.tasks.pendulum import CIRCLE_RADIUS_M, MAX_WAIT_S, RECOVERY_S, PendulumTask
from flight.tasks.task import Task
from flight.tasks.track import FigureEight, Track, approach_s, check_path


def figure_eight(settings: FlightSettings) -> FigureEight:
    """Return the settings' eight. Raises `InputError` if it does not fit the limits."""
    eight = FigureEight(settings.eight_m, settings.omega, settings.duration)
    check_path(eight, settings, "lower --eight-m or --omega")
    return eight


def built_in_task(settings: FlightSettings, release_pendulum: Callable[[], None]) -> Task:
    """Return the task that the settings name. This never loads a file."""
    if settings.has_pendulum:
        return PendulumTask(settings, release_pendulum)
    if settings.task == "excite":
        return Excite(multisine_path(settings), settings.duration)
    if settings.task == "track":
        return Track(settings, figure_eight(settings))
    raise ValueError(f"{settings.task} is not built in; fly it by `lipflight.fly(task=...)`")


def longest_flight_s(settings: FlightSettings) -> float:
    """Return how long the task can last, with any warm-up, waiting, approach and recovery."""
    if settings.has_pendulum:
        return settings.duration + settings.warm_up_s + MAX_WAIT_S + RECOVERY_S
    if settings.task == "track":
        return settings.duration + approach_s(2 * settings.room_radius_m)
    return settings.duration


def planned_reach_m(settings: FlightSettings) -> float:
    """Return how far from its start the task plans to go. For a lab's own task, it is a guess."""
    if settings.task == "track":
        return settings.eight_m
    if settings.task == "excite" or (settings.has_pendulum and settings.warm_up_s):
        return max(CIRCLE_RADIUS_M, *map(abs, multisine_path(settings)))
    return CIRCLE_RADIUS_M
