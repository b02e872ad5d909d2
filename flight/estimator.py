"""Position, velocity and acceleration of the vehicle and its pendulum, from motion capture.

Both estimators are steady-state Kalman filters [Kalman1960], with the same gains on x and y. Each
rejects a measurement that is too far from its prediction, and then only predicts.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from flight.attitude import acceleration_of
from flight.conventions import GRAVITY_M_S2, PERIOD_S, UNKNOWN, Planar
from flight.vehicles.vehicle import Observation, Pose

# The noise levels and the outlier limits were chosen by judgement, and no physical flight has
# tested them. Noise levels are standard deviations.
POSITION_NOISE_M = 0.0005
# The noise of the acceleration that follows from the measured tilt.
THRUST_NOISE_M_S2 = 0.05
# A Bebop 2's drag, fitted to real logs. The disturbance state follows any difference, with a lag.
NOMINAL_DRAG_PER_S = 0.3
# How fast wind and trim may change: a random walk, in m/s² per √s.
DISTURBANCE_WALK = 0.15
# A pose is rejected if it is further than FLIP_RAD or JUMP_M from the prediction. The other three
# widen those limits with the time since the last good pose.
FLIP_RAD, MAX_TURN_RAD_S = math.radians(20), math.radians(200)
JUMP_M, MAX_ACCELERATION_ERROR_M_S2, MAX_CLIMB_M_S = 0.06, 8.0, 2.0
# The pendulum's process noise: enough to follow a tap within a few samples.
PENDULUM_NOISE_M_S2 = 0.3
# A pendulum this far from the prediction is rejected.
PENDULUM_JUMP_M = 0.06
# After this long without an accepted position, the pendulum's filter restarts from the next one.
PENDULUM_RESET_S = 0.3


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
        noise = PENDULUM_NOISE_M_S2 * np.array([PERIOD_S**2 / 2, PERIOD_S])
        variance = POSITION_NOISE_M**2
        prior = solve_discrete_are(transition.T, np.eye(2, 1), np.outer(noise, noise), variance)
        self._gains: list[float] = (prior[0] / (prior[0, 0] + variance)).tolist()
        self._position = self._velocity = self._offset = UNKNOWN
        self._length_m = length_m
        self._unseen_s = 0.0

    def update(
        self, observation: Observation, base_m: Planar, base_m_s: Planar
    ) -> PendulumEstimate:
        """Advance to the present, given the vehicle's estimated position and velocity."""
        measured_m, dt = observation.pendulum_m, observation.elapsed_s
        acceleration = self._stiffness_per_s2 * self._offset
        self._position += dt * self._velocity + dt**2 / 2 * acceleration
        self._velocity += dt * acceleration
        self._unseen_s += dt
        if measured_m is not None and cmath.isfinite(measured_m):
            innovation = measured_m + observation.pendulum_age_s * self._velocity - self._position
            if abs(innovation) < PENDULUM_JUMP_M:
                self._position += self._gains[0] * innovation
                self._velocity += (
                    self._gains[1] * innovation / max(1.0, round(self._unseen_s / PERIOD_S))
                )
                self._unseen_s = 0.0
            elif cmath.isnan(innovation) or self._unseen_s > PENDULUM_RESET_S:
                self._position, self._velocity, self._unseen_s = measured_m, base_m_s, 0.0
        self._offset = self._position - base_m
        if not abs(self._offset) <= self._length_m:
            # It is too far away to be standing on the vehicle.
            self._position = self._velocity = self._offset = UNKNOWN
            return PendulumEstimate()
        return PendulumEstimate(self._unseen_s == 0, self._offset, self._velocity - base_m_s)


class Estimate(NamedTuple):
    """The vehicle's estimated state at one tick. Position and velocity are in the world frame."""

    valid: bool
    """Whether a pose was accepted at this tick. Otherwise the state is a prediction."""
    pose: Pose
    velocity_m_s: Planar
    acceleration_m_s2: Planar
    """In the heading frame; NaN unless valid."""
    pendulum: PendulumEstimate = PendulumEstimate()

    def to_heading_frame(self, world: Planar) -> Planar:
        """Turn a vector from the world frame into the heading frame."""
        return world * cmath.rect(1, -self.pose.yaw_rad)


