"""One known flight, saved in several formats, frames and rates, must import as itself."""

import numpy as np
import pandas as pd
import pytest
import yaml
from rosbags.rosbag1 import Writer
from rosbags.typesys import Stores, get_typestore
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from flight.errors import InputError
from pipeline.importers.importer import import_flight
from pipeline.options import ImportOptions
from tests.pipeline.importers.known_flight import HEADING_RAD, acceleration, attitude, position
from tests.support import ROOT


def check(path, mapping, command_lag_s):
    samples = import_flight(path, ImportOptions(map=str(mapping))).samples[10:-10]
    times_s = samples["t"].to_numpy()
    assert samples["valid"].all()
    np.testing.assert_allclose(samples[["ax", "ay"]], acceleration(times_s), atol=0.01)
    # Held commands lag their smooth source by half their period, less half of ours.
    expected = acceleration(times_s - command_lag_s)
    np.testing.assert_allclose(
        samples[["cmd_ax", "cmd_ay"]], expected, atol=0.02 + 4 * max(0, command_lag_s)
    )


def test_a_bag_with_a_flipped_pose(tmp_path):
    store = get_typestore(Stores.ROS1_NOETIC)
    times_s = np.arange(600) / 100
    quaternions = attitude(times_s).as_quat()
    quaternions[300] = [1, 0, 0, 0]
    _, pitch, roll = attitude(times_s).as_euler("ZYX", degrees=True).T

    def make(name, *values):
        return store.types[name.replace("/", "/msg/")](*values)

    with Writer(tmp_path / "flight.bag") as bag:
        topics = {"/rigid_body_1/pose": "PoseStamped", "/data_logger/cmd_vel": "TwistStamped"}
        connections = [
            bag.add_connection(t, f"geometry_msgs/msg/{n}", typestore=store)
            for t, n in topics.items()
        ]
        for k, point in enumerate(position(times_s)):
            stamp_ns = 17 * 10**17 + k * 10**7
            header = make(
                "std_msgs/Header", k, make("builtin_interfaces/Time", *divmod(stamp_ns, 10**9)), ""
            )
            turn = make("geometry_msgs/Quaternion", *quaternions[k])
            stick = make("geometry_msgs/Vector3", pitch[k] / 10, -roll[k] / 10, 0)
            bodies = (
                make("geometry_msgs/Pose", make("geometry_msgs/Point", *point), turn),
                make("geometry_msgs/Twist", stick, stick),
            )
            for connection, body in zip(connections, bodies, strict=True):
                message = store.types[connection.msgtype](header, body)
                bag.write(connection, stamp_ns, store.serialize_ros1(message, connection.msgtype))
    check(tmp_path / "flight.bag", "bebop-mocap-bag", -0.005)
    (tmp_path / "cut.bag").write_bytes((tmp_path / "flight.bag").read_bytes()[:9000])
    with pytest.raises(InputError, match="damaged"):
        check(tmp_path / "cut.bag", "bebop-mocap-bag", 0)


def test_a_matlab_log_at_20_hz_with_step_durations(tmp_path):
    times_s = np.arange(120) / 20
    yaw, pitch, roll = attitude(times_s).as_euler("ZYX").T
    variables = {
        "log_Time": np.full((2, 120), 0.05),
        "log_QuadInputs": np.degrees([pitch, roll, 0 * roll]) / 12,
        "log_QuadStatesReal": np.vstack([position(times_s).T, pitch, roll, yaw]),
    }
    savemat(tmp_path / "flight.mat", variables)
    check(tmp_path / "flight.mat", "tudelft-bebop-mat", 0.015)
    savemat(tmp_path / "turned.mat", {name: matrix.T for name, matrix in variables.items()})
    with pytest.raises(InputError, match="choose a row"):
        check(tmp_path / "turned.mat", "tudelft-bebop-mat", 0)


def saved(tmp_path, response, mapping):
    times_s = np.arange(300) / 50
    table = {
        "t": times_s,
        **dict(zip("uv", acceleration(times_s).T, strict=True)),
        **response(times_s),
    }
    pd.DataFrame(table).to_csv(tmp_path / "flight.csv", index=False)
    content = {"command": {"time": "t", "ax": "u", "ay": "v"}, "response": {"time": "t", **mapping}}
    (tmp_path / "map.yaml").write_text(yaml.safe_dump(content))
    return tmp_path / "flight.csv", tmp_path / "map.yaml"


@pytest.mark.parametrize(("frame", "turn_deg"), [("z-up", 0), ("z-down", 180), ("y-up", -90)])
def test_a_quaternion_in_each_frame(tmp_path, frame, turn_deg):
    turn, names = Rotation.from_euler("x", turn_deg, degrees=True), ["qx", "qy", "qz", "qw"]

    def response(times_s):
        return dict(zip(names, (turn * attitude(times_s) * turn.inv()).as_quat().T, strict=True))

    check(*saved(tmp_path, response, {"frame": frame} | {name: name for name in names}), 0)


def test_a_position_in_millimetres_is_differentiated_into_the_heading_frame(tmp_path):
    def response(times_s):
        return dict(zip("xyz", 1e3 * position(times_s).T, strict=True)) | {"psi": HEADING_RAD}

    mapping = {axis: {"field": axis, "unit": "mm"} for axis in "xyz"} | {"yaw": "psi"}
    check(*saved(tmp_path, response, mapping), 0)


def test_the_example_mapping(tmp_path):
    times_s = np.arange(300) / 50
    _, pitch, roll = attitude(times_s).as_euler("ZYX", degrees=True).T
    table = {"time_ms": 1e3 * times_s, "pitch_percent": pitch / 0.15, "roll_percent": roll / 0.15}
    pd.DataFrame(table | {"phi": roll, "theta": -pitch}).to_csv(tmp_path / "f.csv")
    check(tmp_path / "f.csv", ROOT / "examples/mapping.yaml", 0)


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"pich": "u"}, "unknown key 'response.pich'; the nearest valid one is 'pitch'"),
        ({"pitch": {"field": "u", "unit": "mm"}}, "must be one of rad, deg"),
        ({"qx": "u"}, "give all of qx"),
        ({"ax": "uu"}, r"no column 'uu' \(the nearest: 'u'"),
        ({"pitch": {"field": "u", "scale": 3}}, "on its side"),
        ({"ax": "u", "time": {"field": "t", "offset_s": 100}}, "hardly overlap"),
    ],
)
def test_a_wrong_mapping_gets_its_cause(tmp_path, mapping, message):
    with pytest.raises(InputError, match=message):
        check(*saved(tmp_path, lambda _: {}, mapping), 0)
