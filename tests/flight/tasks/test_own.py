"""A lab's own task: what it is told, and what happens when it goes wrong."""

import sys
import threading
import time

import numpy as np
import pytest

from analysis.replay import audit_replay
from flight.errors import InputError
from flight.mission import fly
from flight.settings import FlightSettings
from flight.tasks.own import SupervisedTask
from flight.vehicles.plants import BEBOPS
from flight.vehicles.simulator import Simulator
from pipeline.system.log_file import LogFile
from tests.realtime import judging_safety
from tests.support import wait_until

TARGET_M = np.array([0.5, -0.3])


class Watched(Simulator):
    def __init__(self, settings, heading_rad=0.0, hidden=()):
        super().__init__(BEBOPS["bebop2"], settings, heading_rad)
        self.hidden, self.ticks, self.landed = hidden, 0, False

    def observe(self):
        self.ticks += 1
        seen = super().observe()
        return seen._replace(drone=None) if self.ticks in self.hidden else seen

    def land(self):
        self.landed = True


def go_to(time_s, state):
    return 2 * (TARGET_M - state.position_m) - 2.5 * state.velocity_m_s, TARGET_M


def flown_with(task, vehicle_options=(), **options):
    settings = FlightSettings(**{"adapt": "hybrid", "duration": 8, **options})
    vehicle = Watched(settings, **dict(vehicle_options))
    with SupervisedTask(task, settings) as guarded:
        log = fly(settings, vehicle, task=guarded)
    with judging_safety():
        assert vehicle.landed
    return log


@pytest.mark.parametrize("heading_rad", [0.0, 2.0])
def test_everything_is_in_the_room_whatever_the_heading(heading_rad):
    states = []

    def watching(time_s, state):
        states.append(state)
        return go_to(time_s, state)

    log = flown_with(watching, {"heading_rad": heading_rad, "hidden": range(200, 205)})
    assert (log.metadata.abort_reason, len(log.samples)) == (None, 400)
    np.testing.assert_allclose(log.samples[["x", "y"]].iloc[-1], TARGET_M, atol=0.02)
    assert (log.samples[["target_x", "target_y"]] == TARGET_M).all(axis=None)
    assert states[0].heading_rad == pytest.approx(heading_rad, abs=0.02)
    assert sum(not state.tracked for state in states) == 5
    gained_m_s = 0.02 * np.cumsum([state.acceleration_m_s2 for state in states], axis=0)
    assert np.isfinite(gained_m_s).all()
    np.testing.assert_allclose(gained_m_s[30], states[30].velocity_m_s, atol=0.03)


def spin():
    while True:
        pass


def fail():
    raise RuntimeError("no\x1b[2J\nsolution")


FAULTS = {
    "exception": (fail, "raised RuntimeError: no[2J solution in test_own.py, line"),
    "exit": (sys.exit, "raised SystemExit"),
    "nan": (lambda: ((np.nan, 0), (0, 0)), "command that is not finite"),
    "infinite target": (lambda: ((0, 0), (0, np.inf)), "target that is not finite"),
    "no target": (lambda: (0.0, 0.0), "did not return an acceleration and a target"),
    "three axes": (lambda: ((0, 0, 0), (0, 0)), "did not return"),
    "text": (lambda: (("1", "2"), (0, 0)), "did not return"),
    "slow": (lambda: time.sleep(0.3), "one step took over 0.25 s"),
    "endless": (spin, "one step took over 0.25 s"),
}
TIMED = dict.fromkeys(("slow", "endless"), pytest.mark.emulator)


@pytest.mark.parametrize("kind", [pytest.param(k, marks=TIMED.get(k, ())) for k in FAULTS])
def test_a_fault_lands_and_keeps_the_log(kind):
    fault, reason = FAULTS[kind]
    log = flown_with(lambda time_s, state: fault() if time_s >= 1 else go_to(time_s, state))
    assert reason in log.metadata.abort_reason
    assert len(log.samples) == 50
    assert audit_replay(log).passed
    wait_until(lambda: "lipflight task" not in [one.name for one in threading.enumerate()])


@pytest.mark.parametrize("adapt", ["none", "lipnet", "hybrid", "linear", "observer", "nnet"])
def test_a_huge_command_is_limited_and_its_log_can_be_read(adapt):
    log = flown_with(lambda time_s, state: ((1e308, -1e308), (0, 0)), adapt=adapt)
    assert log.metadata.abort_reason
    assert not (log.samples["cmd_ax"].abs() > 4.6).any()
    assert LogFile.of(log).read().metadata.abort_reason == log.metadata.abort_reason


@pytest.mark.emulator
def test_steps_that_keep_missing_their_deadline():
    def sluggish(time_s, state):
        time.sleep(0.025)
        return go_to(time_s, state)

    log = flown_with(sluggish)
    assert "more than 10 of 50 steps" in log.metadata.abort_reason
    assert len(log.samples) == 10


def test_none_ends_the_task_but_not_at_once():
    log = flown_with(lambda time_s, state: go_to(time_s, state) if time_s < 1 else None)
    assert (log.metadata.abort_reason, len(log.samples)) == (None, 50)
    assert "returned nothing" in flown_with(lambda time_s, state: None).metadata.abort_reason


def test_the_fence_holds_a_task_that_runs_away():
    log = flown_with(lambda time_s, state: ((1, 0), (0, 0)))
    assert "fence" in log.metadata.abort_reason
    assert log.samples["x"].max() < 2


def test_a_start_that_raises_flies_nothing():
    class Unready:
        def start(self, setup):
            raise KeyError("solver")

    with pytest.raises(InputError, match=r"start raised KeyError: 'solver' in test_own\.py"):
        flown_with(Unready())
