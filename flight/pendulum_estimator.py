"""The pendulum's offset and rate from motion capture."""

import cmath
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from flight.conventions import GRAVITY_M_S2, PERIOD_S, UNKNOWN, Planar
from flight.vehicles.vehicle import Observation

POSITION_NOISE_M = 0.0005
# Enough to follow a tap within a few samples.
ACCELERATION_NOISE_M_S2 = 0.3
# A position this far from the prediction is rejected, until the prediction is too old to trust.
JUMP_M, FORGET_S = 0.06, 0.3


class PendulumEstimate(NamedTuple):
    """The centre of mass relative to the vehicle, in the world frame; NaN if unknown."""

    seen: bool = False
    offset_m: Planar = UNKNOWN
    rate_m_s: Planar = UNKNOWN


class PendulumEstimator:
    """A steady-state Kalman filter on the centre of mass, which accelerates by (g/ℓ)·offset."""

    def __init__(self, length_m: float) -> None:
        self._stiffness_per_s2 = GRAVITY_M_S2 / length_m
        transition = np.array([[1, PERIOD_S], [0, 1]])
        noise = ACCELERATION_NOISE_M_S2 * np.array([PERIOD_S**2 / 2, PERIOD_S])
        variance = POSITION_NOISE_M**2
        prior = solve_discrete_are(transition.T, np.eye(2, 1), np.outer(noise, noise), variance)
        self._gains: list[float] = (prior[0] / (prior[0, 0] + variance)).tolist()
        self._position = self._velocity = self._offset = UNKNOWN
        self._length_m = length_m
        self._blind_s = 0.0

    def update(
        self, observation: Observation, base_m: Planar, base_m_s: Planar
    ) -> PendulumEstimate:
        """Advance to the present, given the vehicle's estimated position and velocity."""
        seen_m, dt = observation.pendulum_m, observation.elapsed_s
        acceleration = self._stiffness_per_s2 * self._offset
        self._position += dt * self._velocity + dt**2 / 2 * acceleration
        self._velocity += dt * acceleration
        self._blind_s += dt
        if seen_m is not None and cmath.isfinite(seen_m):
            surprise = seen_m + observation.pendulum_age_s * self._velocity - self._position
            if abs(surprise) < JUMP_M:
                self._position += self._gains[0] * surprise
                self._velocity += (
                    self._gains[1] * surprise / max(1.0, round(self._blind_s / PERIOD_S))
                )
                self._blind_s = 0.0
            elif cmath.isnan(surprise) or self._blind_s > FORGET_S:
                self._position, self._velocity, self._blind_s = seen_m, base_m_s, 0.0
        self._offset = self._position - base_m
        if not abs(self._offset) <= self._length_m:
            # It is not on the vehicle.
            self._position = self._velocity = self._offset = UNKNOWN
            return PendulumEstimate()
        return PendulumEstimate(self._blind_s == 0, self._offset, self._velocity - base_m_s)
