"""The task `track`: follows a figure of eight or waypoints.

Each axis has an LQR [Anderson1990] that is designed on the reference model, and a feedforward that
inverts that model. So the task tracks well only as far as the vehicle behaves like the model.
"""

import cmath
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flight.attitude import TiltLimit
from flight.control.lqr import LeadLqr, translation_system
from flight.control.planar import inverse_reference, reference_coefficients
from flight.conventions import AXES, PERIOD_S, Complexes, Floats, Planar, to_samples
from flight.errors import InputError
from flight.estimator import Estimate
from flight.settings import FlightSettings
from flight.supervisor import stopping_displacement_m
from flight.tasks.task import Demand, Motion, motion_at, smooth_step

# These constants were chosen by judgement.

# The time in which the eight grows to its full size, and in which it shrinks at the end.
FADE_S = 4.0
# The share of the room, the speed limit and the tilt limit that a path may use. The rest is left
# for tracking errors.
USABLE_SHARE = 0.8
# The LQR's cost on (x, ẋ, a), with a weight of 1 on u. It gives a bandwidth of about 2.5 rad/s.
STATE_WEIGHTS = (30.0, 1.0, 0.0)
# The mean speed and the shortest time of the approach to a path that starts elsewhere.
APPROACH_M_S, MIN_APPROACH_S = 0.4, 2.0
# From this near there is no approach, and the feedback closes the gap.
NEAR_M = 0.05


class Trajectory(Protocol):
    """A position as a function of time. It starts at rest."""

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


def check_path(path: Trajectory, settings: FlightSettings, remedy: str) -> None:
    """Refuse a path that the supervisor would end, or that needs more tilt than there is."""
    times_s = np.arange(-PERIOD_S, settings.duration + PERIOD_S, PERIOD_S)
    centre_m = settings.room_centre_m
    points_m = np.array([path.position_m(time_s, centre_m, 0.0) for time_s in times_s.tolist()])
    velocities = np.gradient(points_m, PERIOD_S)
    stops_m = points_m + stopping_displacement_m(velocities, settings.max_tilt_deg)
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


def approach_s(distance_m: float) -> float:
    """Return how long the approach to the path's start takes, in whole seconds."""
    if distance_m < NEAR_M:
        return 0.0
    return max(MIN_APPROACH_S, math.ceil(distance_m / APPROACH_M_S))


class Track:
    """Flies to the path's start, and then along it for the flight's duration."""

    def __init__(self, settings: FlightSettings, path: Trajectory) -> None:
        self._settings, self._path = settings, path
        delay_samples = to_samples(settings.delay_s)
        self._lead_s = delay_samples * PERIOD_S
        systems = (
            translation_system(*reference_coefficients(settings, axis), settings.lqr_drag_per_s)
            for axis in AXES
        )
        self._lqrs = [LeadLqr(system, delay_samples, STATE_WEIGHTS) for system in systems]
        self._start_m, self._heading_rad, self._approach_s = 0j, 0.0, 0.0
        self._has_started = False

    def step(self, time_s: float, estimate: Estimate) -> Demand | None:
        """Return this sample's demand, or None once the time is up."""
        if not self._has_started:
            self._has_started = True
            self._start_m, self._heading_rad = estimate.pose.position_m, estimate.pose.yaw_rad
            self._approach_s = approach_s(abs(self._on_path_m(0.0) - self._start_m))
        if time_s - self._approach_s > self._settings.duration - PERIOD_S / 2:
            return None
        wanted, to_heading = motion_at(self._target_m, time_s), estimate.to_heading_frame(1)
        acceleration_error = estimate.acceleration_m_s2 - to_heading * wanted.acceleration_m_s2
        errors = (
            to_heading * (estimate.pose.position_m - wanted.position_m),
            to_heading * (estimate.velocity_m_s - wanted.velocity_m_s),
            acceleration_error if estimate.valid else 0j,
        )
        feedback = complex(
            self._lqrs[0].step(tuple(error.real for error in errors)),
            self._lqrs[1].step(tuple(error.imag for error in errors)),
        )
        # A command acts a delay later, so the feedforward inverts the model that far ahead.
        now, following = (
            to_heading
            * self._thrust_m_s2(motion_at(self._target_m, time_s + self._lead_s + shift_s))
            for shift_s in (0, PERIOD_S)
        )
        feedforward = inverse_reference(self._settings, now, following)
        phase = "approach" if time_s < self._approach_s else "track"
        return Demand(feedforward + feedback, feedforward, wanted.position_m, phase)

    def _thrust_m_s2(self, motion: Motion) -> Planar:
        return motion.acceleration_m_s2 + self._settings.lqr_drag_per_s * motion.velocity_m_s

    def _on_path_m(self, path_time_s: float) -> Planar:
        return self._path.position_m(path_time_s, self._start_m, self._heading_rad)

    def _target_m(self, time_s: float) -> Planar:
        if self._approach_s and time_s < self._approach_s:
            share = smooth_step(time_s / self._approach_s)
            return self._start_m + share * (self._on_path_m(0.0) - self._start_m)
        return self._on_path_m(time_s - self._approach_s)
