"""Whole flights of the emulated autopilots, in simulated time."""

import cmath
import math

import numpy as np
import pytest

from analysis.metrics import compute_metrics
from analysis.replay import audit_replay
from flight.log import read_log
from flight.vehicles.mavlink.autopilots import ArduCopter, Px4

HOLD = {"px4": Px4.HOLD, "arducopter": ArduCopter.BRAKE}
DELAY_S = {"px4": 0.12, "arducopter": 0.04}


def truth_in_the_room(world, log):
    """Return the true path at the log's times, from its start and along the nose there."""
    path = world.path(world.task_began_s)[::2][: len(log.samples)]
    start = path.iloc[0]
    return (
        (path.position_m - start.position_m) * cmath.rect(1, -start.heading_rad.real)
    ).to_numpy()


def test_it_takes_off_flies_and_lands_and_the_hybrid_helps(make_world, autopilot, tmp_path):
    errors_m = {}
    for adapt in ("none", "hybrid"):
        world = make_world(autopilot, heading_deg=130, wind_m_s=0.5)
        out = tmp_path / f"{adapt}.parquet"
        world.fly(out, adapt=adapt, duration=20, gamma_upper=1.1, delay_s=DELAY_S[autopilot])
        log = read_log(out)
        assert (log.metadata.abort_reason, len(log.samples)) == (None, 1000)
        assert (world.controller.on_ground, world.controller.armed) == (True, False)
        assert not world.times_of("parameter")
        assert audit_replay(log).passed
        logged_m = log.column("x") + 1j * log.column("y")
        assert abs(logged_m - logged_m[0] - truth_in_the_room(world, log)).max() < 0.04
        assert abs(log.column("z") - 1).max() < 0.15
        assert abs(log.column("yaw")).max() < 0.01
        errors_m[adapt] = compute_metrics(log).rms_position_m
    assert errors_m["hybrid"] < errors_m["none"] / 2


def test_the_log_names_the_vehicle_and_says_that_it_is_simulated(make_world, autopilot):
    metadata = make_world(autopilot, serial="SECRET-ID-17").fly(task="excite", duration=1).metadata
    name, firmware, gain, value = {
        "px4": ("PX4", "1.16.0-dev", "MC_ROLL_P", 6.5),
        "arducopter": ("ArduCopter", "4.7.0-dev", "ATC_INPUT_TC", 0.15),
    }[autopilot]
    config = metadata.config
    assert metadata.origin == "emulated"
    assert (config["drone_autopilot"], config["drone_firmware"]) == (name, firmware)
    assert config["drone_attitude_gains"][gain] == value
    assert len(config["drone_serial_sha256"]) == 64
    assert not config.keys() & {"connection", "plant", "mocap", "drone_banked_turn"}
    assert "SECRET" not in metadata.model_dump_json()


def test_a_pilot_hands_over_far_from_home_and_gets_a_holding_vehicle_back(make_world, autopilot):
    world = make_world(autopilot, pilot=True, heading_deg=-70)
    world.controller.airframe.position_m = 40 - 25j
    log = world.fly(duration=10, room_centre=(1, 0))
    assert log.metadata.abort_reason is None
    assert abs(complex(*log.samples[["x", "y"]].iloc[0]) - 1) < 0.05
    assert abs(world.path(world.task_began_s).height_m - 3).max() < 0.1
    # Neither arming, nor a take-off, nor the external mode is ours to ask for.
    assert len(world.times_of("command")) == 1
    assert world.controller.mode == HOLD[autopilot]
    world.assert_holds_its_place()


def test_a_mode_that_was_set_before_lipflight_came_is_no_hand_over(make_world):
    world = make_world("arducopter")
    world.controller.set_mode(ArduCopter.GUIDED)
    world.controller.arm()
    world.controller.take_off(2)
    world.when(lambda: world.now_s > 15, lambda: world.controller.set_mode(ArduCopter.LOITER))
    world.when(lambda: world.now_s > 17, lambda: world.controller.set_mode(ArduCopter.GUIDED))
    assert world.fly(take_off=False, duration=1, task="excite").metadata.abort_reason is None
    assert world.times_of("setpoint")[0] > 15
    assert world.task_began_s > 17


def test_resets_of_position_and_yaw_do_not_move_the_vehicle(make_world, autopilot):
    world = make_world(autopilot, faults="position-reset@4,yaw-reset@7", heading_deg=170)
    log = world.fly(adapt="hybrid", gamma_upper=1.1, delay_s=DELAY_S[autopilot], duration=12)
    assert (log.metadata.abort_reason, log.metadata.timing["estimator_resets"]) == (None, 2)
    target_m = log.column("target_x") + 1j * log.column("target_y")
    assert abs(truth_in_the_room(world, log) - target_m).max() < 0.25
    assert np.hypot(*np.diff(log.samples[["x", "y"]], axis=0).T).max() < 0.04
    headings_rad = world.path(world.task_began_s + 7.1).heading_rad
    assert headings_rad.max() - headings_rad.min() < math.radians(2)


def test_it_flies_on_a_late_link_that_loses_packets(make_world, autopilot):
    world = make_world(autopilot, packet_loss=0.03, link_delay_s=0.03)
    log = world.fly(task="excite", duration=10)
    assert log.metadata.abort_reason is None
    assert log.samples["valid"].all()
    assert 30 <= log.metadata.timing["link_round_trip_ms"] <= 50


@pytest.mark.parametrize(("name", "drag_per_s"), [("px4", 1.0), ("arducopter", 0.33)])
def test_the_logged_acceleration_is_the_true_one_whatever_the_drag(make_world, name, drag_per_s):
    world = make_world(name, wind_m_s=1)
    log = world.fly(duration=15)
    assert world.controller.plant.drag_per_s == drag_per_s
    true_m_s2 = np.gradient(np.gradient(truth_in_the_room(world, log), 0.02), 0.02)
    error_m_s2 = (log.column("ax") + 1j * log.column("ay") - true_m_s2)[300:-5]
    assert np.sqrt(np.mean(abs(error_m_s2) ** 2)) < 0.07
