import numpy as np
import pandas as pd
import pytest

from analysis.replay import audit_replay
from flight.mission import fly
from flight.settings import FlightSettings
from flight.vehicles.plants import BEBOPS
from flight.vehicles.simulator import Simulator
from tests.support import flown


class Troubled(Simulator):
    """Calls `trouble(tick, observation)` in place of each observation."""

    def __init__(self, trouble, heading_rad=0.0):
        super().__init__(BEBOPS["bebop2"], FlightSettings(), heading_rad)
        self.trouble, self.ticks, self.landed = trouble, 0, False

    def observe(self):
        self.ticks += 1
        return self.trouble(self.ticks, super().observe())

    def land(self):
        self.landed = True


def test_the_same_seed_gives_the_same_samples_and_another_does_not():
    first, again, other = (fly(FlightSettings(duration=5, seed=seed)).samples for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again, check_exact=True)
    assert len(first) == 250
    assert not np.allclose(first["ax"], other["ax"], atol=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_the_lipnet_halves_the_error_within_its_bound_and_the_room(seed):
    plain, adapted = (flown(adapt=adapt, seed=seed).samples for adapt in ("none", "lipnet"))
    before, after = (np.std(s["ax"].shift(-4) - s["model_ax"]) for s in (plain, adapted))
    assert after < 0.5 * before
    inputs = np.linalg.norm(adapted[["ax", "model_ax", "u_x"]], axis=1)
    assert (adapted["du_x"].abs() <= 0.8 * inputs + 1e-12).all()
    assert np.hypot(adapted["x"], adapted["y"]).max() < 1


def test_the_log_holds_what_the_vehicle_was_sent():
    percent = np.degrees(np.arctan(flown(max_tilt_deg=12).samples["cmd_ax"] / 9.81)) / 12 * 100
    np.testing.assert_allclose(percent, percent.round(), atol=1e-9)
    assert percent.abs().max() == pytest.approx(100)


def test_the_heading_changes_nothing_in_the_heading_frame():
    settings = FlightSettings(duration=10, adapt="none")
    north, west = (fly(settings, Troubled(lambda _, seen: seen, h)).samples for h in (0, 2.0))
    assert np.std(north["ax"] - west["ax"]) < 0.06


def test_a_short_occlusion_is_flown_through_and_replays():
    vehicle = Troubled(lambda tick, seen: seen._replace(drone=None) if 99 < tick < 105 else seen)
    log = fly(FlightSettings(duration=5), vehicle)
    assert log.metadata.abort_reason is None
    assert log.samples.loc[~log.samples["valid"], "du_x"].tolist() == [0] * 5
    assert audit_replay(log).max_difference == 0


def interrupt(seen):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("trouble", "reason"),
    [
        (lambda seen: seen._replace(drone=None), "tracking was lost"),
        (lambda seen: seen._replace(drone=seen.drone._replace(position_m=9j)), "tracking was lost"),
        (lambda seen: seen._replace(battery_percent=19), "battery is low"),
        (interrupt, "interrupted"),
    ],
)
def test_an_aborted_flight_lands_and_keeps_its_log(trouble, reason):
    vehicle = Troubled(lambda tick, seen: trouble(seen) if tick > 100 else seen)
    log = fly(FlightSettings(duration=5), vehicle)
    assert reason in log.metadata.abort_reason
    assert vehicle.landed
    assert 100 <= len(log.samples) <= 111


@pytest.mark.emulator
def test_a_real_time_flight_also_logs_its_timing():
    paced, free = (fly(FlightSettings(duration=1, realtime=r)) for r in (True, False))
    assert set(paced.samples) - set(free.samples) == {"tick_compute_s", "tick_late_s"}
    assert "missed_deadline_share" in paced.metadata.timing
    pd.testing.assert_frame_equal(paced.samples[free.samples.columns], free.samples)
