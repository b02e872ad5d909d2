"""What another computer sent is the command, in every log that has it."""

import numpy as np
import pytest

from analysis.gain import estimate_gain
from flight.errors import InputError
from pipeline.importers.inspection.proposal import propose
from pipeline.options import ImportOptions
from pipeline.stages.certificate import has_onboard_command, kinds_of
from tests.pipeline.importers import autopilot_files as files
from tests.pipeline.importers import known_flight as known
from tests.pipeline.importers.bags import make, save_bag
from tests.pipeline.importers.checks import imported, summaries, valid_spans_s

TIMES_S = np.arange(600) / 50
# Each command below leads the known flight by this. The autopilot's own target does not.
LEAD_S = 0.2
SENT_TURNS = known.attitude(TIMES_S + LEAD_S)
SENT_ENU = (known.acceleration(TIMES_S + LEAD_S) @ [1, 1j]) * np.exp(1j * known.HEADING_RAD)
SENT_NED = SENT_ENU.conj()
IS_OBEYED = TIMES_S < 9


def assert_is_what_was_sent(log, name, until_s=9.0):
    samples = log.samples[log.samples["valid"]]
    assert valid_spans_s(log) == [pytest.approx((0, until_s), abs=0.05)]
    truth = known.acceleration(samples["t"].to_numpy() + LEAD_S)
    np.testing.assert_allclose(samples[["cmd_ax", "cmd_ay"]], truth, atol=0.01)
    source = log.metadata.source
    assert [note for note in source.notes if "another computer sent" in note and name in note]
    assert not source.mapping["command"]["shaped"]


def test_both_logs_of_one_real_flight_give_the_whole_lag_and_one_limit(flight_data):
    logs = [imported(flight_data / f"arducopter_guided.{form}") for form in ("bin", "tlog")]
    results = [estimate_gain(log) for log in logs]
    for log, result, topic in zip(logs, results, ("GUIA", "SET_ATTITUDE_TARGET"), strict=True):
        assert summaries(log)["x"] == pytest.approx((1.01, 0.175), abs=0.03)
        assert result.joint.gamma == pytest.approx(1.0, abs=0.02)
        assert topic in log.metadata.source.notes[1]
        assert kinds_of(log.metadata) == ("ArduCopter",)
    assert results[0].lipschitz_max == pytest.approx(results[1].lipschitz_max, rel=0.1)
    # The card's log has each target from when it arrived, so it lacks the link's delay.
    assert [has_onboard_command(log.metadata) for log in logs] == [True, False]


def test_a_mapping_of_the_autopilot_s_own_target_keeps_the_whole_flight(tmp_path, flight_data):
    # Users keep such mappings from earlier releases.
    (tmp_path / "m.yaml").write_text(
        """
        command: {topic: ATTITUDE_TARGET, time: vehicle_time, frame: z-down, sampled: true,
                  qw: "q[0]", qx: "q[1]", qy: "q[2]", qz: "q[3]"}
        response: {topic: ATTITUDE, time: vehicle_time, frame: z-down, roll: roll, pitch: pitch}
        status: {topic: derived/status, time: t, landed: landed}
        mode: {topic: derived/mode, time: t, uncommanded: uncommanded,
               forward_flight: forward_flight}
        """
    )
    log = imported(flight_data / "arducopter_guided.tlog", map=str(tmp_path / "m.yaml"))
    # It flies for 82 s, and is sent attitudes for 50.
    assert log.samples["valid"].sum() / 50 > 80


def test_real_accelerations_sent_to_a_simulator_that_runs_slow(tmp_path, flight_data):
    path = flight_data / "px4_offboard_acceleration.tlog"
    log = imported(path)
    assert summaries(log)["x"] == pytest.approx((0.99, 0.27), abs=0.03)
    (tmp_path / "m.yaml").write_text(propose(path, ImportOptions()).mapping)
    assert imported(path, map=str(tmp_path / "m.yaml")).samples.equals(log.samples)


# The flight data's README has the times of each fault, on the vehicle's clock.
@pytest.mark.parametrize(
    ("name", "first_s", "faults_s"),
    [
        ("arducopter", 57.7, [(75.7, 81.7), (96.7, 98.0), (110.2, 111.5)]),
        ("px4", 34.8, [(52.8, 58.8), (87.3, 88.2)]),
    ],
)
def test_what_real_firmware_did_not_take_is_no_command(flight_data, name, first_s, faults_s):
    samples = imported(flight_data / f"{name}_faults.tlog").samples
    times_s = first_s + samples["t"][samples["valid"]]
    for start_s, end_s in faults_s:
        assert times_s.between(start_s - 1, start_s - 0.2).any()
        assert not times_s.between(start_s + 0.2, end_s - 0.2).any()


