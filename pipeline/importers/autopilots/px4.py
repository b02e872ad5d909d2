"""The built-in mapping of PX4's topics: in a ULog, in ulog2csv's tables, or in a ROS 2 bag."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flight.conventions import Floats
from flight.errors import InputError
from pipeline.importers.autopilots.common import (
    PX4,
    TAILSITTER,
    VTOL_NOTE,
    VTOLS,
    BuiltinMapping,
    LoggedCommand,
    StepSignal,
    Topics,
    check_airframe,
    preferred_command,
    quaternion_fields,
)
from pipeline.importers.readers.source import BAG_TIME
from pipeline.importers.streams import share_a_clock

SETPOINT, ATTITUDE, ODOMETRY = "vehicle_attitude_setpoint", "vehicle_attitude", "vehicle_odometry"
POSITION, LAND_DETECTOR = "vehicle_local_position", "vehicle_land_detected"
STATUS, CONTROL_MODE = "vehicle_status", "vehicle_control_mode"
# What ROS 2 adds to a topic's name, over PX4's versions.
ROS_SUFFIXES = re.compile(r"_v\d+$|_PubSubTopic$|/(in|out)$")
ROTARY_WING, FIXED_WING, OFFBOARD = 1, 2, 14
TRAJECTORY = "trajectory_setpoint"
# The fields of that setpoint from PX4 1.14 on, and before.
POSITION_AND_VELOCITY = (("position[0]", "velocity[0]"), ("x", "vx"))
# Two topics are on different clocks if their delays from stamp to receipt differ by more than this.
# Chosen by judgement.
SAME_CLOCK_S = 0.1


def _is_input(topic: str) -> bool:
    """Whether a topic of a bag is one that a node sends to PX4."""
    return bool(re.search(r"/in(/|$)", topic))


class _Log:
    """Finds PX4's topics under the names that a file gives them."""

    def __init__(self, topics: Topics) -> None:
        self.topics = topics
        self.is_bag = any(BAG_TIME in table.fields for table in topics.tables.values())
        self.clock = "timestamp"

    def find(self, name: str) -> str | None:
        def bare(topic: str) -> str:
            return ROS_SUFFIXES.sub("", topic).rpartition("/")[2].replace("_", "").lower()

        found = [topic for topic in self.topics.tables if bare(topic) == bare(name)]
        # A topic whose type a bag does not define has no field but the time of receipt.
        found = [t for t in found if self.topics.rows(t) and not self.topics.tables[t].problem]
        if len({ROS_SUFFIXES.sub("", topic).partition("fmu")[0] for topic in found}) > 1:
            raise InputError(
                f"The bag has several vehicles ({', '.join(found[:5])}); write a mapping for one "
                "with --inspect."
            )
        # What was sent to PX4 comes before what it reports.
        return min(found, key=lambda topic: not _is_input(topic), default=None)

    def section(self, topic: str | None, **signals: Any) -> dict[str, Any]:
        needs_unit = self.is_bag and self.clock == "timestamp"
        clock = {"field": self.clock, "unit": "us"} if needs_unit else self.clock
        return {"topic": topic, "time": clock, "frame": "z-down", **signals}

    def times_s(self, topic: str | None) -> Floats:
        return self.topics.values(topic, self.clock) / (1e6 if self.clock == "timestamp" else 1)

    def steps(
        self, name: str, field: str, *values: float, invert: bool = False
    ) -> list[StepSignal]:
        """Flag when a field has one of some values or, with `invert`, has none of them."""
        topic = self.find(name)
        if not self.topics.has(topic, field, self.clock):
            return []
        is_set = np.isin(self.topics.values(topic, field), values, invert=invert)
        return [(self.times_s(topic), is_set.astype(np.float64))]

    def choose_clock(self, *topics: str) -> None:
        """Use the time of receipt if a node's stamps are missing, or not on PX4's clock."""
        is_stamped = all(self.topics.has(topic, self.clock) for topic in topics)
        if not (
            is_stamped and share_a_clock(self.topics.source, topics, self.clock, "us", SAME_CLOCK_S)
        ):
            self.clock = BAG_TIME

    def airframe(self, parameters: Mapping[str, float]) -> int | None:
        status = self.find(STATUS)
        if self.topics.values(status, "is_vtol_tailsitter").any():
            return TAILSITTER
        types = self.topics.values(status, "system_type")
        return int(parameters.get("MAV_TYPE", np.median(types) if len(types) else 0)) or None


def _setpoint_fields(topics: Topics, setpoint: str) -> dict[str, str]:
    """Return the fields of the attitude setpoint: its quaternion, or else its Euler angles."""
    # Old versions may leave the quaternion zero; new ones have nothing else.
    scalar_parts = topics.values(setpoint, "q_d[0]")
    is_filled = len(scalar_parts) > 0 and np.mean(scalar_parts != 0) >= 0.5
    if topics.has(setpoint, "roll_body") and not is_filled:
        return {angle: f"{angle}_body" for angle in ("roll", "pitch", "yaw")}
    return quaternion_fields("q_d")


def _forward_flight(log: _Log) -> list[StepSignal]:
    """Flag when a VTOL was in forward flight or in transition."""
    types = log.topics.values(log.find(STATUS), "vehicle_type")
    # From February to June 2025, rotors were 0 and wings 1. Before, 0 was only a start value.
    is_renumbered = (types[1:] == 0).any() and not (types == FIXED_WING).any()
    return [
        *log.steps(STATUS, "vehicle_type", 0 if is_renumbered else ROTARY_WING, invert=True),
        *log.steps(STATUS, "is_rotary_wing", 0),
        *log.steps(STATUS, "in_transition_mode", 1),
    ]


