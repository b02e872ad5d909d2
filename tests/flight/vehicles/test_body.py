import cmath

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from flight.vehicles.body import Pendulum

LENGTH_M = 0.565


def free(offset_m, rate_m_s=0j):
    pendulum = Pendulum(LENGTH_M, offset_m)
    pendulum.held, pendulum.rate_m_s = False, rate_m_s
    return pendulum


def test_it_matches_a_rod_integrated_in_three_dimensions_far_from_upright():
    def base(time_s):
        return cmath.rect(3, 5 * time_s)

    def rod(time_s, state):
        direction, spin = state[:3], state[3:]
        felt = np.array([-base(time_s).real, -base(time_s).imag, -9.81])
        return [*np.cross(spin, direction), *np.cross(direction, felt) / LENGTH_M]

    truth = solve_ivp(rod, (0, 0.5), [0, 0, 1, -0.2 / LENGTH_M, 0, 0], rtol=1e-10, atol=1e-12).y
    pendulum = free(0j, 0.2j)
    for k in range(25):
        pendulum.advance(*(base(0.02 * (k + share)) for share in (0, 0.5, 1)))
    assert abs(pendulum.offset_m) > 0.3
    assert pendulum.offset_m == pytest.approx(LENGTH_M * complex(*truth[:2, -1]), abs=1e-5)


def test_a_small_lean_grows_at_the_textbook_rate_until_it_drops():
    pendulum = free(1e-5 + 0j)
    for _ in range(50):
        pendulum.advance(0j, 0j, 0j)
    assert pendulum.offset_m == pytest.approx(1e-5 * np.cosh(np.sqrt(9.81 / LENGTH_M)), rel=1e-4)
    for _ in range(200):
        pendulum.advance(0j, 0j, 0j)
    assert pendulum.dropped