def dataflash_log(tmp_path, **more):
    (tmp_path / "f.bin").write_bytes(files.dataflash(files.dataflash_messages(TIMES_S, **more)))
    return imported(tmp_path / "f.bin")


def guided_attitudes(angles_deg, rates=0.0):
    count = len(angles_deg)
    columns = [TIMES_S[:count], angles_deg, np.broadcast_to(rates, count), np.zeros(count)]
    return [[time_s, 6, *rest] for time_s, *rest in np.column_stack(columns).tolist()]


def test_rates_alone_in_guia_are_no_level_command(tmp_path):
    angles_deg = files.ned_angles(TIMES_S + LEAD_S) * IS_OBEYED[:, None]
    log = dataflash_log(tmp_path, GUIA=guided_attitudes(angles_deg, 20.0 * (TIMES_S > 10)))
    assert_is_what_was_sent(log, "GUIA")
    assert log.metadata.source.doubts == []


def test_rates_beside_the_attitude_are_warned_of(tmp_path):
    log = dataflash_log(tmp_path, GUIA=guided_attitudes(files.ned_angles(TIMES_S + LEAD_S), 5.0))
    assert "feeds them forward" in log.metadata.source.doubts[0]


@pytest.mark.parametrize(("count", "size"), [(100, 1), (600, 0)])
def test_targets_that_are_few_or_level_give_way_to_the_autopilot_s_own(tmp_path, count, size):
    angles_deg = files.ned_angles(TIMES_S[:count]) * [size, size, 1]
    source = dataflash_log(tmp_path, GUIA=guided_attitudes(angles_deg)).metadata.source
    assert (source.mapping["command"]["topic"], source.mapping["command"]["shaped"]) == (
        "ATT",
        True,
    )
    assert "too few are logged, or they hardly vary" in " ".join(source.notes)


@pytest.mark.parametrize(("multipliers", "size"), [("F-00", 1), ("F-BB", 100)])
def test_accelerations_in_guip_count_only_without_a_position(tmp_path, multipliers, size):
    kinds = np.where(IS_OBEYED, 5, 3).tolist()
    rows = list(zip(TIMES_S, kinds, size * SENT_NED.real, size * SENT_NED.imag, strict=True))
    log = dataflash_log(tmp_path, GUIP=rows, FMTU=[[0, 3, "s-oo", multipliers]])
    assert_is_what_was_sent(log, "GUIP")


def trajectory(has_position):
    nothing = np.full((len(TIMES_S), 3), np.nan)
    return {
        "position": np.where(has_position[:, None], 1.0, nothing),
        "velocity": nothing,
        "acceleration": np.column_stack([SENT_NED.real, SENT_NED.imag, nothing[:, 0]]),
    }


@pytest.mark.parametrize("step", [1, 10])
def test_accelerations_in_a_ulog_count_in_offboard_if_they_are_logged_often(tmp_path, step):
    topics = known.px4_topics(TIMES_S)
    fields = {name: values[::step] for name, values in trajectory(TIMES_S < 0).items()}
    topics["trajectory_setpoint"] = 5e6 + 1e6 * TIMES_S[::step], fields
    flags = {"flag_control_offboard_enabled": np.array([1, 0])}
    topics["vehicle_control_mode"] = np.array([5e6, 14e6]), flags
    (tmp_path / "f.ulg").write_bytes(known.ulog(topics))
    log = imported(tmp_path / "f.ulg")
    if step == 1:
        assert_is_what_was_sent(log, "trajectory_setpoint")
    else:
        assert log.metadata.source.mapping["command"]["topic"] == "vehicle_attitude_setpoint"


def test_accelerations_that_a_ros_node_sent_to_px4(tmp_path):
    stamps = (5e6 + np.round(1e6 * TIMES_S)).astype(int).tolist()
    sent = zip(stamps, *np.float32(list(trajectory(~IS_OBEYED).values())), strict=True)
    seen = zip(
        stamps, np.float32(known.px4_topics(TIMES_S)["vehicle_attitude"][1]["q"]), strict=True
    )
    topics = {
        "/fmu/in/trajectory_setpoint": [make("px4_msgs/TrajectorySetpoint", *row) for row in sent],
        "/fmu/out/vehicle_attitude": [make("px4_msgs/VehicleAttitude", *row) for row in seen],
    }
    bag = save_bag(tmp_path / "bag", {name: (TIMES_S, rows) for name, rows in topics.items()})
    assert_is_what_was_sent(imported(bag), "/fmu/in/trajectory_setpoint")


