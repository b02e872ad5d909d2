"""The pilot always wins, and a vehicle that loses lipflight holds its place. In simulated time."""

import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from flight.vehicles.mavlink.autopilots import ArduCopter, Px4

HOLD = {"px4": Px4.HOLD, "arducopter": ArduCopter.BRAKE}
# Our question for the mode goes out every 0.1 s.
NOTICE_S = 0.16


def assert_silent_after(world, time_s):
    assert max(world.times_of("setpoint")) < time_s
    assert max(world.times_of("command"), default=0) < time_s


@pytest.mark.parametrize("pilot", [True, False])
def test_a_switch_of_mode_ends_all_sending_even_if_it_is_undone(make_world, autopilot, pilot):
    world = make_world(autopilot, pilot=pilot, faults="pilot@2+0.2")
    reason = world.fly().metadata.abort_reason
    assert f"switched to {'Hold' if autopilot == 'px4' else 'Loiter'} mode" in reason
    assert ("DID NOT LAND" in reason) != pilot
    assert_silent_after(world, world.task_began_s + 2 + NOTICE_S)
    world.assert_holds_its_place()


def test_a_failsafe_ends_all_sending_even_if_it_clears(make_world, autopilot):
    world = make_world(autopilot, faults="failsafe@2+0.3")
    assert "went into a failsafe" in world.fly().metadata.abort_reason
    assert_silent_after(world, world.task_began_s + 2 + NOTICE_S)


def test_our_leaving_does_not_overrule_a_pilots_return(make_world, autopilot):
    world = make_world(autopilot, faults="pilot-returns@2")
    assert "switched to R" in world.fly().metadata.abort_reason
    assert_silent_after(world, world.task_began_s + 2 + NOTICE_S)
    world.sleep(15)
    assert world.controller.mode == world.controller.return_mode
    assert not world.controller.armed


@pytest.mark.parametrize("phase", ["climb", "braking", "landing"])
def test_the_pilot_wins_outside_the_task_too(make_world, autopilot, phase):
    world = make_world(autopilot, faults="low-battery@3")
    controller, switched_s = world.controller, []

    def switch():
        switched_s.append(world.now_s)
        controller.set_mode(controller.pilot_mode)

    has_come = {
        "climb": lambda: controller.airframe.height_m > 1,
        "braking": lambda: world.now_s > world.task_began_s + 3.3,
        "landing": lambda: controller.mode == controller.land_mode and controller.climb_m_s < -0.4,
    }[phase]
    world.when(has_come, switch)
    world.fly(height_m=2)
    assert_silent_after(world, switched_s[0] + NOTICE_S)
    world.assert_holds_its_place()
    assert controller.mode == controller.pilot_mode


@pytest.mark.parametrize("stall_s", [0.3, 0.7, 4])
def test_after_a_stall_no_setpoint_follows(make_world, autopilot, stall_s):
    world = make_world(autopilot, pilot=True)
    world.at(3, lambda: world.sleep(stall_s))
    assert "missed its deadline" in world.fly().metadata.abort_reason
    assert max(world.times_of("setpoint")) < world.task_began_s + 3.05
    world.assert_holds_its_place()
    assert world.controller.mode == HOLD[autopilot]


def test_a_stall_does_not_hide_the_pilots_switch(make_world, autopilot):
    world = make_world(autopilot, faults="pilot@3.1")
    world.at(3, lambda: world.sleep(0.3))
    world.fly()
    assert_silent_after(world, world.task_began_s + 3.05)
    assert world.controller.mode == world.controller.pilot_mode


@pytest.mark.parametrize("fault", ["dropout@3", "uplink-dropout@3", "uplink-dropout@3+0.7"])
def test_a_lost_link_leaves_it_holding_and_is_never_resumed(make_world, autopilot, fault):
    world = make_world(autopilot, pilot=True, faults=fault)
    assert "the link was silent" in world.fly().metadata.abort_reason
    assert max(world.times_of("setpoint")) < world.task_began_s + 3.05
    world.assert_holds_its_place()
    assert world.controller.mode == HOLD[autopilot]


@pytest.mark.parametrize("message", ["SYS_STATUS", "EXTENDED_SYS_STATE"])
def test_a_status_that_stays_away_ends_the_flight(make_world, autopilot, message):
    world = make_world(autopilot, pilot=True)
    world.at(2, lambda: setattr(world.emulator, f"_send_{message.lower()}", lambda: None))
    assert f"stopped telling its state ({message})" in world.fly().metadata.abort_reason
    world.assert_holds_its_place()