class StateEstimator:
    """A steady-state Kalman filter on position, velocity and a disturbance acceleration.

    Its model is a = thrust + disturbance − drag·v, at a constant height. The measured tilt gives
    the thrust's acceleration at once. Position corrects only the slow disturbance (wind, trim). So
    the estimate has neither the noise of a second difference nor the lag of a low-pass filter.

    An observation that already has a velocity and an acceleration, as a twin's may, is passed on.
    """

    def __init__(self, pendulum_length_m: float | None = None) -> None:
        self._pendulum = PendulumEstimator(pendulum_length_m) if pendulum_length_m else None
        dt = PERIOD_S
        transition = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 1]])
        thrust_noise = THRUST_NOISE_M_S2 * np.array([dt**2 / 2, dt, 0])
        process = np.outer(thrust_noise, thrust_noise) + np.diag([0, 0, DISTURBANCE_WALK**2 * dt])
        prior = solve_discrete_are(transition.T, np.eye(3, 1), process, POSITION_NOISE_M**2)
        self._gains: list[float] = (prior[0] / (prior[0, 0] + POSITION_NOISE_M**2)).tolist()
        self._pose: Pose | None = None
        self._velocity = self._disturbance = self._thrust = 0j
        self._unseen_s = 0.0

    @property
    def tracks_pendulum(self) -> bool:
        """Whether the estimates include a pendulum."""
        return self._pendulum is not None

    def update(self, observation: Observation) -> Estimate:
        """Advance to the present. Without a usable pose it only predicts, and is not valid."""
        estimate = self._update_vehicle(observation)
        if self._pendulum is None:
            return estimate
        base = estimate.pose.position_m, estimate.velocity_m_s
        return estimate._replace(pendulum=self._pendulum.update(observation, *base))

    def _update_vehicle(self, observation: Observation) -> Estimate:
        seen, dt = observation.drone, observation.elapsed_s
        velocity_m_s, acceleration_m_s2 = observation.velocity_m_s, observation.acceleration_m_s2
        if seen and velocity_m_s is not None and acceleration_m_s2 is not None:
            return Estimate(True, seen, velocity_m_s, acceleration_m_s2)
        self._unseen_s += dt
        if seen is not None and not self._plausible(seen, observation):
            seen = None
        thrust = self._thrust
        if seen is not None:
            thrust = acceleration_of(seen.roll_rad, seen.pitch_rad) * cmath.rect(1, seen.yaw_rad)
        if self._pose is None:
            if seen is None:
                return Estimate(False, Pose(UNKNOWN, *[math.nan] * 4), UNKNOWN, UNKNOWN)
            position = seen.position_m
        else:
            acceleration = (self._thrust + thrust) / 2 + self._disturbance
            acceleration -= NOMINAL_DRAG_PER_S * (self._velocity + dt / 2 * acceleration)
            position = self._pose.position_m + dt * self._velocity
            position += dt**2 / 2 * acceleration
            self._velocity += dt * acceleration
        self._thrust = thrust
        if seen is None:
            assert self._pose is not None
            self._pose = self._pose._replace(position_m=position)
            return Estimate(False, self._pose, self._velocity, UNKNOWN)
        age_s = observation.age_s
        innovation = seen.position_m + age_s * (self._velocity - age_s / 2 * thrust) - position
        # The gains are for one period. An innovation that built up over a gap is scaled down for
        # the velocity and the disturbance, and goes mostly into the position.
        periods = max(1.0, round(self._unseen_s / PERIOD_S))
        self._unseen_s = 0.0
        self._pose = seen._replace(
            position_m=position + (1 - (1 - self._gains[0]) / periods) * innovation
        )
        self._velocity += self._gains[1] * innovation / periods
        self._disturbance += self._gains[2] * innovation / periods
        acceleration = thrust + self._disturbance - NOMINAL_DRAG_PER_S * self._velocity
        acceleration *= cmath.rect(1, -seen.yaw_rad)
        return Estimate(True, self._pose, self._velocity, acceleration)

    def _plausible(self, seen: Pose, observation: Observation) -> bool:
        """Whether the vehicle can have reached this pose. Swapped markers cause flips and jumps."""
        if not all(map(cmath.isfinite, seen)):
            return False
        if self._pose is None:
            return True
        last, unseen_s = self._pose, self._unseen_s
        turn_rad = max(
            abs(seen.roll_rad - last.roll_rad),
            abs(seen.pitch_rad - last.pitch_rad),
            abs(math.remainder(seen.yaw_rad - last.yaw_rad, math.tau)),
        )
        expected_m = last.position_m + (observation.elapsed_s - observation.age_s) * self._velocity
        return (
            turn_rad < FLIP_RAD + MAX_TURN_RAD_S * unseen_s
            and abs(seen.position_m - expected_m)
            < JUMP_M + MAX_ACCELERATION_ERROR_M_S2 * unseen_s**2 / 2
            and abs(seen.height_m - last.height_m) < JUMP_M + MAX_CLIMB_M_S * unseen_s
        )
