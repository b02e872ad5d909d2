import cmath

import numpy as np

from flight.attitude import tilt_for
from flight.autopilot_estimator import AutopilotEstimator
from flight.vehicles.vehicle import Observation, Pose


def test_it_finds_the_acceleration_whatever_the_thrust_drag_wind_and_bias_of_the_velocity():
    """The path is a closed form, and the tilt is what such a vehicle would need for it."""
    scale, drag_per_s, wind_m_s2, bias_m_s, yaw_rad = 0.9, 0.9, 0.4 - 0.3j, 0.5j, 2.0
    times_s = np.arange(0, 120, 0.02)
    positions_m = 0.75 * np.sin(1.25 * times_s) + 0.375j * np.sin(2.5 * times_s)
    velocities = 0.9375 * (np.cos(1.25 * times_s) + 1j * np.cos(2.5 * times_s))
    accelerations = -1.171875 * (np.sin(1.25 * times_s) + 2j * np.sin(2.5 * times_s))
    to_heading = cmath.rect(1, -yaw_rad)
    thrusts = to_heading * (accelerations + drag_per_s * velocities - wind_m_s2) / scale
    estimator, estimates = AutopilotEstimator(), []
    for position_m, velocity, thrust in zip(positions_m, velocities, thrusts, strict=True):
        pose = Pose(position_m, 1.0, *tilt_for(thrust), yaw_rad)
        estimates.append(estimator.update(Observation(pose, 0.0, velocity_m_s=velocity + bias_m_s)))
    errors_m_s2 = [one.acceleration_m_s2 for one in estimates] - to_heading * accelerations
    errors_m_s = [one.velocity_m_s for one in estimates] - velocities
    assert abs(errors_m_s2[500:]).max() < 0.04
    assert abs(errors_m_s[500:]).max() < 0.01
