"""Tracks a path with an LQR that is designed on the reference model."""

import math

from flight.control.lqr import LeadLqr, translation_system
from flight.control.planar import inverse_reference, reference_coefficients
from flight.conventions import AXES, PERIOD_S, Planar, to_samples
from flight.estimator import Estimate
from flight.settings import FlightSettings
from flight.tasks.paths import Path
from flight.tasks.task import Demand, Motion, motion_at, smooth_step

# On (x, ẋ, a), with a weight of 1 on u. The loop's bandwidth is about 2.5 rad/s.
STATE_WEIGHTS = (30.0, 1.0, 0.0)
# The mean speed on the way to a path that starts elsewhere.
APPROACH_M_S, MIN_APPROACH_S = 0.4, 2.0
# From this near, the feedback takes the vehicle there by itself.
NEAR_M = 0.05


def approach_s(distance_m: float) -> float:
    """Return how long the way to the path's start takes, in whole seconds."""
    if distance_m < NEAR_M:
        return 0.0
    return max(MIN_APPROACH_S, math.ceil(distance_m / APPROACH_M_S))


class Track:
    """Flies to the path's start, and then along it for the flight's duration."""

    def __init__(self, settings: FlightSettings, path: Path) -> None:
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
        wanted, turn = motion_at(self._target_m, time_s), estimate.to_heading_frame(1)
        acceleration_error = estimate.acceleration_m_s2 - turn * wanted.acceleration_m_s2
        errors = (
            turn * (estimate.pose.position_m - wanted.position_m),
            turn * (estimate.velocity_m_s - wanted.velocity_m_s),
            acceleration_error if estimate.valid else 0j,
        )
        feedback = complex(
            self._lqrs[0].step(tuple(error.real for error in errors)),
            self._lqrs[1].step(tuple(error.imag for error in errors)),
        )
        # A command acts a delay later, so it inverts the model on the path that far ahead.
        now, following = (
            turn * self._thrust_m_s2(motion_at(self._target_m, time_s + self._lead_s + shift_s))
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
