"""PX4's topics, in a ULog or as px4_msgs in a ROS 2 bag."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flight.errors import InputError
from pipeline.importers.autopilots.airframes import TAILSITTER, VTOL_NOTE, VTOLS, check_airframe
from pipeline.importers.autopilots.standard import Standard, Steps, Topics, quaternion_of
from pipeline.importers.readers.source import RECEIVE_TIME

SETPOINT, ATTITUDE, ODOMETRY = "vehicle_attitude_setpoint", "vehicle_attitude", "vehicle_odometry"
POSITION, LAND_DETECTOR = "vehicle_local_position", "vehicle_land_detected"
STATUS, CONTROL_MODE = "vehicle_status", "vehicle_control_mode"
# What ROS 2 adds to a topic's name, over PX4's versions.
ROS_WORDS = re.compile(r"_v\d+$|_PubSubTopic$|/(in|out)$")
ROTARY_WING = 1
# Two topics whose stamps and times of receipt differ by more than this are on different clocks.
SAME_CLOCK_S = 0.1


class _Log:
    """Finds PX4's topics under the names that a file gives them."""

    def __init__(self, topics: Topics) -> None:
        self.topics = topics
        self.is_bag = any(RECEIVE_TIME in table.fields for table in topics.tables.values())
        self.clock = "timestamp"

    def find(self, name: str) -> str | None:
        def bare(topic: str) -> str:
            return ROS_WORDS.sub("", topic).rpartition("/")[2].replace("_", "").lower()

        found = [topic for topic in self.topics.tables if bare(topic) == bare(name)]
        found = [topic for topic in found if self.topics.rows(topic)]
        if len({ROS_WORDS.sub("", topic).partition("fmu")[0] for topic in found}) > 1:
            raise InputError(
                f"The bag has several vehicles ({', '.join(found[:5])}); write a mapping for one "
                "with --inspect."
            )
        # What was sent to PX4 comes before what it reports.
        return min(found, key=lambda topic: not re.search(r"/in(/|$)", topic), default=None)

    def section(self, topic: str | None, **signals: Any) -> dict[str, Any]:
        needs_unit = self.is_bag and self.clock == "timestamp"
        clock = {"field": self.clock, "unit": "us"} if needs_unit else self.clock
        return {"topic": topic, "time": clock, "frame": "z-down", **signals}

    def steps(self, name: str, field: str, *set_by: float, unless: bool = False) -> list[Steps]:
        """Return when a field has one of some values or, with `unless`, has none of them."""
        topic = self.find(name)
        if not self.topics.has(topic, field, self.clock):
            return []
        times_s = self.topics.values(topic, self.clock) / (1e6 if self.clock == "timestamp" else 1)
        is_set = np.isin(self.topics.values(topic, field), set_by, invert=unless)
        return [(times_s, is_set.astype(np.float64))]

    def choose_clock(self, *topics: str) -> None:
        """A node may stamp its setpoints with another clock than PX4's, or not at all."""
        offsets_s = [
            np.median(
                self.topics.values(t, RECEIVE_TIME) - self.topics.values(t, "timestamp") / 1e6
            )
            for t in topics
            if self.topics.has(t, "timestamp")
        ]
        if len(offsets_s) < len(topics) or not np.ptp(offsets_s) < SAME_CLOCK_S:
            self.clock = RECEIVE_TIME

    def airframe(self, parameters: Mapping[str, float]) -> int | None:
        status = self.find(STATUS)
        if self.topics.values(status, "is_vtol_tailsitter").any():
            return TAILSITTER
        types = self.topics.values(status, "system_type")
        return int(parameters.get("MAV_TYPE", np.median(types) if len(types) else 0)) or None


def _wanted_attitude(topics: Topics, setpoint: str) -> dict[str, str]:
    # Old versions may leave the quaternion zero; new ones have nothing else.
    scalar_parts = topics.values(setpoint, "q_d[0]")
    is_filled = len(scalar_parts) > 0 and np.mean(scalar_parts != 0) >= 0.5
    if topics.has(setpoint, "roll_body") and not is_filled:
        return {angle: f"{angle}_body" for angle in ("roll", "pitch", "yaw")}
    return quaternion_of("q_d")


def _add_modes(standard: Standard, log: _Log, mav_type: int | None) -> None:
    on_wings = []
    if mav_type in VTOLS or log.topics.values(log.find(STATUS), "is_vtol").any():
        standard.notes.append(VTOL_NOTE)
        on_wings += log.steps(STATUS, "vehicle_type", ROTARY_WING, unless=True)
        on_wings += log.steps(STATUS, "is_rotary_wing", 0)
        on_wings += log.steps(STATUS, "in_transition_mode", 1)
    in_rate_mode = log.steps(CONTROL_MODE, "flag_control_attitude_enabled", 0)
    if any(values.any() for _, values in on_wings + in_rate_mode):
        standard.add_flags("mode", uncommanded=in_rate_mode, forward_flight=on_wings)


def px4_standard(path: Path, topics: Topics, parameters: Mapping[str, float]) -> Standard | None:
    """Return the mapping from attitude setpoint to attitude; None for a bag without them."""
    log = _Log(topics)
    setpoint, attitude = log.find(SETPOINT), log.find(ATTITUDE) or log.find(ODOMETRY)
    if log.is_bag and not all(
        topic and len(topics.tables[topic].fields) > 1 for topic in (setpoint, attitude)
    ):
        return None
    mav_type = log.airframe(parameters)
    doubts = check_airframe(path, mav_type)
    if not setpoint or not attitude:
        raise InputError(
            f"{path} has no {ATTITUDE if setpoint else SETPOINT}: it may be cut off early, or "
            "flown in a rate mode; list it with --inspect."
        )
    if log.is_bag:
        log.choose_clock(setpoint, attitude)
    # PX4 logs a sample of its setpoint now and then. What a node sends to it is held.
    is_sampled = not re.search(r"/in(/|$)", setpoint)
    mapping = {
        "command": log.section(setpoint, sampled=is_sampled, **_wanted_attitude(topics, setpoint)),
        "response": log.section(attitude, **quaternion_of("q")),
    }
    position, odometry, detector = map(log.find, (POSITION, ODOMETRY, LAND_DETECTOR))
    if topics.has(position, "z") and topics.rows(position) > 2:
        mapping["position"] = log.section(position, x="x", y="y", z="z")
    elif log.is_bag and topics.has(odometry, "position[2]"):
        fields = {axis: f"position[{index}]" for index, axis in enumerate("xyz")}
        mapping["position"] = log.section(odometry, **fields)
    if topics.has(detector, "landed"):
        mapping["status"] = log.section(detector, landed="landed")
    standard = Standard("PX4", mapping, doubts=doubts)
    if log.is_bag:
        standard.notes.append(f"It has PX4's topics, so {setpoint} is mapped to {attitude}.")
    _add_modes(standard, log, mav_type)
    return standard
