"""What preflight and the gate refuse of an autopilot, and the remedy that they give."""

import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

import lipflight
from analysis.metrics import compute_metrics
from flight.vehicles.mavlink.autopilots import Px4

pytestmark = pytest.mark.usefixtures("blank_figures")


def failures(checks):
    return {name: check.detail for name, check in checks.items() if not check.passed}


def test_it_passes_and_sends_nothing_that_moves_or_changes_the_vehicle(make_world, autopilot):
    world = make_world(autopilot)
    checks = world.preflight()
    assert failures(checks) == {}
    assert "SIMULATED" in checks["autopilot"].detail
    world.sleep(3)
    assert len(world.wire) == 1
    assert not world.controller.in_failsafe


@pytest.mark.parametrize(
    ("name", "parameter", "value", "remedy"),
    [
        ("px4", "COM_OBL_RC_ACT", 0, 5),
        ("px4", "COM_OF_LOSS_T", 1, 0.3),
        ("px4", "COM_OF_LOSS_T", 0.1, 0.3),
        ("px4", "MPC_TILTMAX_AIR", 20, 25),
        ("arducopter", "GUID_TIMEOUT", 3, 0.3),
        ("arducopter", "FS_GCS_ENABLE", 0, 7),
        ("arducopter", "FS_GCS_ENABLE", 1, 7),
        ("arducopter", "FS_GCS_TIMEOUT", 5, 0.5),
        ("arducopter", "FS_OPTIONS", 9, 25),
        ("arducopter", "GUID_OPTIONS", 9, 1),
        ("arducopter", "MAV_GCS_SYSID", 1, 254),
    ],
)
def test_an_unsafe_parameter_is_refused_with_its_value(make_world, name, parameter, value, remedy):
    world = make_world(name, parameters=f"{parameter}={value}")
    (problem,) = failures(world.preflight()).values()
    assert problem.startswith(f"{parameter} is {value}, so ")
    assert problem.endswith(f"; set it to {remedy}.")
    with pytest.raises(lipflight.JobFailed, match="failed checks: failsafe"):
        world.fly()
    assert len(world.wire) == 1


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        *(("px4", one) for one in ("COM_OBL_RC_ACT", "COM_OF_LOSS_T")),
        *(("arducopter", one) for one in ("GUID_TIMEOUT", "GUID_OPTIONS", "FS_OPTIONS")),
    ],
)
def test_a_parameter_that_never_came_does_not_pass(make_world, name, parameter):
    world = make_world(name)
    send = world.emulator._send_parameter
    world.emulator._send_parameter = lambda one: one == parameter or send(one)
    assert f"{parameter} was not told" in failures(world.preflight())["failsafe"]


@pytest.mark.parametrize(
    ("name", "gain"), [("px4", "MC_PITCHRATE_P"), ("arducopter", "ATC_ANG_RLL_P")]
)
def test_a_gain_that_never_came_does_not_pass(make_world, name, gain):
    world = make_world(name)
    send = world.emulator._send_parameter
    world.emulator._send_parameter = lambda one: one == gain or send(one)
    assert f"has not told its {gain};" in failures(world.preflight())["autopilot"]


@pytest.mark.parametrize(
    ("message", "check"),
    [
        ("sys_status", "battery"),
        ("ekf_status_report", "estimator"),
        ("extended_sys_state", "autopilot"),
        ("autopilot_version", "autopilot"),
        ("attitude", "link"),
        ("local_position_ned", "link"),
    ],
)
def test_a_message_that_never_came_does_not_pass(make_world, message, check):
    world = make_world("arducopter")
    setattr(world.emulator, f"_send_{message}", lambda: None)
    assert list(failures(world.preflight(connect_timeout_s=2))) == [check]


@pytest.mark.parametrize(
    "link", [{"link_baud": 57600}, {"link_delay_s": 0.15}, {"packet_loss": 0.2}], ids=str
)
def test_a_slow_link_is_refused(make_world, link):
    assert "too slow for 50 Hz" in failures(make_world("px4", **link).preflight())["link"]


def test_px4_indoors_needs_a_radio_and_position_mode(make_world):
    problem = failures(make_world("px4", indoors=True).preflight())["failsafe"]
    assert "COM_OBL_RC_ACT is 5" in problem
    assert "only with a radio" in problem
    world = make_world("px4", indoors=True, pilot=True, parameters="COM_OBL_RC_ACT=0")
    assert world.fly(task="excite", duration=1).metadata.abort_reason is None
    assert world.controller.mode == Px4.POSITION


def test_a_px4_that_an_earlier_flight_left_in_its_failsafe_is_not_resumed(make_world):
    world = make_world("px4", faults="dropout@1+5")
    world.fly()
    world.sleep(5)
    assert "is in a failsafe" in failures(world.preflight(take_off=False))["autopilot"]
    assert "armed already" in failures(world.preflight(take_off=True))["autopilot"]


