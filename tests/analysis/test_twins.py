"""The one model and its twins, against vehicles whose truth is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import lipflight
from analysis.identification.model import identify_vehicle
from analysis.replay import what_if_replay
from analysis.twin.fit import fit_guard_model, identify_twin
from flight.mission import fly
from flight.settings import ControllerSettings, FlightSettings
from flight.vehicles.simulator import Simulator
from pipeline.stages.subject import Subject
from tests import planar_plants
from tests.vehicle_family import BADLY_DAMPED, Tracking, Vehicle, rms_position


@cache
def model_of(vehicle):
    return identify_vehicle(vehicle.excite(duration=120 if vehicle.gust_m_s else 40))


@cache
def twins_of(vehicle):
    return identify_twin(model_of(vehicle))


def twins_error_m(vehicle, adapt, seed):
    settings = FlightSettings(task="family.py:Tracker", duration=15, adapt=adapt)
    twin = twins_of(vehicle).disturbed(np.random.default_rng(seed))
    return rms_position(
        fly(settings, Simulator(twin, settings), task=Tracking(vehicle.tracker, 15))
    )


@pytest.mark.parametrize(
    ("trouble", "tolerance"),
    [
        ({"heading_error_deg": 20}, 0.1),
        ({"coupling": 0.3}, 0.1),
        ({"has_load": True}, 0.2),
        ({"dead_zone_rad": 0.03}, 0.15),
        ({"gust_m_s": 2}, 0.3),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_a_twin_flies_an_eight_as_its_vehicle_does(trouble, tolerance):
    vehicle, seeds = Vehicle(**trouble), range(4 if "gust_m_s" in trouble else 1)
    for adapt in ("none", "hybrid"):
        true = [rms_position(vehicle.fly(seed=seed, duration=15, adapt=adapt)) for seed in seeds]
        twin = [twins_error_m(vehicle, adapt, seed) for seed in seeds]
        assert np.mean(twin) == pytest.approx(np.mean(true), rel=tolerance)


def test_a_varying_delay_is_told_from_gusts():
    varying = twins_of(Vehicle(extra_delay_s=0.08, delay_hold_s=0.2)).varying_delay
    assert varying.std_s == pytest.approx(0.08 / np.sqrt(12), rel=0.3)
    assert twins_of(Vehicle(gust_m_s=2)).varying_delay.std_s == 0


def test_noisy_poses_do_not_hide_a_resonance_above_the_band():
    vehicle = Vehicle(rad_s=30, damping=0.15, pose_noise_m=0.005)
    model = fit_guard_model(twins_of(vehicle))
    assert model[:3] == pytest.approx((0.9, 30, 0.15), rel=0.25)


def test_the_delay_is_that_of_the_full_model():
    models = model_of(BADLY_DAMPED)
    assert all(model.summary.delay_samples >= 13 for model in models.found.values())
    subject = Subject(models.log, models.log.controller, known_models=models)
    assert subject.recommended_delay_s == pytest.approx(0.16, abs=0.021)


def test_the_system_of_both_axes_has_the_coupling():
    mix = np.array([[1, 0.3], [-0.1, 1]])
    result = lipflight.analyze(planar_plants.open_loop_log(planar_plants.Vehicle(mix=mix)))
    point = np.exp(2j * np.pi * 0.5 * 0.02)
    b, a = planar_plants.BEBOP_LAG
    lag = np.polyval(b[::-1], 1 / point) / np.polyval(a[::-1], 1 / point)
    np.testing.assert_allclose(result.system("xy")(point), 0.94 * lag * mix, atol=0.01)
    assert result.system("y")(point) == result.system("xy")(point)[1, 1]
    assert result.metrics["forward_fit_x"] > 90


def test_a_replay_of_a_coupled_vehicle_is_what_then_flies():
    vehicle = replace(Vehicle(), coupling=0.3)
    settings = ControllerSettings(adapt="lipnet", seed=100)
    predicted = what_if_replay(model_of(vehicle).log, settings, models=model_of(vehicle))
    flown = vehicle.fly("excite", 100, 40, adapt="lipnet", room_radius_m=4)
    error = flown.column("ax")[4:] - flown.column("model_ax")[:-4]
    assert predicted.axes.found["x"].rms == pytest.approx(error.std(), rel=0.2)