def test_a_gap_of_a_tenth_of_a_second_is_flown_through(make_world, autopilot):
    log = make_world(autopilot, faults="dropout@2+0.14").fly(task="excite", duration=4)
    assert log.metadata.abort_reason is None
    assert 0 < (~log.samples["valid"]).sum() < 5


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"faults": "low-battery@2"}, "the battery is low"),
        ({"faults": "estimator@2"}, "estimator lost its velocity and position"),
        (
            {"gain_change": 0.01, "gain_change_at_s": 3, "gain_change_over_s": 0, "wind_m_s": 1},
            "fence",
        ),
    ],
)
def test_the_supervisor_lands_it(make_world, autopilot, settings, reason):
    world = make_world(autopilot, **settings)
    assert reason in world.fly().metadata.abort_reason
    assert (world.controller.on_ground, world.controller.armed) == (True, False)


def test_an_abort_after_a_hand_over_brakes_and_does_not_land(make_world, autopilot):
    world = make_world(autopilot, pilot=True, faults="low-battery@4")
    assert world.fly().metadata.abort_reason == "the battery is low, at 8 %"
    assert world.controller.mode == HOLD[autopilot]
    assert world.truth[-1].speed_m_s < 0.4
    world.assert_holds_its_place()


def test_a_refusal_to_arm_is_quoted_without_a_place(make_world, autopilot):
    world = make_world(autopilot)

    def refuse():
        world.emulator._mav.statustext_send(
            mavlink.MAV_SEVERITY_CRITICAL, b"Far: \x1b47.39774, 85455940"
        )
        return False

    world.controller.arm = refuse
    log = world.fly()
    assert log.metadata.abort_reason == (
        "the autopilot refused to arm (the autopilot said: Far: …, …)"
    )
    assert log.samples.empty
    assert world.controller.mode != world.controller.external_mode


def test_a_station_that_takes_our_id_in_flight_ends_it(make_world):
    world = make_world("arducopter")
    station = mavlink.MAVLink(None, 255, 190)
    world.at(1, lambda: world.inbox.append(station.heartbeat_encode(6, 8, 0, 0, 0).pack(station)))
    assert "another station sends as system 255" in world.fly().metadata.abort_reason
    assert not world.controller.armed


def test_a_parameter_that_changes_after_preflight_ends_the_flight(make_world):
    world = make_world("px4")

    def change():
        world.controller.parameters["COM_OBL_RC_ACT"] = 0
        world.emulator._send_parameter("COM_OBL_RC_ACT")

    world.at(1, change)
    assert world.fly().metadata.abort_reason == "COM_OBL_RC_ACT was changed after preflight"
    assert not world.controller.armed


def test_a_parameter_that_was_not_checked_may_change(make_world):
    world = make_world("arducopter")

    def count_flown_seconds():
        world.controller.parameters["STAT_FLTTIME"] = world.now_s
        world.emulator._send_parameter("STAT_FLTTIME")

    world.when(lambda: world.now_s > 0.5, count_flown_seconds)
    world.at(1, count_flown_seconds)
    assert world.fly(task="excite", duration=2).metadata.abort_reason is None


def test_garbage_and_other_systems_on_the_link_change_nothing(make_world, autopilot):
    world = make_world(autopilot)
    ours, gimbal = mavlink.MAVLink(None, 1, 1), mavlink.MAVLink(None, 1, 154)
    nan = float("nan")
    packets = [
        gimbal.heartbeat_encode(26, 8, 0, 77, 0).pack(gimbal),
        gimbal.attitude_encode(10**8, 1, 1, 1, 0, 0, 0).pack(gimbal),
        ours.local_position_ned_encode(10**8, nan, 0, 0, 0, 0, 0).pack(ours),
        ours.attitude_encode(5, 1, 1, 1, 0, 0, 0).pack(ours),
        b"\x00\xfd\x09\x00\x00 is no message at all",
    ]
    world.at(1, lambda: world.inbox.extend(packets))
    log = world.fly(task="excite", duration=3)
    assert (log.metadata.abort_reason, log.metadata.timing["estimator_resets"]) == (None, 0)
