"""Velocity and acceleration from an autopilot's own estimate of attitude and position."""

import cmath
import math

import numpy as np

from flight.attitude import acceleration_of
from flight.conventions import UNKNOWN, Floats, Planar
from flight.estimator import NOMINAL_DRAG_PER_S, Estimate
from flight.vehicles.vehicle import Observation, Pose

# These were tuned on the errors of PX4's estimator in its own simulator, with GPS.
POSITION_NOISE_M = 0.005
# Random walks, each in its own unit per √s: corrections from GPS, wind and trim, drag, scale.
VELOCITY_WALK, DISTURBANCE_WALK, DRAG_WALK, SCALE_WALK = 0.1, 0.2, 0.005, 0.001
# How far each may be from its first guess.
VELOCITY_SPREAD_M_S, DISTURBANCE_SPREAD_M_S2, DRAG_SPREAD_PER_S = 0.3, 0.3, 0.4
SCALE_SPREAD = 0.1
MAX_DRAG_PER_S, MIN_SCALE, MAX_SCALE = 2.0, 0.8, 1.2
# Where each is in the filter's state. The first three have an x and a y.
POSITION, VELOCITY, DISTURBANCE = slice(0, 2), slice(2, 4), slice(4, 6)
DRAG, SCALE, STATES = 6, 7, 8


def _variances(planar: list[float], scalar: list[float]) -> Floats:
    return np.diag(np.square([*np.repeat(planar, 2), *scalar]))


class AutopilotEstimator:
    """An extended Kalman filter on position, velocity, a disturbance and two coefficients.

    As with motion capture, the tilt gives the thrust's acceleration at once, and the position
    corrects the remainder. But this position moves with each correction from GPS, so it may
    correct only slowly. So the quick parts of the remainder have states of their own: the drag,
    and a scale on the thrust, since a vehicle need not get all of g·tan(tilt).

    The autopilot's velocity serves only to start from and to carry a position forward. It need
    not be that position's derivative: PX4's was seen 0.8 m/s off it for seconds.
    """

    tracks_pendulum = False

    def __init__(self) -> None:
        self._pose: Pose | None = None
        self._position = self._velocity = self._disturbance = self._thrust = 0j
        self._drag_per_s, self._scale = NOMINAL_DRAG_PER_S, 1.0
        self._walk = _variances([0.0, VELOCITY_WALK, DISTURBANCE_WALK], [DRAG_WALK, SCALE_WALK])
        self._covariance = _variances(
            [POSITION_NOISE_M, VELOCITY_SPREAD_M_S, DISTURBANCE_SPREAD_M_S2],
            [DRAG_SPREAD_PER_S, SCALE_SPREAD],
        )

    def update(self, observation: Observation) -> Estimate:
        """Advance to the present. Without a fresh state it coasts, and is not valid."""
        seen, told_m_s = observation.drone, observation.velocity_m_s
        if seen is None or told_m_s is None:
            return self._coast(observation.elapsed_s)
        heading = cmath.rect(1, seen.yaw_rad)
        thrust = acceleration_of(seen.roll_rad, seen.pitch_rad) * heading
        position_m = seen.position_m + observation.age_s * told_m_s
        if self._pose is None:
            self._position, self._velocity, self._thrust = position_m, told_m_s, thrust
        else:
            self._predict(thrust, observation.elapsed_s)
            self._correct(position_m)
        self._pose = seen._replace(position_m=self._position)
        return Estimate(True, self._pose, self._velocity, self._acceleration_m_s2 / heading)

    @property
    def _acceleration_m_s2(self) -> Planar:
        return self._scale * self._thrust + self._disturbance - self._drag_per_s * self._velocity

    def _coast(self, dt: float) -> Estimate:
        if self._pose is None:
            return Estimate(False, Pose(UNKNOWN, *[math.nan] * 4), UNKNOWN, UNKNOWN)
        self._predict(self._thrust, dt)
        self._pose = self._pose._replace(position_m=self._position)
        return Estimate(False, self._pose, self._velocity, UNKNOWN)

    def _predict(self, thrust: Planar, dt: float) -> None:
        transition, step = np.eye(STATES), dt * np.eye(2)
        transition[POSITION, VELOCITY] = transition[VELOCITY, DISTURBANCE] = step
        transition[VELOCITY, VELOCITY] -= self._drag_per_s * step
        transition[VELOCITY, DRAG] = -dt * self._velocity.real, -dt * self._velocity.imag
        transition[VELOCITY, SCALE] = dt * self._thrust.real, dt * self._thrust.imag
        self._covariance = transition @ self._covariance @ transition.T + dt * self._walk
        acceleration = self._acceleration_m_s2 + self._scale * (thrust - self._thrust) / 2
        self._position += dt * self._velocity + dt**2 / 2 * acceleration
        self._velocity += dt * acceleration
        self._thrust = thrust

    def _correct(self, position_m: Planar) -> None:
        surprise, covariance = position_m - self._position, self._covariance
        innovation = covariance[POSITION, POSITION] + POSITION_NOISE_M**2 * np.eye(2)
        gain = covariance[:, POSITION] @ np.linalg.inv(innovation)
        change = gain @ [surprise.real, surprise.imag]
        covariance = covariance - gain @ innovation @ gain.T
        # Rounding makes it lopsided, and that would grow with each step.
        self._covariance = (covariance + covariance.T) / 2
        self._position += complex(*change[POSITION])
        self._velocity += complex(*change[VELOCITY])
        self._disturbance += complex(*change[DISTURBANCE])
        self._drag_per_s = min(MAX_DRAG_PER_S, max(0.0, self._drag_per_s + float(change[DRAG])))
        self._scale = min(MAX_SCALE, max(MIN_SCALE, self._scale + float(change[SCALE])))
