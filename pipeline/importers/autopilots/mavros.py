"""The built-in mapping of MAVROS's topics in a ROS bag. They are in a z-up frame."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from flight.errors import InputError
from pipeline.importers.autopilots.common import (
    ARDUPILOT,
    PX4,
    UNKNOWN_AUTOPILOT,
    BuiltinMapping,
    LoggedCommand,
    StepSignal,
    Topics,
    outside_mode,
    preferred_command,
    sent_accelerations,
    sent_attitudes,
)
from pipeline.importers.mapping import ImportMapping, fitting_mapping, has_stream, read_mapping
from pipeline.importers.readers.source import BAG_TIME, matching_topics
from pipeline.importers.streams import HEADER_STAMP, RECEIVE_TIME_NOTE, share_a_clock
from pipeline.options.config import validate

if TYPE_CHECKING:
    from pipeline.importers.readers.bag import BagSource

# The response is that of the first of these shipped mappings that the bag has.
ATTITUDE_MAPPINGS = (
    "mavros-attitude-bag",
    "mavros-attitude-odometry-bag",
    "mavros-attitude-pose-bag",
)
RAW_ATTITUDE, RAW_POSITION = "*/setpoint_raw/attitude", "*/setpoint_raw/local"
POSE = "*/setpoint_attitude/attitude | */setpoint_attitude/target_attitude"
ACCELERATION, REPORTED_TARGET = "*/setpoint_accel/accel", "*/setpoint_raw/target_attitude"
STATE = "*/mavros/state"
# The names of modes by which an autopilot is recognised. Both have ACRO, so it is in neither.
MODES = {
    PX4: re.compile(r"OFFBOARD|POSCTL|ALTCTL|STABILIZED|AUTO\..+"),
    ARDUPILOT: re.compile(
        r"GUIDED.*|STABILIZE|ALT_HOLD|LOITER|POSHOLD|AUTO|RTL|LAND|BRAKE|Q[A-Z]+"
    ),
}
# The modes that accept a companion computer's targets.
OFFBOARD_MODES = ("OFFBOARD", "GUIDED", "GUIDED_NOGPS")
# The modes in which the reported target is not a command. Unlike `ardupilot.UNCOMMANDED_MODES`,
# they include SYSTEMID and a QuadPlane's modes, and lack AUTOROTATE and TURTLE.
RATE_MODES = ("ACRO", "SPORT", "FLIP", "AUTOTUNE", "THROW", "SYSTEMID", "QACRO", "QAUTOTUNE")
SHAPED_WARNING = (
    "On ArduPilot, target_attitude is the target after the input shaping, so the lag here is "
    "shorter than that from another computer. Record what is sent, such as setpoint_raw/attitude."
)
MAYBE_SHAPED_WARNING = (
    f"{SHAPED_WARNING} Without mavros/state the bag does not show its autopilot, or when it flew "
    "on rates. If it is PX4, set `shaped: false` in the mapping that --inspect writes."
)


def _quaternion(name: str) -> dict[str, str]:
    return {f"q{part}": f"{name}.{part}" for part in "xyzw"}


class _Bag:
    """Finds MAVROS's topics under any namespace, and the modes that the vehicle reported."""

    def __init__(self, source: "BagSource", topics: Topics) -> None:
        self.topics, self.clock = topics, HEADER_STAMP
        self._state = self.find(STATE, HEADER_STAMP)
        self._modes = source.texts(self._state, "mode") if self._state else []
        known = (name for name, own in MODES.items() if any(map(own.fullmatch, self._modes)))
        self.autopilot = next(known, UNKNOWN_AUTOPILOT)

    def find(self, pattern: str, *fields: str) -> str | None:
        logged = [topic for topic in self.topics.tables if self.topics.rows(topic)]
        found = matching_topics(pattern, logged)
        return found[0] if len(found) == 1 and self.topics.has(found[0], *fields) else None

    def section(self, topic: str, **signals: Any) -> dict[str, Any]:
        return {"topic": topic, "time": self.clock, **signals}

    def not_offboard(self) -> list[StepSignal]:
        if self.autopilot == UNKNOWN_AUTOPILOT:
            return []
        times_s = self.topics.values(self._state, self.clock)
        return [outside_mode(times_s, np.isin(self._modes, OFFBOARD_MODES))]

    def in_rate_mode(self) -> list[StepSignal]:
        if not self._modes:
            return []
        return [
            (self.topics.values(self._state, self.clock), 1.0 * np.isin(self._modes, RATE_MODES))
        ]