def stamped(kind, rows, times_s=TIMES_S, stamps_s=None):
    messages = []
    for stamp_s, row in zip(times_s if stamps_s is None else stamps_s, rows, strict=True):
        stamp = make("builtin_interfaces/Time", *divmod(17 * 10**17 + round(1e9 * stamp_s), 10**9))
        messages.append(make(kind, make("std_msgs/Header", stamp, ""), *row))
    return times_s, messages


def quaternions(turns):
    return [make("geometry_msgs/Quaternion", *parts) for parts in turns.as_quat()]


def poses(turns):
    place = make("geometry_msgs/Point", 0, 0, 1)
    rows = [[make("geometry_msgs/Pose", place, turn)] for turn in quaternions(turns)]
    return stamped("geometry_msgs/PoseStamped", rows)


def attitude_targets(turns, **clock):
    return stamped(
        "mavros_msgs/AttitudeTarget", [(0, turn) for turn in quaternions(turns)], **clock
    )


def mavros_bag(tmp_path, modes=None, **topics):
    """`modes` are those before and after 9 s. A topic's name has a slash for two underscores."""
    zero, flown = make("geometry_msgs/Vector3", 0, 0, 0), known.attitude(TIMES_S)
    rows = [(turn, *[np.zeros(9), zero] * 2, np.zeros(9)) for turn in quaternions(flown)]
    topics = {"setpoint_raw__target_attitude": attitude_targets(flown)} | topics
    topics["imu__data"] = stamped("sensor_msgs/Imu", rows)
    if modes:
        rows = [[modes[second > 9]] for second in range(12)]
        topics["state"] = stamped("mavros_msgs/State", rows, np.arange(12.0))
    named = {
        f"/mavros/{name.replace('__', '/')}": content for name, content in topics.items() if content
    }
    return save_bag(tmp_path / "bag", named)


@pytest.mark.parametrize(
    ("topic", "modes"),
    [
        ("setpoint_attitude/attitude", None),
        ("setpoint_attitude/attitude", ("OFFBOARD", "POSCTL")),
        ("setpoint_raw/attitude", ("GUIDED", "LOITER")),
        ("setpoint_raw/local", ("OFFBOARD", "AUTO.LAND")),
        ("setpoint_accel/accel", None),
    ],
)
def test_what_was_sent_through_mavros(tmp_path, topic, modes):
    vectors = [make("geometry_msgs/Vector3", push.real, push.imag, 0) for push in SENT_ENU]
    origin = make("geometry_msgs/Point", 0, 0, 0)
    content = {
        "setpoint_attitude/attitude": poses(SENT_TURNS),
        "setpoint_raw/attitude": attitude_targets(SENT_TURNS),
        "setpoint_raw/local": stamped(
            "mavros_msgs/PositionTarget", [(1, 2363, origin, one, one) for one in vectors]
        ),
        "setpoint_accel/accel": stamped("geometry_msgs/Vector3Stamped", [[one] for one in vectors]),
    }
    log = imported(mavros_bag(tmp_path, modes, **{topic: content[topic]}))
    assert_is_what_was_sent(log, topic, 9 if modes else 12)


@pytest.mark.parametrize(
    ("modes", "is_shaped", "valid_s"),
    [(("LOITER", "ACRO"), True, 10), (("POSCTL", "ACRO"), False, 10), (None, True, 12)],
)
def test_the_target_that_mavros_reports_is_shaped_unless_it_is_px4_s(
    tmp_path, modes, is_shaped, valid_s
):
    bag = mavros_bag(tmp_path, modes)
    log = imported(bag)
    assert log.metadata.source.mapping["command"]["shaped"] == is_shaped
    assert valid_spans_s(log) == [pytest.approx((0, valid_s), abs=0.05)]
    for one in (log, imported(bag, map="mavros-attitude-bag")):
        assert ("input shaping" in " ".join(one.metadata.source.doubts)) == is_shaped


def test_targets_that_the_vehicle_never_listened_to_are_no_command(tmp_path):
    bag = mavros_bag(
        tmp_path,
        ("POSCTL", "POSCTL"),
        setpoint_raw__attitude=attitude_targets(SENT_TURNS),
        setpoint_raw__target_attitude=None,
    )
    with pytest.raises(InputError, match="that the vehicle followed"):
        imported(bag)


def test_a_target_that_mavros_repeats_with_its_old_stamp_is_no_command(tmp_path):
    stamps_s = np.where(TIMES_S < 11, np.minimum(TIMES_S, 3), TIMES_S)
    target = attitude_targets(known.attitude(stamps_s), stamps_s=stamps_s)
    log = imported(mavros_bag(tmp_path, setpoint_raw__target_attitude=target))
    assert valid_spans_s(log) == [pytest.approx(span, abs=0.05) for span in ((0, 3), (11, 12))]
