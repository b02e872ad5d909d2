"""Acceleration from an autopilot's own estimate of attitude, position and velocity."""

import cmath
import math

import numpy as np

from flight.attitude import acceleration_of
from flight.conventions import UNKNOWN, Planar
from flight.estimator import NOMINAL_DRAG_PER_S, THRUST_NOISE_M_S2, Estimate
from flight.vehicles.vehicle import Observation, Pose

# These were tuned on PX4's and ArduCopter's simulated quadrotors, with simulated GPS.
VELOCITY_NOISE_M_S = 0.03
# Random walks: of wind and trim in m/s² per √s, and of the drag in 1/s per √s.
DISTURBANCE_WALK, DRAG_WALK = 0.1, 0.005
# How far each may be from its first guess.
DISTURBANCE_SPREAD_M_S2, DRAG_SPREAD_PER_S = 0.3, 0.4
MAX_DRAG_PER_S = 2.0
# A step of the velocity that is larger is a reset of the autopilot's estimator, and not a force.
RESET_M_S, UNFORESEEN_M_S2 = 0.25, 4.0


class AutopilotEstimator:
    """A Kalman filter on the velocity, a disturbance acceleration and the drag coefficient.

    The autopilot has fused its sensors already, so its position is taken as it is. That position
    moves with each correction from GPS, and must not be differentiated. As with motion capture,
    the tilt gives the thrust's acceleration at once. The velocity corrects only the remainder,
    and slowly. Drag is the one quick part of that remainder, so it has a state of its own.
    """

    tracks_pendulum = False

    def __init__(self) -> None:
        self._pose: Pose | None = None
        self._velocity = self._disturbance = self._thrust = 0j
        self._drag_per_s = NOMINAL_DRAG_PER_S
        self._blind_s = 0.0
        # In the order of the state: velocity x and y, disturbance x and y, and drag.
        spreads = [*[VELOCITY_NOISE_M_S] * 2, *[DISTURBANCE_SPREAD_M_S2] * 2, DRAG_SPREAD_PER_S]
        self._covariance = np.diag(np.square(spreads))

    def update(self, observation: Observation) -> Estimate:
        """Advance to the present. Without a fresh state it coasts, and is not valid."""
        seen, velocity = observation.drone, observation.velocity_m_s
        dt, age_s = observation.elapsed_s, observation.age_s
        if seen is None or velocity is None:
            return self._coast(dt)
        heading = cmath.rect(1, seen.yaw_rad)
        thrust = acceleration_of(seen.roll_rad, seen.pitch_rad) * heading
        if self._pose is None:
            self._velocity, self._thrust = velocity, thrust
        else:
            self._predict(thrust, dt)
            self._correct(velocity + age_s * self._acceleration_m_s2, self._blind_s + dt)
        self._blind_s = 0.0
        self._pose = seen._replace(position_m=seen.position_m + age_s * velocity)
        acceleration = self._acceleration_m_s2
        return Estimate(True, self._pose, velocity + age_s * acceleration, acceleration / heading)

    @property
    def _acceleration_m_s2(self) -> Planar:
        return self._thrust + self._disturbance - self._drag_per_s * self._velocity

    def _coast(self, dt: float) -> Estimate:
        if self._pose is None:
            return Estimate(False, Pose(UNKNOWN, *[math.nan] * 4), UNKNOWN, UNKNOWN)
        self._blind_s += dt
        self._predict(self._thrust, dt)
        self._pose = self._pose._replace(position_m=self._pose.position_m + dt * self._velocity)
        return Estimate(False, self._pose, self._velocity, UNKNOWN)

    def _predict(self, thrust: Planar, dt: float) -> None:
        transition = np.eye(5)
        transition[0, 0] = transition[1, 1] = 1 - dt * self._drag_per_s
        transition[0, 2] = transition[1, 3] = dt
        transition[:2, 4] = -dt * self._velocity.real, -dt * self._velocity.imag
        noises = [
            *[(THRUST_NOISE_M_S2 * dt) ** 2] * 2,
            *[DISTURBANCE_WALK**2 * dt] * 2,
            DRAG_WALK**2 * dt,
        ]
        self._covariance = transition @ self._covariance @ transition.T + np.diag(noises)
        self._velocity += dt * (self._acceleration_m_s2 + (thrust - self._thrust) / 2)
        self._thrust = thrust

    def _correct(self, velocity: Planar, unseen_s: float) -> None:
        surprise = velocity - self._velocity
        if abs(surprise) > RESET_M_S + UNFORESEEN_M_S2 * unseen_s:
            self._velocity = velocity
            return
        covariance = self._covariance
        innovation = covariance[:2, :2] + VELOCITY_NOISE_M_S**2 * np.eye(2)
        gain = covariance[:, :2] @ np.linalg.inv(innovation)
        vx, vy, dx, dy, drag = (gain @ [surprise.real, surprise.imag]).tolist()
        self._covariance = covariance - gain @ innovation @ gain.T
        self._velocity += complex(vx, vy)
        self._disturbance += complex(dx, dy)
        self._drag_per_s = min(MAX_DRAG_PER_S, max(0.0, self._drag_per_s + drag))