def _sent_commands(bag: _Bag) -> list[LoggedCommand]:
    """Return the commands that a companion computer sent."""
    found, quaternion = [], _quaternion("orientation")
    names = ["type_mask", *quaternion.values()]
    if topic := bag.find(RAW_ATTITUDE, *names):
        times_s, *fields = bag.topics.columns(topic, bag.clock, *names)
        section = bag.section(topic, **quaternion)
        found.append(sent_attitudes(section, times_s, fields, bag.autopilot))
    names = ["type_mask", "coordinate_frame", "position.x", "velocity.x"]
    if topic := bag.find(RAW_POSITION, *names):
        times_s, *fields = bag.topics.columns(topic, bag.clock, *names)
        section = bag.section(topic, ax="acceleration_or_force.x", ay="acceleration_or_force.y")
        found.append(sent_accelerations(section, times_s, fields, bag.autopilot))
    if topic := bag.find(POSE, "pose.orientation.w"):
        section = bag.section(topic, **_quaternion("pose.orientation"))
        found.append(LoggedCommand(f"the attitude targets in {topic}", section))
    if topic := bag.find(ACCELERATION, "vector.x"):
        section = bag.section(topic, acceleration_frame="world", ax="vector.x", ay="vector.y")
        found.append(LoggedCommand(f"the accelerations in {topic}", section))
    return [replace(one, ignored=[*one.ignored, *bag.not_offboard()]) for one in found]


def _reported_target(bag: _Bag) -> LoggedCommand | None:
    """Return the autopilot's own target. Its mask is always zero, and tells nothing."""
    if not (topic := bag.find(REPORTED_TARGET, "orientation.w")):
        return None
    section = bag.section(
        topic, sampled=True, shaped=bag.autopilot != PX4, **_quaternion("orientation")
    )
    warnings = {PX4: [], ARDUPILOT: [SHAPED_WARNING]}.get(bag.autopilot, [MAYBE_SHAPED_WARNING])
    return LoggedCommand(f"the target in {topic}", section, bag.in_rate_mode(), warnings=warnings)


def shaped_target_warnings(topic: str | None, source: "BagSource") -> list[str]:
    """Return a warning if a user's mapping takes its command from a target that may be shaped."""
    topics = Topics(source)
    found = matching_topics(topic or "", [name for name in topics.tables if topics.rows(name)])
    if not matching_topics(REPORTED_TARGET, found) or _Bag(source, topics).autopilot == PX4:
        return []
    return [SHAPED_WARNING]


def mavros_mapping(path: Path, source: "BagSource", topics: Topics) -> BuiltinMapping | None:
    """Return the mapping from what was sent, or else from the reported target, to the attitude."""
    tables = list(topics.tables.values())
    contents = [read_mapping(name)[0] for name in ATTITUDE_MAPPINGS]
    fitting = [c for c in contents if has_stream(tables, validate(ImportMapping, c).response)]
    if not fitting or fitting_mapping(tables) not in (None, *ATTITUDE_MAPPINGS):
        return None
    bag = _Bag(source, topics)
    patterns = (RAW_ATTITUDE, POSE, RAW_POSITION, ACCELERATION, REPORTED_TARGET)
    commands = list(filter(None, (bag.find(pattern, HEADER_STAMP) for pattern in patterns)))
    if not commands or not (response := bag.find(fitting[0]["response"]["topic"])):
        return None
    notes = [f"It has MAVROS's topics, so the response is {response}."]
    if not share_a_clock(source, [response, *commands], HEADER_STAMP):
        bag.clock = BAG_TIME
        notes.append(RECEIVE_TIME_NOTE)
    if not (command := preferred_command(source, _sent_commands(bag), _reported_target(bag))):
        raise InputError(
            f"{path} has no attitude or acceleration that the vehicle followed; record "
            "setpoint_raw/target_attitude too, or list its other topics with --inspect."
        )
    mapping: dict[str, Any] = {
        name: fitting[0][name] | {"time": bag.clock}
        for name in ("response", "position")
        if name in fitting[0]
    }
    builtin = BuiltinMapping(bag.autopilot, mapping, notes)
    builtin.add_command(command)
    return builtin
