"""The hybrid law in whole flights. `lipflight reproduce` repeats them over more seeds."""

import subprocess
import sys

import numpy as np
import pytest

from analysis.metrics import balance_of, compute_metrics
from analysis.replay import audit_replay
from analysis.signals.segments import rms
from flight.mission import fly
from flight.settings import BEBOP_PLANTS, FlightSettings
from flight.tasks.pendulum import PendulumTask
from flight.vehicles.plants import BEBOPS, Plant
from flight.vehicles.simulator import Simulator
from flight.vehicles.twin import Twin, TwinAxis
from pipeline.paper.nugap import MODELS, fly_tones, random_reference
from tests.support import ROOT, flown, multisine_errors, sampled

WIDE = {"room_radius_m": 100, "max_speed_m_s": 100, "duration": 30}
CIRCLE, HOVER = WIDE | {"task": "pendulum-circle"}, WIDE | {"task": "pendulum-hover"}


def held(**settings):
    """Return the distances to the target of a flight that kept its pendulum."""
    log = flown(adapt="hybrid", **settings)
    balance = balance_of(log)
    assert (log.metadata.abort_reason, balance.ending) == (None, None)
    return np.hypot(*balance.position_error_m.T)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("plant", BEBOP_PLANTS)
def test_it_follows_the_multisine_and_the_circle(plant, seed):
    errors = multisine_errors(plant=plant, adapt="hybrid", seed=seed)
    assert errors.max() <= 0.13
    assert (errors <= 0.65 * multisine_errors(plant=plant, adapt="none", seed=seed)).all()
    assert rms(held(plant=plant, seed=seed, task="pendulum-circle", duration=20)) <= 0.06
    assert audit_replay(flown(plant=plant, adapt="hybrid", seed=seed, duration=40)).passed


@pytest.mark.parametrize("seed", range(6))
def test_it_helps_on_random_plants(seed):
    rng = np.random.default_rng(seed)
    plant = Plant(
        gain=rng.uniform(0.55, 1.5),
        lag_s=rng.uniform(0.04, 0.2),
        delay_s=0.02 * rng.integers(3, 6),
        drag_per_s=rng.uniform(0, 0.7),
    )
    errors = []
    for adapt in ("hybrid", "none"):
        settings = FlightSettings(adapt=adapt, duration=40, seed=seed, room_radius_m=10)
        errors.append(
            compute_metrics(fly(settings, Simulator(plant, settings))).axes.found["x"].rms
        )
    assert errors[0] < 0.65 * errors[1]


@pytest.mark.parametrize("delay_s", [0.04, 0.12])
@pytest.mark.parametrize("plant", BEBOP_PLANTS)
def test_it_helps_with_a_delay_that_is_two_samples_wrong(plant, delay_s):
    adapted, plain = (
        multisine_errors(plant=plant, adapt=adapt, delay_s=delay_s) for adapt in ("hybrid", "none")
    )
    assert (adapted < 0.5 * plain).all()
    assert rms(held(plant=plant, delay_s=delay_s, **CIRCLE)) < 0.1


@pytest.mark.parametrize("seed", [0, 1])
def test_the_papers_bebop_under_disturbances(seed):
    changed = held(**CIRCLE | {"duration": 40}, gain_change=0.75, gain_change_at_s=32, seed=seed)
    assert rms(changed[:1000]) <= 0.06
    assert rms(changed[1000:]) <= 0.07
    assert rms(held(**HOVER, wind_m_s=1, gust_m_s=0.5, seed=seed)) <= 0.2
    assert rms(held(**CIRCLE, omega=3, seed=seed)) <= 0.06


@pytest.mark.parametrize("plant", BEBOP_PLANTS)
def test_taps_and_a_falling_gain_cost_no_stability(plant):
    assert held(**HOVER, plant=plant, tap_m_s=0.2).max() < 1.5
    assert held(**HOVER, plant=plant, tap_m_s=0.1, gain_change=0.6, gain_change_at_s=22).max() < 1
    assert held(**CIRCLE, plant=plant, gain_change=0.6, gain_change_at_s=22).max() < 0.4


