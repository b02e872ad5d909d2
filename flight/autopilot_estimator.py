"""Velocity and acceleration from an autopilot's own estimate of attitude and position."""

import cmath
import math

import numpy as np

from flight.attitude import acceleration_of
from flight.conventions import UNKNOWN, Floats, Planar
from flight.estimator import NOMINAL_DRAG_PER_S, Estimate
from flight.vehicles.vehicle import Observation, Pose

# These constants were tuned on flights of PX4's and ArduCopter's own simulators, mainly on the
# errors of PX4's estimator with GPS. No physical vehicle has tested them.
POSITION_NOISE_M = 0.005
# The process noise, as random walks in each state's unit per √s. That of the velocity stands for
# corrections from GPS, and that of the disturbance for wind and trim.
VELOCITY_WALK, DISTURBANCE_WALK, DRAG_WALK, SCALE_WALK = 0.1, 0.2, 0.005, 0.001
# Each state's standard deviation at the start.
VELOCITY_STD_M_S, DISTURBANCE_STD_M_S2, DRAG_STD_PER_S = 0.3, 0.3, 0.4
SCALE_STD = 0.1
MAX_DRAG_PER_S, MIN_SCALE, MAX_SCALE = 2.0, 0.8, 1.2
# Indices into the filter's state. The first three states have an x and a y.
POSITION, VELOCITY, DISTURBANCE = slice(0, 2), slice(2, 4), slice(4, 6)
DRAG, SCALE, STATES = 6, 7, 8


def _diagonal_covariance(planar: list[float], scalar: list[float]) -> Floats:
    """Return the covariance for these standard deviations. A planar one holds for x and y."""
    return np.diag(np.square([*np.repeat(planar, 2), *scalar]))


class AutopilotEstimator:
    """An extended Kalman filter [Kalman1960] on position, velocity, disturbance, drag and scale.

    Its model is a = scale·thrust + disturbance − drag·v, where the thrust's acceleration follows
    from the tilt. As with motion capture, the tilt acts at once, and the position corrects the
    rest. But an autopilot's position jumps with each correction from GPS, so the disturbance may
    follow it only slowly. The errors that change quickly therefore have states of their own: the
    drag, and the scale, since a vehicle need not get all of g·tan(tilt).

    The autopilot's velocity only starts the filter, and extrapolates a position over its age. It
    need not be that position's derivative: PX4's was seen to differ by 0.8 m/s for seconds.
    """

    tracks_pendulum = False

    def __init__(self) -> None:
        self._pose: Pose | None = None
        self._position = self._velocity = self._disturbance = self._thrust = 0j
        self._drag_per_s, self._scale = NOMINAL_DRAG_PER_S, 1.0
        self._process_noise = _diagonal_covariance(
            [0.0, VELOCITY_WALK, DISTURBANCE_WALK], [DRAG_WALK, SCALE_WALK]
        )
        self._covariance = _diagonal_covariance(
            [POSITION_NOISE_M, VELOCITY_STD_M_S, DISTURBANCE_STD_M_S2],
            [DRAG_STD_PER_S, SCALE_STD],
        )

    def update(self, observation: Observation) -> Estimate:
        """Advance to the present. Without a new state it only predicts, and is not valid."""
        pose, reported_m_s = observation.drone, observation.velocity_m_s
        if pose is None or reported_m_s is None:
            return self._coast(observation.elapsed_s)
        heading = cmath.rect(1, pose.yaw_rad)
        thrust = acceleration_of(pose.roll_rad, pose.pitch_rad) * heading
        position_m = pose.position_m + observation.age_s * reported_m_s
        if self._pose is None:
            self._position, self._velocity, self._thrust = position_m, reported_m_s, thrust
        else:
            self._predict(thrust, observation.elapsed_s)
            self._correct(position_m)
        self._pose = pose._replace(position_m=self._position)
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
        self._covariance = transition @ self._covariance @ transition.T + dt * self._process_noise
        acceleration = self._acceleration_m_s2 + self._scale * (thrust - self._thrust) / 2
        self._position += dt * self._velocity + dt**2 / 2 * acceleration
        self._velocity += dt * acceleration
        self._thrust = thrust

    def _correct(self, position_m: Planar) -> None:
        innovation, covariance = position_m - self._position, self._covariance
        innovation_covariance = covariance[POSITION, POSITION] + POSITION_NOISE_M**2 * np.eye(2)
        gain = covariance[:, POSITION] @ np.linalg.inv(innovation_covariance)
        change = gain @ [innovation.real, innovation.imag]
        covariance = covariance - gain @ innovation_covariance @ gain.T
        # Rounding makes it asymmetric, and the asymmetry would grow with each step.
        self._covariance = (covariance + covariance.T) / 2
        self._position += complex(*change[POSITION])
        self._velocity += complex(*change[VELOCITY])
        self._disturbance += complex(*change[DISTURBANCE])
        self._drag_per_s = min(MAX_DRAG_PER_S, max(0.0, self._drag_per_s + float(change[DRAG])))
        self._scale = min(MAX_SCALE, max(MIN_SCALE, self._scale + float(change[SCALE])))
