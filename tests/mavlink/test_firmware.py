"""Real PX4 and ArduCopter firmware, with simulated physics. `make test-firmware` runs these.

PX4 is its main branch of July 2025 with the SIH quadrotor, and ArduCopter is 4.7.0-dev with its `+`
quadrotor. Both have simulated GPS and no wind. Errors are against the autopilot's own estimate,
which on PX4 is 0.1 to 0.2 m RMS off the truth on each axis. Our estimator and the margin of a
rehearsal's range were tuned on flights of these two. Each fault strikes once, on the figure of
eight near its greatest speed, with the parameters that preflight advises.
"""

import json
import re
import signal
import time

import numpy as np
import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

import lipflight
from analysis.metrics import compute_metrics
from analysis.replay import audit_replay
from flight.log import read_log
from flight.vehicles.mavlink.autopilots import ArduCopter, Px4
from tests.mavlink.firmware import PREPARED, Firmware
from tests.mavlink.rig import Relay, finished, start_lipflight, wait_for_line
from tests.mavlink.world import AUTOPILOTS
from tests.realtime import MAX_RERUNS, STALL_S, judging_safety
from tests.support import wait_until
from tests.watchdog import Watchdog

pytestmark = [pytest.mark.slow, pytest.mark.emulator]

# What `lipflight analyze` finds on each, from a flight of the multisine.
DELAY_S = {"px4": 0.14, "arducopter": 0.04}
SEEDS = 5
# On a starved computer the physics run in slow motion, which is not the vehicle to be judged.
MIN_PACE = 0.93


@pytest.fixture
def firmware(request, tmp_path):
    with Firmware(request.param, tmp_path / "firmware") as firmware:
        firmware.wait_for_position()
        yield firmware


both = pytest.mark.parametrize("firmware", AUTOPILOTS, indirect=True)


def start_flight(firmware, folder, name="flight", **options):
    defaults = {"vehicle": "mavlink", "connection": firmware.connection, "adapt": "none"}
    defaults |= {"task": "track", "duration": 30, "delay_s": DELAY_S[firmware.name]}
    defaults |= {"gamma_upper": 1.2, "height_m": 2, "ceiling_m": 4, "room_radius_m": 3}
    return start_lipflight("fly", folder, defaults | {"out": f"{name}.parquet"} | options)


def handed_over(firmware, folder, name="flight", **options):
    """Return the command, once its task has begun."""
    firmware.hover()
    process = start_flight(firmware, folder, name, **options)
    wait_for_line(process, "waiting for the pilot to switch")
    firmware.hand_over()
    wait_for_line(process, " s (track|excite)")
    return process


def flown(firmware, folder, name, **options):
    """A series takes ten minutes, so a stall of the computer costs only the flight that it hits."""
    for attempt in range(1 + MAX_RERUNS):
        flight, watchdog = f"{name}-{attempt}", Watchdog()
        process, since_s = handed_over(firmware, folder, flight, **options), time.monotonic()
        code, _, err = finished(process)
        has_stalled, in_slow_motion = watchdog.stop() >= STALL_S, firmware.pace(since_s) < MIN_PACE
        with judging_safety():
            wait_until(lambda: firmware.mode == firmware.hold_mode, 5)
        if not (in_slow_motion or (code and has_stalled)):
            break
    assert code == 0, err
    log = read_log(folder / f"{flight}.parquet")
    assert audit_replay(log).passed
    return log


def assert_holds_its_place(firmware, since_s, record_property):
    """The estimate itself wanders by some 0.3 m on PX4."""
    time.sleep(9)
    track = firmware.track(since_s)
    late = track[track.time_s > track.time_s.max() - 3]
    record_property("travel_m", abs(track.position_m - track.position_m.iloc[0]).max())
    with judging_safety():
        assert firmware.armed
        assert abs(late.position_m - late.position_m.iloc[0]).max() < 0.6
        assert abs(track.height_m - track.height_m.iloc[0]).max() < 0.8


def jitter_m_s2(log):
    return np.sqrt(np.mean(np.diff(log.samples[["cmd_ax", "cmd_ay"]], axis=0) ** 2))


@both
def test_the_hybrid_halves_the_error_on_track(firmware, tmp_path, record_property):
    figures = {"none": [], "hybrid": []}
    for seed in range(SEEDS):
        for adapt, rows in figures.items():
            log = flown(firmware, tmp_path, f"{adapt}-{seed}", adapt=adapt, seed=seed)
            rows.append([compute_metrics(log).rms_position_m, jitter_m_s2(log)])
    record_property("error_m_and_jitter_m_s2", json.dumps(figures))
    error_ratio, jitter_ratio = np.mean(figures["hybrid"], 0) / np.mean(figures["none"], 0)
    assert error_ratio <= 0.5
    assert jitter_ratio <= 2