def on_a_resonance(frequency_hz, damping, **options):
    omega = 2 * np.pi * frequency_hz
    b, a = sampled([omega**2], np.polymul([0.11, 1], [1, 2 * damping * omega, omega**2]))
    axis = TwinAxis(4, tuple(b[1:]), tuple(a), 0.3)
    settings = FlightSettings(**{"adapt": "hybrid", **CIRCLE, **options})
    return fly(settings, Simulator(Twin({"x": axis, "y": axis}), settings))


@pytest.mark.parametrize("frequency_hz", [9, 10, 11])
def test_a_sharp_resonance_near_10_hz_still_defeats_it(frequency_hz):
    """This is a known limit. If it fails, the law has improved, and the manual must say so."""
    assert balance_of(on_a_resonance(frequency_hz, 0.05, adapt="none")).ending is None
    logs = (on_a_resonance(frequency_hz, 0.05, seed=seed) for seed in range(4))
    assert any(log.metadata.abort_reason or balance_of(log).ending for log in logs)


@pytest.mark.parametrize(("frequency_hz", "damping"), [(13, 0.02), (8, 0.05), (3, 0.3)])
def test_it_does_not_feed_these_resonances(frequency_hz, damping):
    log = on_a_resonance(frequency_hz, damping)
    assert balance_of(log).ending is None
    assert balance_of(log).rms_position_m < 0.1
    assert log.samples["saturated_x"][-1000:].mean() < 0.01


@pytest.mark.parametrize("model", range(MODELS))
def test_the_nu_gap_is_halved(model):
    gaps = [
        fly_tones(
            FlightSettings(plant="bebop-paper", adapt=adapt, reference=random_reference(model)), "x"
        ).gap.value
        for adapt in ("hybrid", "none")
    ]
    assert gaps[0] < 0.5 * gaps[1]


COMPILED_IN_FLIGHT = """
import gc
from numba.core.dispatcher import Dispatcher
from flight.control.planar import compile_kernels
from flight.mission import fly
from flight.settings import FlightSettings

def count():
    return sum(len(one.signatures) for one in gc.get_objects() if isinstance(one, Dispatcher))

compile_kernels(FlightSettings(adapt="hybrid", reference=(0.01, 0.99, 0.01, 0.99)))
before = count()
fly(FlightSettings(adapt="hybrid", duration=8))
print(count() - before)
"""


def test_nothing_is_left_to_compile_in_the_air():
    printed = subprocess.check_output([sys.executable, "-c", COMPILED_IN_FLIGHT], cwd=ROOT)
    assert int(printed) == 0


class HoverThenCircle(PendulumTask):
    def _path(self, time_s):
        return super()._path(time_s - 1200)


def test_twenty_minutes_of_hover_leave_it_fit_for_the_circle():
    settings = FlightSettings(adapt="hybrid", task="pendulum-circle", duration=1220)
    vehicle = Simulator(BEBOPS["bebop-paper"], settings)
    log = fly(settings, vehicle, task=HoverThenCircle(settings, vehicle.release_pendulum))
    balance = balance_of(log)
    assert (balance.ending, balance.duration_s) == (None, 1220)
    distance_m = np.hypot(*balance.position_error_m.T)
    adjustment = log.samples.query("phase == 'balance'")["du_x"].to_numpy()
    for values in (distance_m, adjustment):
        by_half_minute = np.sqrt(np.mean(values[:60_000].reshape(40, -1) ** 2, axis=1))
        assert by_half_minute[1:].max() < 1.25 * by_half_minute[0]
    assert rms(distance_m[60_000:]) <= 0.06
    # The inverse of the plant's gain, as the warm-up taught it.
    assert 1 + log.metadata.final_weights["x"][-1][0][0] == pytest.approx(1 / 0.68, rel=0.15)
