"""One known flight, and writers that save it as other programs do."""

import struct

import h5py
import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

HEADING_RAD = 1.6


def acceleration(times_s):
    return np.column_stack([np.sin(4 * times_s), 0.5 * np.cos(7 * times_s)])


def attitude(times_s):
    forward, left = acceleration(times_s).T
    angles = [
        np.full(len(left), HEADING_RAD),
        np.arctan(forward / 9.81),
        np.arctan(-left / np.hypot(forward, 9.81)),
    ]
    return Rotation.from_euler("ZYX", np.column_stack(angles))


def position(times_s):
    body = np.column_stack([-acceleration(times_s) / [16, 49], np.ones(len(times_s))])
    return Rotation.from_euler("z", HEADING_RAD).apply(body)


def pose_in(turn_deg, times_s):
    """Return the position and the attitude in a frame that is turned about x."""
    turn = Rotation.from_euler("x", turn_deg, degrees=True)
    return turn.apply(position(times_s)), turn * attitude(times_s) * turn.inv()


def ulog(topics):
    """Return a ULog file, by PX4's specification, of {topic: (times in µs, {field: floats})}."""

    def message(kind, payload):
        return struct.pack("<HB", len(payload), ord(kind)) + payload

    content, rows = b"ULog\x01\x12\x35\x01" + bytes(8), []
    for name, (_, fields) in topics.items():
        kinds = [
            f"float[{v.shape[1]}] {f}" if v.ndim > 1 else f"float {f}" for f, v in fields.items()
        ]
        content += message("F", f"{name}:uint64_t timestamp;{';'.join(kinds)};".encode())
    for number, (name, (times_us, fields)) in enumerate(topics.items()):
        content += message("A", struct.pack("<BH", 0, number) + name.encode())
        table = np.column_stack(list(fields.values())).astype("<f4")
        for index, (time_us, row) in enumerate(zip(times_us, table, strict=True)):
            rows.append(
                (index / len(table), struct.pack("<HQ", number, int(time_us)) + row.tobytes())
            )
    return content + b"".join(message("D", row) for _, row in sorted(rows))


def px4_topics(times_s, setpoint="q_d"):
    place, turn = pose_in(180, times_s)
    times_us, quaternion = 5e6 + np.round(1e6 * times_s), turn.as_quat(scalar_first=True)
    euler = dict(zip(["yaw_body", "pitch_body", "roll_body"], turn.as_euler("ZYX").T, strict=True))
    wanted = {"q_d": quaternion} if setpoint == "q_d" else euler | {"q_d": 0 * quaternion}
    return {
        "vehicle_attitude_setpoint": (times_us, wanted),
        "vehicle_attitude": (times_us, {"q": quaternion}),
        "vehicle_local_position": (times_us[::5], dict(zip("xyz", place[::5].T, strict=True))),
        "vehicle_land_detected": (np.array([5e6]), {"landed": np.zeros(1)}),
    }


def save_mat_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, matrix in variables.items():
            file[name] = np.atleast_2d(matrix).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_bebop_autonomy_bag(path, times_s, storage):
    store = get_typestore(Stores.LATEST)
    _, pitch, roll = attitude(times_s).as_euler("ZYX", degrees=True).T

    def make(name, *values):
        return store.types[name.replace("/", "/msg/")](*values)

    with Writer(path, version=9, storage_plugin=StoragePlugin[storage]) as bag:
        topics = {
            "/bebop/cmd_vel": "geometry_msgs/msg/Twist",
            "/bebop/odom": "nav_msgs/msg/Odometry",
        }
        connections = [bag.add_connection(*topic, typestore=store) for topic in topics.items()]
        for k, (point, turn) in enumerate(
            zip(position(times_s), attitude(times_s).as_quat(), strict=True)
        ):
            stick = make("geometry_msgs/Vector3", pitch[k] / 20, -roll[k] / 20, 0)
            twist = make("geometry_msgs/Twist", stick, stick)
            pose = make(
                "geometry_msgs/Pose",
                make("geometry_msgs/Point", *point),
                make("geometry_msgs/Quaternion", *turn),
            )
            odometry = make(
                "nav_msgs/Odometry",
                make("std_msgs/Header", make("builtin_interfaces/Time", 0, 0), ""),
                "",
                make("geometry_msgs/PoseWithCovariance", pose, np.zeros(36)),
                make("geometry_msgs/TwistWithCovariance", twist, np.zeros(36)),
            )
            for connection, message in zip(connections, (twist, odometry), strict=True):
                raw = store.serialize_cdr(message, connection.msgtype)
                bag.write(connection, 17 * 10**17 + round(1e9 * times_s[k]), raw)


def _rows(*columns):
    return "\n".join(",".join(f"{v:.16g}" for v in row) for row in np.column_stack(columns)) + "\n"


def motive(times_s):
    place, turn = pose_in(-90, times_s)
    head = [
        "Format Version,1.23,Take Name,a,Rotation Type,Quaternion,Length Units,Millimeters",
        "",
        ",Type" + ",Rigid Body" * 14,
        ",Name" + ",wand" * 7 + ",drone" * 7,
        ",ID" + ",1" * 14,
        "," + (",Rotation" * 4 + ",Position" * 3) * 2,
        "Frame,Time (Seconds)" + ",X,Y,Z,W,X,Y,Z" * 2,
    ]
    wand = np.zeros((len(times_s), 7))
    body = _rows(np.arange(len(times_s)), times_s, wand, turn.as_quat(), 1e3 * place)
    return "\n".join([*head, body])


def vicon(times_s):
    head = "Objects\n50\n,,Global Angle drone:drone,,,,,,\nFrame,Sub Frame,RX,RY,RZ,TX,TY,TZ\n"
    frames = 1 + np.arange(len(times_s))
    body = _rows(frames, 0 * frames, attitude(times_s).as_rotvec(), 1e3 * position(times_s))
    return f"{head},,rad,rad,rad,mm,mm,mm\n{body}\nTrajectories\n50\n"


def rostopic(times_s):
    names = [f"field.pose.position.{a}" for a in "xyz"] + [
        f"field.pose.orientation.{a}" for a in "xyzw"
    ]
    stamps_ns = 1.7e18 + 1e9 * times_s
    body = _rows(stamps_ns + 3e7, stamps_ns, position(times_s), attitude(times_s).as_quat())
    return f"%time,field.header.stamp,{','.join(names)}\n{body}"


def commands(times_s, start_s=0.0):
    return "t,cmd_ax,cmd_ay\n" + _rows(start_s + times_s, acceleration(times_s))
