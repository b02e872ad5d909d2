import numpy as np
import pytest

from flight.attitude import LEVEL
from flight.settings import FlightSettings, WorldSettings
from flight.vehicles.plants import BEBOPS
from flight.vehicles.simulator import Disturbances, Simulator


def test_a_level_vehicle_ends_up_drifting_with_the_wind():
    vehicle = Simulator(BEBOPS["bebop2"], FlightSettings(wind_m_s=2))
    for _ in range(500):
        vehicle.send(LEVEL)
    expected_m = 2 * (10 - (1 - np.exp(-3)) / 0.3)
    assert vehicle.observe().drone.position_m == pytest.approx(expected_m, abs=0.003)


def test_gusts_have_their_strength_and_a_memory_of_one_second():
    world = Disturbances(WorldSettings(gust_m_s=0.5), seed=0)
    wind = np.array([world.wind_m_s().imag for _ in range(100_000)])
    assert wind.std() == pytest.approx(0.5, rel=0.05)
    assert np.corrcoef(wind[50:], wind[:-50])[0, 1] == pytest.approx(np.exp(-1), abs=0.05)


def test_taps_come_at_their_interval():
    world = Disturbances(WorldSettings(tap_m_s=0.1, tap_interval_s=2), seed=0)
    taps = np.abs([world.tap_m_s() for _ in range(250)])
    assert np.flatnonzero(taps).tolist() == [99, 199]
    assert taps.max() == pytest.approx(0.1)


@pytest.mark.parametrize(("over_s", "factors"), [(0, [1, 0.6, 0.6]), (10, [1, 0.8, 0.6])])
def test_the_gain_steps_or_ramps(over_s, factors):
    settings = WorldSettings(gain_change=0.6, gain_change_at_s=5, gain_change_over_s=over_s)
    found = [Disturbances(settings, seed=0).gain_factor(time_s) for time_s in (4.98, 10, 99)]
    assert found == pytest.approx(factors, abs=0.002)
