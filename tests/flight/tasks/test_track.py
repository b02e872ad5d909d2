import control
import numpy as np
import pytest

from analysis.metrics import compute_metrics
from flight.control.lqr import LeadLqr, translation_system
from flight.errors import InputError
from flight.mission import fly
from flight.settings import FlightSettings
from flight.tasks.track import STATE_WEIGHTS
from flight.vehicles.plants import BEBOPS
from flight.vehicles.simulator import Simulator
from tests.support import flown


def test_the_gains_are_those_of_python_control():
    alpha, beta, dt = 0.35, 0.65, 0.02
    # The acceleration is linear between samples.
    a = [
        [1, dt, dt**2 * (2 + beta) / 6],
        [0, 1, dt * (1 + beta) / 2],
        [0, 0, beta],
    ]
    b = alpha * np.array([[dt**2 / 6], [dt / 2], [1]])
    expected = control.dlqr(a, b, np.diag(STATE_WEIGHTS), 1)[0][0]
    gains = LeadLqr(translation_system(alpha, beta), 4, STATE_WEIGHTS).gains
    np.testing.assert_allclose(gains, expected, rtol=1e-8)


@pytest.mark.parametrize("plant", ["bebop-paper", "bebop-lopsided", "rotorpy-hummingbird"])
def test_adaptation_makes_the_design_hold_on_another_vehicle(plant):
    logs = [flown(task="track", plant=plant, adapt=a, duration=15) for a in ("none", "hybrid")]
    assert [log.metadata.abort_reason for log in logs] == [None, None]
    plain_m, adapted_m = (compute_metrics(log).rms_position_m for log in logs)
    assert adapted_m < min(0.02, plain_m / 3)


def test_the_eight_lies_along_the_nose_and_ends_at_rest():
    settings = FlightSettings(task="track", adapt="hybrid", duration=16, eight_m=0.5)
    samples = fly(settings, Simulator(BEBOPS["bebop2"], settings, np.pi / 2)).samples
    whole = samples[samples["t"].between(4, 12)]
    np.testing.assert_allclose(whole["y"], 0.5 * np.sin(1.25 * whole["t"]), atol=0.02)
    np.testing.assert_allclose(whole["x"], -0.25 * np.sin(2.5 * whole["t"]), atol=0.02)
    assert samples[["x", "y", "vx", "vy"]].iloc[-1].abs().max() < 0.03


@pytest.mark.parametrize(
    ("options", "need"),
    [
        ({"eight_m": 1.5}, "m from"),
        ({"omega": 2, "room_radius_m": 5}, "m/s²"),
        ({"max_speed_m_s": 1}, "m/s,"),
    ],
)
def test_an_eight_beyond_the_limits_is_refused(options, need):
    with pytest.raises(InputError, match=f"needs [0-9.]+ {need}.*--eight-m"):
        fly(FlightSettings(task="track", **options))