def _not_offboard(log: _Log) -> list[StepSignal]:
    flagged = log.steps(CONTROL_MODE, "flag_control_offboard_enabled", 0)
    return flagged or log.steps(STATUS, "nav_state", OFFBOARD, invert=True)


def _sent_accelerations(log: _Log, topic: str | None) -> list[LoggedCommand]:
    """Return the accelerations that came without a horizontal position or velocity."""
    accelerations = {"ax": "acceleration[0]", "ay": "acceleration[1]"}
    others = next((pair for pair in POSITION_AND_VELOCITY if log.topics.has(topic, *pair)), None)
    if not (topic and others and log.topics.has(topic, log.clock, *accelerations.values())):
        return []
    # PX4's own flight tasks write this topic too.
    if not (not_offboard := _not_offboard(log)) and not _is_input(topic):
        return []
    has_others = np.isfinite(log.topics.columns(topic, *others)).any(axis=0)
    section = log.section(
        topic, sampled=not _is_input(topic), acceleration_frame="world", **accelerations
    )
    ignored = [(log.times_s(topic), np.where(has_others, 1.0, 0.0)), *not_offboard]
    return [LoggedCommand(f"the accelerations in {topic}", section, ignored)]


def _command(log: _Log, setpoint: str | None, trajectory: str | None) -> LoggedCommand | None:
    sent, own = _sent_accelerations(log, trajectory), None
    if setpoint:
        # PX4 logs samples of its own setpoint. A setpoint that a node sends is held.
        attitude = _setpoint_fields(log.topics, setpoint)
        section = log.section(setpoint, sampled=not _is_input(setpoint), **attitude)
        if _is_input(setpoint):
            name = f"the attitude targets in {setpoint}"
            sent.append(LoggedCommand(name, section, _not_offboard(log)))
        else:
            own = LoggedCommand(f"the target in {setpoint}", section)
    return preferred_command(log.topics.source, sent, own)


def px4_mapping(
    path: Path, topics: Topics, parameters: Mapping[str, float]
) -> BuiltinMapping | None:
    """Return the mapping from the setpoint to the attitude; None for a bag without them."""
    log = _Log(topics)
    setpoint, trajectory = log.find(SETPOINT), log.find(TRAJECTORY)
    attitude = log.find(ATTITUDE) or log.find(ODOMETRY)
    if log.is_bag:
        if not attitude or not (setpoint or trajectory):
            return None
        log.choose_clock(attitude, *filter(None, (setpoint, trajectory)))
    mav_type = log.airframe(parameters)
    warnings = check_airframe(path, mav_type)
    command = _command(log, setpoint, trajectory)
    if not command or not attitude:
        raise InputError(
            f"{path} has no {ATTITUDE if command else SETPOINT}: it may be cut off early, or "
            "flown without a commanded attitude; list it with --inspect."
        )
    mapping = {"response": log.section(attitude, **quaternion_fields("q"))}
    position, odometry, detector = map(log.find, (POSITION, ODOMETRY, LAND_DETECTOR))
    if topics.has(position, "z") and topics.rows(position) > 2:
        mapping["position"] = log.section(position, x="x", y="y", z="z")
    elif log.is_bag and topics.has(odometry, "position[2]"):
        fields = {axis: f"position[{index}]" for index, axis in enumerate("xyz")}
        mapping["position"] = log.section(odometry, **fields)
    if topics.has(detector, "landed"):
        mapping["status"] = log.section(detector, landed="landed")
    builtin = BuiltinMapping(
        PX4, mapping, [f"It has PX4's topics, so the response is {attitude}."], warnings
    )
    is_vtol = mav_type in VTOLS or topics.values(log.find(STATUS), "is_vtol").any()
    in_rate_mode = log.steps(CONTROL_MODE, "flag_control_attitude_enabled", 0)
    builtin.add_command(command, in_rate_mode, _forward_flight(log) if is_vtol else [])
    if is_vtol:
        builtin.notes.append(VTOL_NOTE)
    return builtin


def exported_px4_mapping(path: Path, topics: Topics, of_commands: Topics) -> BuiltinMapping | None:
    """Return the mapping of the two tables that ulog2csv makes of the attitude and its setpoint."""
    has_setpoint = [
        one.has("", "timestamp", "q_d[0]") or one.has("", "timestamp", "roll_body")
        for one in (topics, of_commands)
    ]
    has_attitude = topics.has("", "timestamp", *quaternion_fields("q").values())
    if not (has_attitude and has_setpoint[1]):
        if ATTITUDE in path.name and (has_setpoint[0] or (has_attitude and topics is of_commands)):
            raise InputError(
                f"{path} holds one topic of a ULog; import the .ulg itself, or else the table of "
                f"{ATTITUDE} with that of {SETPOINT} as --commands."
            )
        return None
    shared = {"time": {"field": "timestamp", "unit": "us"}, "frame": "z-down"}
    command = shared | {"sampled": True} | _setpoint_fields(of_commands, "")
    note = (
        f"It has the columns of PX4's {ATTITUDE}, so the command is the target in {SETPOINT}. The "
        "tables do not say what flew, or in which modes; their ULog does."
    )
    return BuiltinMapping(
        PX4, {"command": command, "response": shared | quaternion_fields("q")}, [note]
    )
