import cmath
import math

import numpy as np
import pytest

from flight.attitude import tilt_for
from flight.estimator import StateEstimator
from flight.vehicles.vehicle import Observation, Pose


@pytest.mark.parametrize("drag_per_s", [0.0, 0.3, 0.5])
def test_it_recovers_a_known_motion_in_wind_whatever_the_drag(drag_per_s):
    estimator, rng = StateEstimator(), np.random.default_rng(0)
    errors = []
    for k in range(600):
        position = cmath.rect(0.4, 2 * k * 0.02)
        velocity, acceleration = 2j * position, -4 * position
        thrust = (acceleration + drag_per_s * velocity - 0.5) * cmath.rect(1, -1.0)
        roll, pitch = tilt_for(thrust) + rng.normal(0, math.radians(0.25), 2)
        seen = Pose(position + complex(*rng.normal(0, 0.0005, 2)), 1.0, roll, pitch, 1.0)
        estimate = estimator.update(Observation(seen, 0.0))
        in_world = estimate.acceleration_m_s2 * cmath.rect(1, 1.0)
        errors.append((estimate.velocity_m_s - velocity, in_world - acceleration))
    velocity_error, acceleration_error = np.sqrt(np.mean(np.abs(errors[100:]) ** 2, axis=0))
    assert velocity_error < 0.02
    # A second difference of these positions would be off by 4 m/s².
    assert acceleration_error < 0.12


@pytest.mark.parametrize("lost", [None, Pose(complex(math.nan, 0), 1, 0, 0, 0)])
def test_a_lost_pose_is_marked_and_leaves_no_trace(lost):
    estimator, still = StateEstimator(), Observation(Pose(1j, 1, 0, 0, 0), 0.0)
    estimator.update(still)
    assert not estimator.update(Observation(lost, 0.0)).valid
    assert estimator.update(still)[:4] == (True, still.drone, 0, 0)
