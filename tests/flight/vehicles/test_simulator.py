import math

import numpy as np
import pytest
from scipy import signal

from flight.attitude import LEVEL, TiltCommand
from flight.settings import FlightSettings, WorldSettings
from flight.vehicles.plants import BEBOPS
from flight.vehicles.simulator import Disturbances, Simulator


def step_response(plant, command, heading_rad=0.0):
    vehicle = Simulator(BEBOPS[plant], FlightSettings(max_tilt_deg=20), heading_rad=heading_rad)
    poses = []
    for _ in range(200):
        poses.append(vehicle.observe().drone)
        vehicle.send(command)
    return poses


@pytest.mark.parametrize(("plant", "gain"), [("bebop2", 0.94), ("bebop-paper", 0.68)])
def test_a_step_follows_the_transfer_function(plant, gain):
    poses = step_response(plant, TiltCommand(0, 10))
    system = ([9.81 * gain * math.radians(2)], np.polymul([0.11, 1], [1, 0.3, 0]))
    expected = np.r_[np.zeros(4), signal.step(system, T=np.arange(196) * 0.02)[1]]
    error = np.array([pose.position_m.real for pose in poses]) - expected
    assert np.abs(error).max() < 0.0025
    assert error.std() == pytest.approx(0.0005, rel=0.3)


def test_right_roll_at_a_heading_of_ninety_degrees_flies_along_x():
    end = step_response("bebop2", TiltCommand(10, 0), math.pi / 2)[-1].position_m
    assert end.real > 1
    assert abs(end.imag) < 0.01


@pytest.mark.parametrize(("stick", "tilt_deg"), [(53, 11.5), (-53, -6.5), (3, 0), (-2, 0)])
def test_the_lopsided_bebop_has_a_dead_zone_and_two_slopes(stick, tilt_deg):
    poses = step_response("bebop-lopsided", TiltCommand(stick, stick))[100:]
    tilts_deg = np.degrees(np.mean([(pose.roll_rad, pose.pitch_rad) for pose in poses], axis=0))
    assert tilts_deg == pytest.approx([tilt_deg] * 2, abs=0.08)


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
