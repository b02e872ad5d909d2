"""Writes ROS 2 bags."""

from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

# The fields that matter, as the two packages name them.
DEFINITIONS = {
    "mavros_msgs/msg/AttitudeTarget": (
        "std_msgs/Header header\nuint8 type_mask\ngeometry_msgs/Quaternion orientation"
    ),
    "mavros_msgs/msg/PositionTarget": (
        "std_msgs/Header header\nuint8 coordinate_frame\nuint16 type_mask\n"
        "geometry_msgs/Point position\ngeometry_msgs/Vector3 velocity\n"
        "geometry_msgs/Vector3 acceleration_or_force"
    ),
    "mavros_msgs/msg/State": "std_msgs/Header header\nstring mode",
    "px4_msgs/msg/TrajectorySetpoint": (
        "uint64 timestamp\nfloat32[3] position\nfloat32[3] velocity\nfloat32[3] acceleration"
    ),
    "mav_msgs/msg/RollPitchYawrateThrust": "std_msgs/Header header\nfloat64 roll\nfloat64 pitch",
    "px4_msgs/msg/VehicleAttitudeSetpoint": "uint64 timestamp\nfloat32[4] q_d",
    "px4_msgs/msg/VehicleAttitude": "uint64 timestamp\nfloat32[4] q",
}
STORE = get_typestore(Stores.ROS2_HUMBLE)
for type_name, definition in DEFINITIONS.items():
    STORE.register(get_types_from_msg(definition, type_name))


def make(name, *values):
    return STORE.types[name.replace("/", "/msg/")](*values)


def save_bag(path, topics):
    """Write {topic: (times in s, messages)}."""
    with Writer(path, version=9, storage_plugin=StoragePlugin.SQLITE3) as bag:
        for topic, (times_s, messages) in topics.items():
            connection = bag.add_connection(topic, messages[0].__msgtype__, typestore=STORE)
            for time_s, message in zip(times_s, messages, strict=True):
                raw = STORE.serialize_cdr(message, connection.msgtype)
                bag.write(connection, 17 * 10**17 + round(1e9 * time_s), raw)
    return path
