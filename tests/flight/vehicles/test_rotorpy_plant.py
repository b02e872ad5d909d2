"""RotorPy's vehicles, which share none of our simulator's assumptions."""

import math
import sys
from functools import cache

import numpy as np
import pytest
from rotorpy.vehicles.crazyflie_params import quad_params

from analysis.identification.model import identify_vehicle
from analysis.metrics import balance_of
from analysis.twin.fit import identify_twin
from flight.attitude import LEVEL, TiltCommand
from flight.mission import fly
from flight.settings import ROTORPY_PLANTS, FlightSettings
from flight.vehicles.plants import plant_named
from flight.vehicles.simulator import Simulator
from tests.support import flown, multisine_errors

pytestmark = pytest.mark.integration

# The unadapted Crazyflie swings up slowly: it falls after 15 s, and its twin after 21 s.
CIRCLE = {"task": "pendulum-circle", "duration": 30}
# Four rotors' drag at the speed that carries the weight.
HOVER_RAD_S = math.sqrt(quad_params["mass"] * 9.81 / (4 * quad_params["k_eta"]))
CRAZYFLIE_DRAG_PER_S = 4 * quad_params["k_d"] * HOVER_RAD_S / quad_params["mass"]


def pose_after(seconds, command, heading_rad=0.0, **settings):
    settings = FlightSettings(max_tilt_deg=20, **settings)
    vehicle = Simulator(plant_named("rotorpy-crazyflie"), settings, heading_rad)
    for _ in range(50 * seconds):
        vehicle.send(command)
    return vehicle.observe().drone


@cache
def twin_of(plant):
    return identify_twin(identify_vehicle(flown(plant=plant, adapt="none", duration=40))).twin


def test_it_takes_the_commanded_tilt_and_holds_height_and_heading():
    pose = pose_after(2, TiltCommand(50, 0), math.pi / 2, gain_change=0.5, gain_change_at_s=1)
    assert np.degrees(pose[2:]) == pytest.approx([5, 0, 90], abs=0.8)
    assert pose.height_m == pytest.approx(1, abs=0.02)
    assert pose.position_m.real > 1 > 50 * abs(pose.position_m.imag)


def test_wind_pushes_it_as_its_rotor_drag_says():
    expected_m = 2 * (3 + math.expm1(-3 * CRAZYFLIE_DRAG_PER_S) / CRAZYFLIE_DRAG_PER_S)
    assert pose_after(3, LEVEL, wind_m_s=2).position_m == pytest.approx(expected_m, rel=0.01)


@pytest.mark.parametrize(
    ("plant", "independent"), [("rotorpy-hummingbird", 0.157), ("rotorpy-crazyflie", 0.434)]
)
def test_the_hybrid_helps(plant, independent):
    plain, adapted = (multisine_errors(plant=plant, adapt=adapt) for adapt in ("none", "hybrid"))
    # A prototype that was written apart from this code measured the same without adaptation.
    assert plain[0] == pytest.approx(independent, rel=0.02)
    assert (adapted <= np.minimum(0.13, 0.65 * plain)).all()
    balance = balance_of(flown(plant=plant, adapt="hybrid", **CIRCLE))
    assert balance.ending is None
    assert balance.rms_position_m <= 0.06


@pytest.mark.parametrize("adapt", ["none", "linear", "hybrid"])
@pytest.mark.parametrize("plant", ROTORPY_PLANTS)
def test_a_twin_predicts_the_circle_and_the_falls(plant, adapt):
    real = balance_of(flown(plant=plant, adapt=adapt, **CIRCLE))
    seeds = [FlightSettings(adapt=adapt, seed=seed, **CIRCLE) for seed in range(7)]
    predicted = [balance_of(fly(one, Simulator(twin_of(plant), one))) for one in seeds]
    falls = [bool(one.ending) for one in predicted]
    if (plant, adapt) == ("rotorpy-hummingbird", "linear"):
        # It oscillates, and the vehicle itself drops the pendulum on four of these seven seeds.
        assert any(falls)
    else:
        assert np.median(falls) == bool(real.ending)
    if not real.ending:
        typical_m = np.median([one.rms_position_m for one in predicted])
        assert typical_m == pytest.approx(real.rms_position_m, rel=0.25)


def test_a_twin_finds_the_rotor_drag():
    for axis in twin_of("rotorpy-crazyflie").axes.values():
        assert axis.drag_per_s == pytest.approx(CRAZYFLIE_DRAG_PER_S, rel=0.1)


def test_without_rotorpy_the_message_says_what_to_install(workspace, monkeypatch):
    monkeypatch.setitem(sys.modules, "rotorpy.vehicles.crazyflie_params", None)
    assert ".[rotorpy]" in workspace.refusal("fly", "--plant=rotorpy-crazyflie")