@both
def test_the_hybrid_halves_the_error_on_the_multisine(firmware, tmp_path, record_property):
    errors = {}
    for adapt in ("none", "hybrid"):
        log = flown(firmware, tmp_path, adapt, adapt=adapt, task="excite")
        errors[adapt] = [axis.rms for axis in compute_metrics(log).axes.found.values()]
    record_property("rms_model_m_s2", json.dumps(errors))
    assert max(np.divide(errors["hybrid"], errors["none"])) <= 0.5


@both
def test_a_rehearsal_foretells_the_track(firmware, tmp_path, record_property):
    source, rows = flown(firmware, tmp_path, "excite", task="excite", duration=60), {}
    for adapt in ("none", "lipnet", "hybrid"):
        log = flown(firmware, tmp_path, adapt, adapt=adapt)
        config = log.metadata.config
        options = {key: config[key] for key in ("task", "duration", "delay_s", "room_radius_m")}
        rows[adapt] = {
            "log": log,
            "options": {"adapt": adapt, **options},
            "flown_m": compute_metrics(log).rms_position_m,
        }
    # Only now, since rehearsing would starve the firmware's physics.
    for row in rows.values():
        log = row.pop("log")
        row |= lipflight.rehearse(source, **row.pop("options")).metrics
        row["guard_share"] = float(np.min(log.samples.get("guard_share", 1.0)))
    record_property("rehearsals", json.dumps(rows))
    for row in rows.values():
        # One flight may fall outside a 90 % range, but not far outside.
        low_m, high_m = (row[f"rehearsal_rms_position_{end}"] for end in ("low", "high"))
        assert low_m / 1.5 < row["flown_m"] < 1.5 * high_m
    assert (rows["hybrid"]["cleared"], rows["hybrid"]["guard_share"]) == (1, 1)


@both
def test_it_takes_off_certifies_and_flies_on_that_certificate(firmware, tmp_path, record_property):
    options = {"take_off": True, "yes": True, "json": True}
    first = start_flight(firmware, tmp_path, task="excite", duration=40, analyze=True, **options)
    code, out, err = finished(first)
    assert (code, firmware.armed) == (0, False), err
    result = json.loads(out)
    keys = ("lipschitz_max", "forward_gain_x", "forward_tau_s_x", "forward_delay_s_x")
    record_property("vehicle", json.dumps({key: result["metrics"][key] for key in keys}))
    metadata = read_log(tmp_path / "flight.parquet").metadata
    assert metadata.origin == "emulated"
    assert len(metadata.config["drone_attitude_gains"]) == 14
    options |= {"adapt": "hybrid", "lipschitz": 0.5, "gamma_run": result["run_id"], "duration": 10}
    code, _, err = finished(start_flight(firmware, tmp_path, "adapted", **options))
    assert (code, firmware.armed, "warn" in err) == (0, False, False), err
    gain = "MC_ROLL_P" if firmware.is_px4 else "ATC_ANG_RLL_P"
    firmware.set_parameter(gain, 5.0)
    code, _, err = finished(start_flight(firmware, tmp_path, "retuned", **options))
    assert (code, firmware.armed) == (1, False)
    assert f"was flown with {gain}" in err


@pytest.mark.parametrize("name", AUTOPILOTS)
def test_factory_parameters_are_refused_with_the_values_to_set(name, tmp_path):
    with Firmware(name, tmp_path / "firmware", parameters={}) as firmware:
        code, _, err = finished(start_flight(firmware, tmp_path, connect_timeout_s=90))
    assert code == 1
    (line,) = [line for line in err.splitlines() if line.startswith("FAIL")]
    changes = dict(re.findall(r"(\w+) is [\d.]+, so [^;]+; set it to ([\d.]*\d)", line))
    assert {key: float(value) for key, value in changes.items()} == PREPARED[name]


@both
@pytest.mark.parametrize("fault", ["kill", "stall", "short-stall", "link", "uplink", "ctrl-c"])
def test_without_lipflight_it_holds_its_place(firmware, tmp_path, fault, record_property):
    with Relay(firmware.connection) as relay:
        process = handed_over(firmware, tmp_path, connection=relay.connection, adapt="hybrid")
        # Near the eight's greatest speed.
        time.sleep(4.8)
        assert firmware.mode != firmware.hold_mode, finished(process)[2]
        since_s, modes_before = time.monotonic(), len(firmware.modes)
        if fault in ("stall", "short-stall"):
            process.send_signal(signal.SIGSTOP)
            time.sleep(3 if fault == "stall" else 0.3)
            process.send_signal(signal.SIGCONT)
        elif fault in ("link", "uplink"):
            relay.cut(1.0, both_ways=fault == "link")
        else:
            process.send_signal(signal.SIGKILL if fault == "kill" else signal.SIGINT)
        assert_holds_its_place(firmware, since_s, record_property)
        assert firmware.modes[modes_before:] == [firmware.hold_mode]
        assert fault == "ctrl-c" or max(relay.setpoints_s) < since_s + 0.1
        assert finished(process)[0] != 0
    assert 200 < len(read_log(tmp_path / "flight.parquet").samples) < 300


