"""MAVLink, the Crazyflie, PX4's other vehicles, and the bags that need no mapping."""

import sqlite3

import numpy as np
import pandas as pd
import pytest
from pymavlink import mavutil
from pyulog import ULog
from pyulog.ulog2csv import convert_ulog2csv

from analysis.gain import estimate_gain
from flight.errors import InputError
from pipeline.importers.inspection.proposal import propose
from pipeline.importers.readers.formats import open_file
from pipeline.options import ImportOptions
from tests.pipeline.importers import autopilot_files as files
from tests.pipeline.importers import known_flight as known
from tests.pipeline.importers.bags import make, save_bag
from tests.pipeline.importers.checks import imported, summaries
from tests.support import ROOT

TIMES_S = np.arange(500) / 50
ANGLES = files.ned_angles(TIMES_S)


def saved(tmp_path, content):
    (tmp_path / "f").write_bytes(content)
    return tmp_path / "f"


def assert_known(log, columns=("cmd_ax", "cmd_ay", "ax", "ay")):
    samples = log.samples[log.samples["valid"]]
    truth = np.tile(known.acceleration(samples["t"].to_numpy()), len(columns) // 2)
    assert len(samples) > 200
    np.testing.assert_allclose(samples[list(columns)], truth, atol=3e-3)


def test_a_real_flight_sent_over_mavlink_gives_the_same_vehicle(tmp_path, flight_data):
    path = flight_data / "ardupilot_copter_3.3.bin"
    table = files.messages_by_pymavlink(path)["ATT"].query("85_000 < TimeMS < 217_000")
    wanted, seen = (table[[f"{p}Roll", f"{p}Pitch", "Yaw"]].to_numpy() for p in ("Des", ""))
    tlog = saved(tmp_path, files.tlog(table["TimeMS"].to_numpy() / 1e3, wanted, seen, autopilot=3))
    reader = mavutil.mavlogfile(str(tlog))
    assert reader.recv_match(type="ATTITUDE").roll == pytest.approx(np.radians(seen[0, 0]))
    reader.close()
    log, expected = imported(tlog), summaries(imported(path))
    for axis, found in summaries(log).items():
        assert found == pytest.approx(expected[axis], abs=0.01)
    assert "input shaping" in " ".join(log.metadata.source.notes)
    assert not {"x", "y"} & set(log.samples)


def test_a_tlog_with_the_navigation_output_and_one_with_a_reboot(tmp_path):
    content = files.tlog(TIMES_S, ANGLES, ANGLES, target="NAV_CONTROLLER_OUTPUT")
    log = imported(saved(tmp_path, content))
    assert_known(log)
    assert "no stamp" in log.metadata.source.doubts[0]
    log = imported(saved(tmp_path, files.tlog(TIMES_S, ANGLES, ANGLES, reboot_s=5)))
    assert len(log.samples) == pytest.approx(len(TIMES_S), abs=1)


@pytest.mark.parametrize(("autopilot", "acro"), [(3, 1), (12, 5 << 16)])
def test_a_tlog_loses_its_acro(tmp_path, autopilot, acro):
    content = files.tlog(
        TIMES_S, ANGLES, ANGLES, autopilot=autopilot, mode=lambda t: acro * (t >= 7)
    )
    lost_s = imported(saved(tmp_path, content)).metadata.source.lost_s
    assert lost_s["uncommanded"] == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize(
    ("step", "mav_type", "message"),
    [(50, 2, r"too low to use.* 1\.0 Hz"), (1, 1, "an aeroplane")],
)
def test_a_tlog_that_cannot_be_used(tmp_path, step, mav_type, message):
    content = files.tlog(TIMES_S[::step], ANGLES[::step], ANGLES[::step], type=mav_type)
    with pytest.raises(InputError, match=message):
        imported(saved(tmp_path, content))


def test_a_real_micro_sd_log_and_its_tables(tmp_path, flight_data):
    path = flight_data / "crazyflie_usd_log00"
    records, log = files.micro_sd_records(path), imported(path)
    source = open_file(path, ()).source
    names = list(records.columns.drop("t"))
    read = np.column_stack([column.values for column in source.read("fixedFrequency", names)])
    np.testing.assert_array_equal(read, records[names])
    assert log.metadata.source.doubts == []
    # Its motors stop 3.3 s before its end.
    assert log.samples["t"][log.samples["airborne"]].max() == pytest.approx(30.4, abs=0.3)
    assert (
        np.corrcoef(
            log.samples["pitch"][500:1400],
            np.interp(
                log.samples["t"][500:1400],
                records["t"] - records["t"][0],
                records["stateEstimate.pitch"],
            ),
        )[0, 1]
        < -0.99
    )
    # The firmware's decoder gives milliseconds, and a lab may have turned them into seconds.
    for clock, ticks_per_s in (("timestamp", 1e3), ("time", 1)):
        records[names].assign(**{clock: records["t"] * ticks_per_s}).to_csv(tmp_path / "f.csv")
        np.testing.assert_allclose(
            imported(tmp_path / "f.csv").samples["ax"], log.samples["ax"], atol=1e-4
        )


def test_a_crazyflie_whose_pid_controller_is_idle(tmp_path):
    table = files.crazyflie_variables(TIMES_S).assign(Timestamp=1e3 * TIMES_S)
    table = table.rename(
        columns=lambda name: name.replace("stateEstimate.r", "stabilizer.r").replace(
            "stateEstimate.p", "stabilizer.p"
        )
    )
    for angle in ("roll", "pitch"):
        table[f"ctrltarget.{angle}"], table[f"controller.{angle}"] = table[f"controller.{angle}"], 0
    table.to_csv(tmp_path / "f.csv", index=False)
    assert_known(imported(tmp_path / "f.csv"))


def test_a_real_log_of_lee_s_controller(flight_data):
    log = imported(flight_data / "crazyflie_lee_log")
    assert "the command is ctrlLee.rpydx and ctrlLee.rpydy" in log.metadata.source.notes[0]
    assert summaries(log)["y"] == pytest.approx((0.85, 0.08), abs=0.035)
    assert estimate_gain(log).lipschitz_max is None


def test_a_real_target_that_stays_zero_is_no_command(flight_data):
    with pytest.raises(InputError, match=r"was not logged.*controller\.roll.*config\.txt"):
        imported(flight_data / "crazyflie_zero_target_log")


def logged_as_shipped(tmp_path, **variables):
    """Return the known flight with the variables of the shipped configuration. Most are zero."""
    lines = (ROOT / "examples/crazyflie/config.txt").read_text().splitlines()
    names = [line for line in lines if "." in line]
    # The deck takes 20 variables, and lines of 31 characters.
    assert (len(names) <= 20, max(map(len, names)) < 32) == (True, True)
    table = files.crazyflie_variables(TIMES_S).assign(**variables).reindex(columns=names)
    table.fillna(0.0).assign(timestamp=1e3 * TIMES_S).to_csv(tmp_path / "f.csv", index=False)
    return imported(tmp_path / "f.csv")


@pytest.mark.parametrize("flying", ["controller", "ctrltarget", "ctrlLee"])
@pytest.mark.parametrize("stale_from_s", [0, 1])
def test_the_live_target_beats_a_stale_one(tmp_path, flying, stale_from_s):
    live = files.crazyflie_variables(TIMES_S)[["controller.roll", "controller.pitch"]]
    variables = {name: 3 + np.minimum(TIMES_S, stale_from_s) for name in live}
    if flying == "ctrlLee":
        angles = known.attitude(TIMES_S).as_euler("ZYX").T
        variables |= {f"ctrlLee.rpyd{axis}": one for axis, one in zip("zyx", angles, strict=True)}
    else:
        variables |= {name.replace("controller", flying): live[name] for name in live}
    assert_known(logged_as_shipped(tmp_path, **variables))


def test_a_target_of_zero_under_position_control_is_not_a_level_command(tmp_path):
    live = files.crazyflie_variables(TIMES_S)
    variables = {
        f"ctrltarget.{a}": live[f"controller.{a}"] * (TIMES_S > 4) for a in ("roll", "pitch")
    }
    log = logged_as_shipped(tmp_path, **variables, **{"controller.roll": 0, "controller.pitch": 0})
    assert log.metadata.source.lost_s["uncommanded"] == pytest.approx(4, abs=0.05)
    assert_known(log)


def test_a_bad_cell_in_the_live_target_is_named_and_no_other_is_taken(tmp_path):
    cells = np.where(TIMES_S == 1, "#DIV/0!", "1.5")
    with pytest.raises(InputError, match=r"line 52: controller\.roll is '#DIV/0!'"):
        logged_as_shipped(tmp_path, **{"controller.roll": cells, "ctrltarget.roll": TIMES_S})


def test_a_micro_sd_log_with_a_wrong_checksum_is_doubted(tmp_path):
    log = imported(saved(tmp_path, files.micro_sd(TIMES_S, 2)[:-1] + b"!"))
    assert "checksum is wrong" in log.metadata.source.doubts[0]


@pytest.mark.parametrize(
    "content",
    [
        b"H Product:Blackbox flight data recorder by Nicholas Sherlock\nH Data version:2\nI\0\x80",
        b"loopIteration, time (us), axisP[0], rcCommand[0], gyroADC[0]\n" + b"0, 1, 2, 3, 4\n" * 9,
        b'"Product","Blackbox flight data recorder"\n"firmwareType",3\n'
        b'"loopIteration","time","axisP[0]","gyroADC[0]"\n' + b"0,1,2,3\n" * 9,
    ],
)
def test_betaflight_is_named(tmp_path, content):
    with pytest.raises(InputError, match=r"Betaflight.*rates.*no attitude"):
        imported(saved(tmp_path, content))


def px4_log(tmp_path, **status):
    topics = known.px4_topics(TIMES_S)
    fields = {name: np.broadcast_to(values, 4) for name, values in status.items()}
    topics["vehicle_status"] = 5e6 + np.array([0, 3e6, 4e6, 6e6]), fields
    return saved(tmp_path, known.ulog(topics))


@pytest.mark.parametrize(
    ("status", "what"),
    [
        ({"system_type": 1}, "an aeroplane"),
        ({"system_type": 20}, "a tailsitter"),
        ({"system_type": 22, "is_vtol_tailsitter": 1}, "a tailsitter"),
    ],
)
def test_px4_on_other_vehicles(tmp_path, status, what):
    path = px4_log(tmp_path, **status)
    with pytest.raises(InputError, match=f"{what}, not a multirotor"):
        imported(path)
    proposal = propose(path, ImportOptions())
    assert (proposal.mapping, what in proposal.lines[-1]) == (None, True)


# The numbers were one lower in the first half of 2025.
@pytest.mark.parametrize("types", [[1, 1, 2, 1], [0, 0, 1, 0]])
def test_a_px4_vtol_loses_its_transition_and_its_forward_flight(tmp_path, types):
    path = px4_log(tmp_path, system_type=22, vehicle_type=types, in_transition_mode=[0, 1, 0, 0])
    log = imported(path)
    assert log.metadata.source.lost_s["forward_flight"] == pytest.approx(3, abs=0.03)
    (tmp_path / "m.yaml").write_text(propose(path, ImportOptions()).mapping)
    pd.testing.assert_frame_equal(imported(path, map=str(tmp_path / "m.yaml")).samples, log.samples)


def mavros_messages(kind, is_stamped=True):
    messages = []
    for time_s, point, turn in zip(
        TIMES_S, known.position(TIMES_S), known.attitude(TIMES_S), strict=True
    ):
        stamp = divmod(is_stamped * (17 * 10**17 + round(1e9 * time_s)), 10**9)
        header = make("std_msgs/Header", make("builtin_interfaces/Time", *stamp), "")
        quaternion, zero = (
            make("geometry_msgs/Quaternion", *turn.as_quat()),
            make("geometry_msgs/Vector3", 0, 0, 0),
        )
        pose = make("geometry_msgs/Pose", make("geometry_msgs/Point", *point), quaternion)
        twist = make(
            "geometry_msgs/TwistWithCovariance",
            make("geometry_msgs/Twist", zero, zero),
            np.zeros(36),
        )
        fields = {
            "mavros_msgs/AttitudeTarget": (128 if time_s >= 8 else 7, quaternion),
            "mav_msgs/RollPitchYawrateThrust": turn.as_euler("ZYX")[:0:-1],
            "geometry_msgs/PoseStamped": (pose,),
            "nav_msgs/Odometry": (
                "",
                make("geometry_msgs/PoseWithCovariance", pose, np.zeros(36)),
                twist,
            ),
            "sensor_msgs/Imu": (quaternion, *[np.zeros(9), zero] * 2, np.zeros(9)),
        }
        messages.append(make(kind, header, *fields[kind]))
    return TIMES_S, messages


TARGET = ("setpoint_raw/attitude", "mavros_msgs/AttitudeTarget")
RPYT = ("setpoint_raw/roll_pitch_yawrate_thrust", "mav_msgs/RollPitchYawrateThrust")
ODOMETRY = ("local_position/odom", "nav_msgs/Odometry")


@pytest.mark.parametrize(
    ("command", "response", "is_stamped", "mapping"),
    [
        (TARGET, ("imu/data", "sensor_msgs/Imu"), True, "mavros-attitude-bag"),
        (TARGET, ODOMETRY, False, "mavros-attitude-odometry-bag"),
        (
            TARGET,
            ("local_position/pose", "geometry_msgs/PoseStamped"),
            True,
            "mavros-attitude-pose-bag",
        ),
        (RPYT, ODOMETRY, True, "mavros-rpyt-odometry-bag"),
    ],
)
def test_mavros_needs_no_mapping(tmp_path, command, response, is_stamped, mapping):
    topics = {
        f"/uav1/mavros/{command[0]}": mavros_messages(command[1], is_stamped),
        f"/uav1/mavros/{response[0]}": mavros_messages(response[1]),
    }
    log = imported(save_bag(tmp_path / "bag", topics))
    assert_known(log)
    if is_stamped:
        by_name = imported(tmp_path / "bag", map=mapping)
        pd.testing.assert_frame_equal(by_name.samples, log.samples)
    assert log.metadata.source.lost_s.get("uncommanded", 0) == pytest.approx(
        2 * (command == TARGET), abs=0.03
    )


def px4_bag(path, ulog, names):
    topics = {}
    for name, kind, field in zip(
        names, ("VehicleAttitudeSetpoint", "VehicleAttitude"), ("q_d", "q"), strict=True
    ):
        data = ulog.get_dataset("vehicle_attitude" + "_setpoint" * (field == "q_d")).data
        parts = np.column_stack([data[f"{field}[{n}]"] for n in range(4)])
        rows = zip(data["timestamp"].tolist(), parts, strict=True)
        topics[name] = data["timestamp"] / 1e6, [make(f"px4_msgs/{kind}", *row) for row in rows]
    return save_bag(path, topics)


@pytest.mark.parametrize(
    "names",
    [
        ("/fmu/out/vehicle_attitude_setpoint_v1", "/fmu/out/vehicle_attitude"),
        ("/px4_1/fmu/vehicle_attitude_setpoint/out", "/px4_1/fmu/vehicle_attitude/out"),
    ],
)
def test_px4_msgs_give_what_the_ulog_gives(tmp_path, flight_data, names):
    path = flight_data / "px4_outdoor.ulg"
    log = imported(px4_bag(tmp_path / "bag", ULog(str(path)), names))
    columns = ["cmd_ax", "cmd_ay", "ax", "ay"]
    np.testing.assert_allclose(log.samples[columns], imported(path).samples[columns], atol=1e-6)


def test_the_two_tables_of_ulog2csv_give_what_the_ulog_gives(tmp_path, flight_data):
    path, topics = flight_data / "px4_outdoor.ulg", "vehicle_attitude,vehicle_attitude_setpoint"
    convert_ulog2csv(str(path), topics, str(tmp_path), ",", None, None)
    attitude, setpoint = (tmp_path / f"px4_outdoor_{topic}_0.csv" for topic in topics.split(","))
    log, columns = imported(attitude, commands=setpoint), ["cmd_ax", "cmd_ay", "ax", "ay"]
    np.testing.assert_allclose(log.samples[columns], imported(path).samples[columns], atol=1e-5)
    attitude.write_text(attitude.read_text().replace("timestamp", "TIMESTAMP"))
    assert imported(attitude, commands=setpoint).samples.equals(log.samples)
    for file, options in ((attitude, {}), (setpoint, {"commands": attitude})):
        with pytest.raises(InputError, match=r"one topic of a ULog.*--commands"):
            imported(file, **options)


def test_a_bag_without_its_definitions_says_so_in_inspect_too(tmp_path):
    path = save_bag(tmp_path / "bag", {f"/mavros/{TARGET[0]}": mavros_messages(TARGET[1])})
    database = sqlite3.connect(next(path.glob("*.db3")))
    database.executescript("DELETE FROM message_definitions")
    database.close()
    message = "does not define the type mavros_msgs/msg/AttitudeTarget"
    with pytest.raises(InputError, match=message):
        imported(path)
    assert message in " ".join(propose(path, ImportOptions()).lines)


@pytest.mark.parametrize(("decimal", "thousands"), [".,", ",."])
def test_a_crazyflie_table_with_grouped_stamps_and_an_empty_column(tmp_path, decimal, thousands):
    stamps = [f"{5000 + 20 * row:,}".replace(",", thousands) for row in range(len(TIMES_S))]
    table = files.crazyflie_variables(TIMES_S).assign(
        **{"Timestamp": stamps, "stateEstimate.x": ""}
    )
    table.to_csv(tmp_path / "f.csv", sep=";", decimal=decimal, index=False)
    assert_known(imported(tmp_path / "f.csv"))


def test_two_log_blocks_of_cfclient(tmp_path):
    table = files.crazyflie_variables(TIMES_S).set_index(5000 + 20 * np.arange(len(TIMES_S)))
    for group in ("controller", "stateEstimate"):
        table.filter(like=group).to_csv(tmp_path / f"{group}.csv", index_label="Timestamp")
    assert_known(imported(tmp_path / "stateEstimate.csv", commands=tmp_path / "controller.csv"))
