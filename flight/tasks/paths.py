"""Paths to track: where the vehicle should be at each time."""

import cmath
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flight.attitude import TiltLimit
from flight.conventions import PERIOD_S, Complexes, Floats, Planar
from flight.errors import InputError
from flight.settings import FlightSettings
from flight.supervisor import stopping_reach_m
from flight.tasks.task import smooth_step

FADE_S = 4.0
# What a path may use of the room, the speed and the tilt; the rest is for its errors.
USABLE_SHARE = 0.8


class Path(Protocol):
    """A curve that starts at rest."""

    def position_m(self, time_s: float, start_m: Planar, heading_rad: float) -> Planar:
        """Return the point in the room, for a task that began at this position and heading."""


@dataclass(frozen=True)
class FigureEight:
    """An eight around the start, with its length along the nose. It grows, and shrinks again."""

    half_length_m: float
    omega_rad_s: float
    duration_s: float

    def position_m(self, time_s: float, start_m: Planar, heading_rad: float) -> Planar:
        """Return the point in the room."""
        size_m = self.half_length_m * smooth_step(min(time_s, self.duration_s - time_s) / FADE_S)
        angle_rad = self.omega_rad_s * time_s
        offset_m = size_m * complex(math.sin(angle_rad), math.sin(2 * angle_rad) / 2)
        return start_m + cmath.rect(1, heading_rad) * offset_m


class Waypoints:
    """A cubic spline through points of the room, at rest at both ends. Time starts at the first."""

    def __init__(self, times_s: Floats, points_m: Complexes) -> None:
        from scipy.interpolate import CubicSpline

        self.span_s = float(times_s[-1] - times_s[0])
        spline = CubicSpline(times_s - times_s[0], points_m, bc_type="clamped")
        grid_s = PERIOD_S * np.arange(math.ceil(self.span_s / PERIOD_S) + 1)
        self._points_m = spline(np.minimum(grid_s, self.span_s))

    def position_m(self, time_s: float, start_m: Planar, heading_rad: float) -> Planar:
        """Return the point in the room, at the nearest sample."""
        sample = min(max(0, round(time_s / PERIOD_S)), len(self._points_m) - 1)
        return complex(self._points_m[sample])


def check_path(path: Path, settings: FlightSettings, remedy: str) -> None:
    """Refuse a path that the supervisor would end, or that needs more tilt than there is."""
    times_s = np.arange(-PERIOD_S, settings.duration + PERIOD_S, PERIOD_S)
    centre_m = settings.room_centre_m
    points_m = np.array([path.position_m(time_s, centre_m, 0.0) for time_s in times_s.tolist()])
    velocities = np.gradient(points_m, PERIOD_S)
    stops_m = points_m + stopping_reach_m(velocities, settings.max_tilt_deg)
    needs = {
        "m from the room's centre, braking included": (
            np.maximum(abs(points_m - centre_m), abs(stops_m - centre_m)),
            settings.room_radius_m,
        ),
        "m/s": (abs(velocities), settings.max_speed_m_s),
        "m/s²": (
            abs(np.diff(points_m, 2)) / PERIOD_S**2,
            TiltLimit(settings.max_tilt_deg).max_acceleration_m_s2,
        ),
    }
    for unit, (values, limit) in needs.items():
        if not values.max() <= USABLE_SHARE * limit:
            worst_s = max(0, times_s[values.argmax()])
            raise InputError(
                f"The path needs {values.max():.3g} {unit}, at {worst_s:.1f} s. "
                f"That is over {USABLE_SHARE:.0%} of the limit of {limit:.3g}; {remedy}."
            )
