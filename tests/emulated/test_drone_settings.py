"""What the drone keeps from one user to the next, and which drone it is."""

import hashlib

import pytest

from flight.log import read_log
from tests.emulated.rig import Rig, failures

pytestmark = pytest.mark.emulator


def sent(rig, command):
    return [entry["arguments"][0] for entry in rig.wire if entry.get("command") == command]


def test_a_certificate_is_of_the_drone_and_the_settings_that_flew(emulate, workspace):
    # Away from 127.0.*, Olympe also sends its clock, as it does to a real drone.
    rig = emulate(address="127.1.0.1", serial="PI040384AH7G123456", hold_s=1)
    rig.fly(duration=15, max_tilt_rate_deg_s=250)
    assert rig.times_of("CurrentDateTime")
    assert (sent(rig, "MaxPitchRollRotationSpeed"), sent(rig, "BankedTurn")) == ([250], [0])
    assert rig.times_of("FlatTrim")[0] < rig.times_of("TakeOff")[0]
    analysed = workspace.json("analyze", rig.out)
    config = read_log(rig.out).metadata.config
    assert config["drone_serial_sha256"] == hashlib.sha256(b"PI040384AH7G123456").hexdigest()
    assert b"7G123456" not in rig.out.read_bytes()
    logged = [config[f"drone_{key}"] for key in ("firmware", "max_tilt_rate_deg_s", "banked_turn")]
    assert logged == ["4.7.1", 250, False]
    # On a busy computer the emulator skips some of its 120 frames a second.
    assert 90 < analysed["metrics"]["mocap_rate_hz"] < 122
    assert analysed["metrics"]["mocap_latency_ms"] < 2

    def preflight(rig, rate_deg_s):
        options = {"gamma_run": analysed["run_id"], "lipschitz": 0.5}
        return workspace.call(*rig.words("preflight", max_tilt_rate_deg_s=rate_deg_s, **options))

    code, out, _ = preflight(rig, 250)
    assert (code, "warn" in out) == (0, False), out
    assert "--max-tilt-rate-deg-s 250" in failures(preflight(rig, 300)[1])["certificate"]
    (workspace.folder / "other").mkdir()
    other = Rig(workspace.folder / "other", serial="PI040384AH7G654321")
    rig.processes += other.processes
    assert "is of another drone" in failures(preflight(other, 250)[1])["certificate"]


@pytest.mark.parametrize(
    ("drone", "reason"),
    [
        ({"needs_calibration": True}, "asks for a calibration"),
        ({"max_altitude_m": 1}, "MaxAltitude is 1 m"),
        ({"geofence_m": 10}, "geofence is narrower than the room"),
    ],
)
def test_the_drones_own_limits_can_stop_a_flight(emulate, workspace, drone, reason):
    code, out, _ = workspace.call(
        *emulate(**drone).words("preflight", adapt="none", room_radius_m=6)
    )
    assert (code, list(failures(out))) == (1, ["drone"])
    assert reason in out


def test_a_gps_fix_is_a_warning_and_the_return_home_is_put_off(emulate, workspace):
    rig = emulate(gps_fix=True, geofence_m=100)
    gps, geofence = workspace.json(*rig.words("preflight", adapt="none"))["warnings"]
    assert "climb to about 20 m after 120 s" in gps
    assert "geofence" in geofence


@pytest.mark.parametrize(
    ("vehicle", "events", "check", "named"),
    [
        (
            "bebop",
            "AlertStateChanged,AltitudeChanged,AttitudeChanged,MagnetoCalibrationRequiredState,"
            "GPSFixStateChanged,GpsLocationChanged,MaxAltitudeChanged,MaxDistanceChanged,"
            "NoFlyOverMaxDistanceChanged,ProductVersionChanged,ProductSerialLowChanged,"
            "ReturnHomeDelayChanged",
            "drone",
            "altitude, attitude, alerts, calibration, GPS fix, MaxAltitude, MaxDistance, geofence, "
            "firmware, serial number, ReturnHomeDelay;",
        ),
        ("bebop", "FlatTrimChanged", "drone", "flat trim"),
        ("bebop", "BatteryStateChanged", "battery", "not reported its charge"),
        ("anafi", "AlertStateChanged,Alarms", "drone", "told its alerts;"),
        (
            "anafi",
            "FlyingStateChanged,BankedTurnChanged,AutoTriggerModeChanged",
            "link",
            "state, banked_turn, auto_return_home;",
        ),
    ],
    ids=["states", "trim", "battery", "alarms", "settings"],
)
def test_a_message_that_never_came_does_not_pass(emulate, workspace, vehicle, events, check, named):
    rig = emulate(vehicle=vehicle, withhold=events)
    code, out, _ = workspace.call(*rig.words("preflight", adapt="none"))
    assert (code, list(failures(out))) == (1, [check])
    assert named in failures(out)[check]
