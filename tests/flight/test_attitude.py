import math

import pytest
from scipy.spatial.transform import Rotation

from flight.attitude import TiltLimit, acceleration_of, tilt_for


def test_the_tilt_points_the_thrust_along_the_acceleration():
    roll, pitch = tilt_for(2 - 3j)
    x, y, z = Rotation.from_euler("ZYX", [0, pitch, roll]).apply([0, 0, 1])
    assert 9.81 * complex(x, y) / z == pytest.approx(2 - 3j)
    assert acceleration_of(roll, pitch) == pytest.approx(2 - 3j)


def test_commands_are_whole_percents_within_the_limit():
    limit = TiltLimit(20)
    assert limit.command(9.81 * math.tan(math.radians(10.05)) + 0j) == (0, 50)
    assert limit.command(1e300j) == (-100, 0)
