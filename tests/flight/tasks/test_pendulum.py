import numpy as np
import pytest

from analysis.metrics import balance_of
from flight.mission import fly
from flight.settings import FlightSettings
from flight.vehicles.plants import BEBOPS, Plant
from flight.vehicles.simulator import Simulator
from tests.support import flown


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("settings", "position_m", "pendulum_m"),
    [
        ({"task": "pendulum-hover"}, 0.08, 0.02),
        ({"task": "pendulum-circle"}, 0.15, 0.03),
        ({"task": "pendulum-circle", "omega": 2.09}, 0.15, 0.03),
        ({"task": "pendulum-hover", "wind_m_s": 1, "gust_m_s": 0.5, "tap_m_s": 0.1}, 0.6, 0.05),
    ],
)
def test_the_lipnet_balances_on_the_papers_bebop(settings, position_m, pendulum_m, seed):
    log = flown(duration=30, seed=seed, **settings)
    balance = balance_of(log)
    assert log.samples["phase"].unique().tolist() == ["warm-up", "settle", "balance"]
    assert balance.duration_s == 30
    assert balance.rms_position_m < position_m
    assert balance.rms_pendulum_m < pendulum_m


@pytest.mark.parametrize(("heading_rad", "omega"), [(0, 2), (2, -2)])
def test_a_vehicle_that_is_the_model_flies_the_circle_at_any_heading(heading_rad, omega):
    settings = FlightSettings(
        task="pendulum-circle", adapt="none", omega=omega, duration=20, lqr_drag_per_s=0.3
    )
    model = Plant(gain=1, lag_s=-0.02 / np.log(0.65))
    late = fly(settings, Simulator(model, settings, heading_rad)).samples[-300:]
    position = late["x"] + 1j * late["y"]
    np.testing.assert_allclose(abs(position), 0.25, atol=0.04)
    assert np.diff(np.unwrap(np.angle(position))).mean() / 0.02 == pytest.approx(omega, rel=0.03)


@pytest.mark.parametrize(
    ("settings", "phase"),
    [({"room_radius_m": 50}, "fallen"), ({}, "out-of-room"), ({"tap_m_s": 4}, "fallen")],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_fall_ends_in_a_hover_inside_the_room(settings, phase, seed):
    plant = "bebop2" if "tap_m_s" in settings else "bebop-paper"
    log = flown(task="pendulum-circle", plant=plant, adapt="none", seed=seed, **settings)
    last = log.samples.iloc[-1]
    assert (log.metadata.abort_reason, last["phase"], balance_of(log).ending) == (
        None,
        phase,
        phase,
    )
    assert np.hypot(last["vx"], last["vy"]) < 1


@pytest.mark.parametrize(
    ("hidden", "outcome"),
    [(range(200, 205), "balance"), (range(200, 230), "fallen"), (range(10**6), "settle")],
)
def test_a_pendulum_that_motion_capture_loses(hidden, outcome):
    class Occluded(Simulator):
        tick = -1

        def observe(self):
            self.tick += 1
            seen = super().observe()
            return seen._replace(pendulum_m=None) if self.tick in hidden else seen

    settings = FlightSettings(task="pendulum-hover", adapt="none", warm_up_s=0, duration=10)
    log = fly(settings, Occluded(BEBOPS["bebop2"], settings))
    assert log.samples["phase"].iloc[-1] == outcome
    assert bool(log.metadata.abort_reason) == (outcome == "settle")