def test_a_ground_station_with_the_watched_id_is_refused(make_world):
    world, station = make_world("arducopter"), mavlink.MAVLink(None, 255, 190)
    world.inbox.append(station.heartbeat_encode(6, 8, 0, 0, 0).pack(station))
    assert "MAV_GCS_SYSID is 255, so another station" in failures(world.preflight())["failsafe"]


@pytest.mark.parametrize(
    ("system", "kind", "make", "problem"),
    [(1, 1, 3, "no multirotor"), (1, 2, 9, "neither PX4 nor"), (2, 2, 3, "systems 1, 2 share")],
)
def test_other_vehicles_are_refused(make_world, system, kind, make, problem):
    world, other = make_world("arducopter"), mavlink.MAVLink(None, system, 1)
    heartbeat = other.heartbeat_encode(kind, make, 0, 0, 3).pack(other)
    if system == 1:
        world.emulator._send_heartbeat = lambda: world.inbox.append(heartbeat)
    else:
        world.when(lambda: world.now_s > 0.5, lambda: world.inbox.append(heartbeat))
    assert problem in failures(world.preflight())["link"]


def test_silence_is_refused(make_world):
    checks = make_world("px4", packet_loss=1).preflight(connect_timeout_s=2)
    assert "No autopilot is heard on udpout:127.0.0.1:9" in failures(checks)["link"]


def test_the_gate_holds_a_certificate_to_its_vehicle(make_world, workspace):
    log = make_world("px4").fly(task="excite", duration=25)
    lipflight.write_log(log, "first.parquet")
    options = {"adapt": "hybrid", "lipschitz": 0.5}
    assert "γ is not known" in failures(make_world("px4").preflight(**options))["certificate"]
    options["gamma_run"] = workspace.json("gamma", "first.parquet")["run_id"]
    check = make_world("px4").preflight(**options)["certificate"]
    assert (check.passed, check.warnings) == (True, ())
    retuned = make_world("px4", parameters="MC_PITCHRATE_P=0.2")
    assert "MC_PITCHRATE_P 0.15, and the drone now has 0.2" in str(retuned.preflight(**options))
    assert "is of another drone" in str(make_world("px4", serial="2").preflight(**options))
    assert "with autopilot PX4, and" in str(make_world("arducopter").preflight(**options))
    real = make_world("px4")
    real.emulator._send_autopilot_version = lambda: real.emulator._mav.autopilot_version_send(
        0, 0x01100000, 0, 0, 0, *[bytes(8)] * 3, 0, 0, 42
    )
    assert "not the analysis of a real flight" in str(real.preflight(**options))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fly --vehicle=mavlink", "needs --connection"),
        ("fly --connection=udpin:127.0.0.1:9", "also give --vehicle mavlink"),
        ("fly --vehicle=mavlink --task=pendulum-hover", "does not see a pendulum"),
        ("fly --vehicle=mavlink --connection=127.0.0.1", "give udpin:"),
        ("fly --vehicle=mavlink --connection=tcp:127.0.0.1:99999", "give udpin:"),
        ("fly --vehicle=mavlink --connection=flight.tlog", "give udpin:"),
        ("fly --vehicle=mavlink --connection=/bin/sh", "not a serial port"),
        ("fly --vehicle=mavlink --connection=/dev/no-such-port,57600", "Cannot open"),
        ("fly --vehicle=mavlink --connection=udpin:127.0.0.1:9 --take-off", "give --yes"),
        ("emulate --pilot", "needs --autopilot"),
        ("emulate --autopilot=px4 --stream=vrpn", "is for a Parrot drone"),
        ("emulate --autopilot=px4 --faults=flip@1", "position-reset"),
        ("emulate --autopilot=px4 --parameters=COM_OF_LOSS=1", "try 'COM_OF_LOSS_T'"),
        ("emulate --autopilot=px4 --parameters=COM_OBL_RC_ACT=hold", "such as 5"),
    ],
)
def test_bad_options_get_one_line(workspace, monkeypatch, words, message):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert message in workspace.refusal(*words.split())


def test_a_flight_is_rehearsed_guarded_and_reported_so(workspace, make_world):
    make_world("px4").fly(workspace.folder / "first.parquet", task="excite", duration=20)
    run_id = workspace.json("gamma", "first.parquet")["run_id"]
    log = make_world("px4").fly(adapt="hybrid", lipschitz=0.5, gamma_run=run_id, draws=2)
    config, result = log.metadata.config, lipflight.analyze(log)
    assert (config["rehearsal"], config["guard"], len(config["guard_model"])) == (
        "cleared",
        True,
        4,
    )
    unadapted_m = compute_metrics(make_world("px4").fly()).rms_position_m
    assert config["rehearsal_rms_position_unadapted"] == pytest.approx(unadapted_m, rel=0.15)
    assert result.metrics["rms_position"] < unadapted_m / 2
    assert (result.metrics["replay_max_diff"], result.metrics["guard_tripped"]) == (0, 0)
    assert repr(result).startswith("Its rehearsal cleared it, and predicted")
