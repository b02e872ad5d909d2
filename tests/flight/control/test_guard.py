"""The guard, on vehicles whose physics is not the simulator's, and the operator's switch."""

import math
import os
import pty
import sys
import termios
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import lipflight
from analysis.replay import audit_replay
from flight.control.guard import Guard, GuardModel
from flight.log import FlightLog
from flight.log.journal import Sample
from flight.loop import AdaptationSwitch
from flight.mission import fly
from flight.settings import ControllerSettings, FlightSettings
from flight.supervisor import Supervisor
from pipeline.flying.cockpit import Cockpit, status_line
from pipeline.stages import metrics
from pipeline.stages.subject import Subject
from tests import own_loops
from tests.support import flown, wait_until
from tests.vehicle_family import draw, rms_position

# Two of the family's vehicles that ring, and the law that upsets each.
UPSET = {"hybrid": draw(108), "lipnet": draw(225)}


def findings_of(log):
    return metrics.run(Subject(log, log.controller))


@pytest.mark.parametrize("has_model", [False, True])
@pytest.mark.parametrize("adapt", UPSET)
def test_it_saves_a_flight_that_adaptation_would_end(adapt, has_model):
    vehicle, flight = UPSET[adapt], {"adapt": adapt, "duration": 15}
    truth = (vehicle.tilt_gain, vehicle.rad_s, vehicle.damping, vehicle.link_delay_s)
    assert vehicle.fly(**flight).metadata.abort_reason
    log = vehicle.fly(**flight, guard=True, guard_model=truth if has_model else None)
    assert log.metadata.abort_reason is None
    assert rms_position(log) < 1.5 * rms_position(vehicle.fly(adapt="none", duration=15))
    assert audit_replay(log).passed
    assert any("The guard" in warning for warning in findings_of(log).warnings)


def test_a_trip_is_for_good_and_the_audit_replays_it():
    log = UPSET["lipnet"].fly(adapt="lipnet", guard=True, duration=15)
    found = findings_of(log).metrics
    after = log.samples[log.samples["t"] > found["guard_trip_s"] + 0.06]
    assert found["guard_tripped"] == 1
    assert after["guard_tripped"].all()
    assert not after[["du_x", "du_y", "guard_share"]].to_numpy().any()
    assert "GUARD" in status_line(
        Sample("task", {**after.iloc[0], "tick_compute_s": 0, "tick_late_s": 0})
    )
    config = {key: value for key, value in log.metadata.config.items() if key != "guard"}
    unguarded = FlightLog(log.samples, log.metadata.model_copy(update={"config": config}))
    assert not audit_replay(unguarded).passed


@pytest.mark.parametrize("adapt", ["lipnet", "hybrid"])
@pytest.mark.parametrize(
    "flight",
    [{}, {"task": "track", "wind_m_s": 2, "gust_m_s": 1}, {"task": "pendulum-circle"}],
    ids=["multisine", "wind", "pendulum"],
)
def test_it_leaves_a_law_that_helps_alone(adapt, flight):
    plain, guarded = (flown(adapt=adapt, duration=12, guard=on, **flight) for on in (None, True))
    assert guarded.samples[list(plain.samples)].equals(plain.samples)


def test_it_is_on_for_real_vehicles_alone():
    assert FlightSettings(vehicle="bebop").is_guarded
    assert FlightSettings(vehicle="mavlink").recorded()["guard"] is True
    assert not FlightSettings(vehicle="bebop", guard=False).is_guarded
    # A config that was made in the simulator must not switch it off.
    assert FlightSettings(**ControllerSettings().model_dump(), vehicle="bebop").is_guarded
    assert "guard" not in FlightSettings().recorded()


@pytest.mark.parametrize(("damping", "tolerance"), [(0.17, 0.02), (1.0, 0.02), (3.0, 0.03)])
def test_its_model_is_a_second_order_system(damping, tolerance):
    scale, first, second = GuardModel(1.2, 8.5, damping, 0).coefficients
    stepped = signal.lfilter([scale], [1, -first, -second], np.ones(150))
    system = ([1.2 * 8.5**2], [1, 2 * damping * 8.5, 8.5**2])
    # Without zeros, the sampled system is half a period early.
    exact = signal.step(system, T=np.arange(0, 3.02, 0.01))[1][3::2]
    np.testing.assert_allclose(stepped, exact[:150], atol=tolerance)


def test_with_a_model_it_trips_on_a_lasting_vibration_too():
    model, tripped = GuardModel(1.0, 30.0, 0.1, 0.0), []
    added = 0.4 * np.sin(0.6 * np.arange(1000))
    scale, first, second = model.coefficients
    response = signal.lfilter([0, scale], [1, -first, -second], added)
    for guard in (Guard(0), Guard(0, model)):
        for measured, sent in zip(response, added, strict=True):
            guard.monitor(complex(measured), 0j)
            guard.record_sent(0j, complex(sent))
        tripped.append(guard.has_tripped)
    assert tripped == [False, True]


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e200])
def test_bad_numbers_neither_trip_it_nor_blind_it(bad):
    guard = Guard(4, GuardModel(1.16, 8.5, 0.17, 0.16))
    for _ in range(20):
        guard.monitor(complex(bad, 0), 0j)
        guard.record_sent(0j, complex(0, bad))
    assert (guard.share, guard.has_tripped) == (1, False)
    for swing in 5 * np.sin(0.2 * np.arange(300)):
        guard.monitor(complex(swing), 0j)
        guard.record_sent(0j, complex(swing))
    assert guard.has_tripped


def test_a_labs_own_loop_has_it(tmp_path):
    peaks = {}
    for name, options in {"on": {}, "off": {"guard": False}}.items():
        vehicle = own_loops.Linear(1.16, 0.12, 0.11, rad_s=8.5, damping=0.17)
        with lipflight.Controller(delay_s=0.12, out=tmp_path / name, **options) as controller:
            result = own_loops.fly_loop(controller.step, vehicle, 100, duration_s=12)
        peaks[name] = abs(result.acceleration[-200:]).max()
        assert controller.guard_tripped == (name == "on")
        assert audit_replay(controller.log).passed
    assert peaks["on"] < peaks["off"] / 2


def test_the_switch_fades_adaptation_out_and_the_audit_follows():
    switch = AdaptationSwitch()
    log = fly(
        FlightSettings(adapt="hybrid", duration=6),
        switch=switch,
        on_sample=lambda sample: sample.values["t"] == 3 and switch.switch_off(),
    )
    size = np.hypot(log.column("du_x"), log.column("du_y"))
    assert size[150:170].all()
    assert not size[176:].any()
    assert audit_replay(log).passed
    assert "The operator switched adaptation off at 3.0 s." in findings_of(log).warnings
    edited = replace(log, samples=log.samples.assign(engagement=1.0))
    assert not audit_replay(edited).passed


def test_the_space_bar_needs_no_enter_and_the_terminal_is_given_back(monkeypatch):
    keyboard, terminal = pty.openpty()
    with os.fdopen(terminal) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        before, switch = termios.tcgetattr(terminal), AdaptationSwitch()
        with Cockpit(Supervisor(FlightSettings()), None, switch):
            assert switch.step() == 1
            os.write(keyboard, b" ")
            wait_until(lambda: switch.step() < 1)
        assert termios.tcgetattr(terminal) == before
    os.close(keyboard)