@both
def test_the_pilot_wins_and_a_switch_back_resumes_nothing(firmware, tmp_path, record_property):
    with Relay(firmware.connection) as relay:
        process = handed_over(firmware, tmp_path, connection=relay.connection)
        time.sleep(4.8)
        since_s = time.monotonic()
        firmware.request_mode(Px4.HOLD if firmware.is_px4 else ArduCopter.LOITER)
        time.sleep(0.3)
        firmware.request_mode(Px4.OFFBOARD if firmware.is_px4 else ArduCopter.GUIDED)
        assert_holds_its_place(firmware, since_s, record_property)
        record_property("last_setpoint_s", max(relay.setpoints_s) - since_s)
        assert max(relay.setpoints_s) < since_s + 0.25
        assert "was switched to" in finished(process)[2]


@both
def test_a_pilots_return_is_flown_to_its_end(firmware, tmp_path):
    process = handed_over(firmware, tmp_path)
    modes_before = len(firmware.modes)
    firmware.request_mode(Px4.RETURN if firmware.is_px4 else ArduCopter.RTL)
    wait_until(lambda: not firmware.armed, 120)
    assert firmware.hold_mode not in firmware.modes[modes_before:][:2]
    assert "was switched to R" in finished(process)[2]


@both
def test_the_autopilots_own_failsafe_wins(firmware, tmp_path):
    with Relay(firmware.connection) as relay:
        process = handed_over(firmware, tmp_path, connection=relay.connection)
        firmware.cause_failsafe()
        external = Px4.OFFBOARD if firmware.is_px4 else ArduCopter.GUIDED
        wait_until(lambda: firmware.mode != external, 25)
        seen_s = time.monotonic()
        assert "went into a failsafe" in finished(process)[2]
        assert max(relay.setpoints_s) < seen_s + 0.25


@both
def test_a_reset_of_the_position_is_flown_through(firmware, tmp_path, record_property):
    process = handed_over(firmware, tmp_path, duration=25)
    since_s = time.monotonic()
    time.sleep(3)
    firmware.cause_position_reset(north_m=20)
    code, _, err = finished(process)
    assert code == 0, err
    log = read_log(tmp_path / "flight.parquet")
    record_property("largest_step_m", abs(firmware.track(since_s).position_m.diff()).max())
    assert abs(firmware.track(since_s).position_m.diff()).max() > 10
    assert log.metadata.timing["estimator_resets"] >= 1
    assert compute_metrics(log).rms_position_m < 0.3


@pytest.mark.parametrize(
    ("name", "wrong", "right"),
    [
        ("px4", {"SIM_MAG_OFFSET_Y": -0.075}, ("SIM_MAG_OFFSET_Y", 0)),
        ("arducopter", {"COMPASS_AUTODEC": 0, "COMPASS_DEC": 0.56}, ("COMPASS_DEC", 0.21)),
    ],
    ids=AUTOPILOTS,
)
def test_a_reset_of_the_yaw_does_not_turn_the_nose(name, wrong, right, tmp_path, record_property):
    """Both read their compass afresh as they climb. Here it is put right by 20° just before."""
    with Firmware(name, tmp_path / "firmware", PREPARED[name] | wrong) as firmware:
        firmware.wait_for_position()
        options = {"take_off": True, "yes": True, "duration": 10, "height_m": 4, "ceiling_m": 6}
        process = start_flight(firmware, tmp_path, **options)
        wait_for_line(process, "taking off")
        firmware.command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, mavlink.MAVLINK_MSG_ID_ATTITUDE, 2e4)
        firmware.yaws_rad.clear()
        since_s = time.monotonic()
        wait_until(lambda: np.ptp([*firmware.track(since_s).height_m] or [0]) > 1)
        firmware.set_parameter(*right)
        code, _, err = finished(process)
    assert code == 0, err
    log = read_log(tmp_path / "flight.parquet")
    # PX4 takes much of the 20° in by degrees, before its reset.
    reset_deg = -np.degrees(max(np.diff(np.unwrap(firmware.yaws_rad)), key=abs))
    record_property("reset_deg", reset_deg)
    assert abs(reset_deg) > 3
    assert log.metadata.timing["estimator_resets"] >= 1
    # The room's x is the nose's old number, to which a blind hold would turn the vehicle back.
    assert np.degrees(log.column("yaw").mean()) == pytest.approx(reset_deg, abs=2.5)
