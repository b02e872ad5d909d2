"""ArduPilot's messages, in a DataFlash log.

What `DesRoll` is comes from the firmware's `Log_Write_Attitude`. Up to Copter 3.1 it is the angle
that the pilot or the navigation asked for. From 3.2 on it is the attitude controller's own target,
which moves smoothly towards that angle, and whose rate can be fed forward.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from flight.conventions import GRAVITY_M_S2, Floats
from flight.errors import InputError
from pipeline.importers.autopilots import airframes
from pipeline.importers.autopilots.standard import Standard, Steps, Topics, held
from pipeline.importers.readers.dataflash import CLOCK_UNITS, DataFlashSource
from pipeline.importers.readers.source import SECONDS
from pipeline.importers.streams import ROW_NUMBER

VERSION = re.compile(r"(?:Ardu|APM:)?(Copter|Plane|Rover|Sub|Blimp|AntennaTracker) V(\d+)\.(\d+)")
VEHICLES = {
    "Plane": airframes.AEROPLANE,
    "Rover": airframes.ROVER,
    "Sub": airframes.SUBMARINE,
    "Blimp": airframes.AIRSHIP,
    "AntennaTracker": airframes.TRACKER,
}
HELICOPTER_FRAMES, TAILSITTER_FRAME = (6, 11, 13), 10
FIRST_SHAPING_VERSION = (3, 2)
WANTED_FIELDS = (("DesRoll", "DesPitch"), ("RollIn", "PitchIn"))
# ANG is taken unless ATT has many more rows.
MIN_ANG_SHARE = 0.5
ARMED, DISARMED, MAYBE_LANDED, LANDED, NOT_LANDED = 10, 11, 17, 18, 28
# In these, the sticks give rates, or the autopilot throws the vehicle about by itself.
UNCOMMANDED_MODES = {
    "ACRO": 1,
    "SPORT": 13,
    "FLIP": 14,
    "AUTOTUNE": 15,
    "THROW": 18,
    "AUTOROTATE": 26,
    "TURTLE": 28,
}
# A QuadPlane's modes in which it only hovers.
HOVER_MODES = {"QSTABILIZE": 17, "QHOVER": 18, "QLOITER": 19, "QLAND": 20}
# By SID_AXIS, where the system-identification sweep is added.
TO_ROLL, TO_PITCH, BEHIND_THE_COMMAND = (1, 4), (2, 5), (7, 8, 10, 11)
SYSTEM_ID_MODE = {"SYSTEMID": 25}
SHAPED_NOTE = (
    "{subject} are ArduPilot's target after its input shaping{feed_forward}. So the lag "
    "here is shorter than that from a stick or from another computer, by about {shaping}. "
    "γ leaves that smoothing out too."
)
UNSHAPED_NOTE = (
    "In this version, the logged roll and pitch targets are what the pilot or the navigation asked "
    "for, so the lag here is the whole lag."
)


def shaped_note(parameters: dict[str, float], subject: str = "DesRoll and DesPitch") -> str:
    """Return what a target that is logged after its shaping means for the lag."""
    feed_forward = ""
    if parameters.get("ATC_RATE_FF_ENAB"):
        feed_forward = ", and the target's rate is fed forward"
    shaping = "the time constant of that shaping"
    if time_constant_s := parameters.get("ATC_INPUT_TC"):
        shaping = f"ATC_INPUT_TC, which is {time_constant_s:.2f} s"
    if parameters.get("ATC_RATE_FF_ENAB") == 0:
        return (
            "DesRoll and DesPitch are the target of ArduPilot's attitude controller. With "
            "ATC_RATE_FF_ENAB at 0, Copter 3.4 and later do not shape it, and the lag here is the "
            "whole lag. Earlier versions still smooth the sticks, which adds to it."
        )
    return SHAPED_NOTE.format(subject=subject, feed_forward=feed_forward, shaping=shaping)


def attitude_sections(clock: Any, fields: dict[str, str], is_shaped: bool) -> dict[str, Any]:
    """Return the command and the response, given the fields of DesRoll, Roll and so on."""

    def section(**angles: str) -> dict[str, Any]:
        named = {angle: fields[name] for angle, name in angles.items() if name in fields}
        signals = {angle: {"field": field, "unit": "deg"} for angle, field in named.items()}
        return {"time": clock, "frame": "z-down", **signals}

    wanted = section(roll="DesRoll", pitch="DesPitch")
    return {
        "command": wanted | {"sampled": True, "shaped": is_shaped},
        "response": section(roll="Roll", pitch="Pitch", yaw="Yaw"),
    }


class _Log:
    """A DataFlash log's events, modes and parameters."""

    def __init__(self, source: DataFlashSource) -> None:
        self.source, self.topics = source, Topics(source)
        names, values = source.texts("PARM", "Name"), self.topics.values("PARM", "Value")
        self.parameters = dict(zip(names, values.tolist(), strict=False))
        lines = [*source.preamble, *source.texts("MSG", "Message"), *source.texts("VER", "FWS")]
        self.firmware = next(filter(None, map(VERSION.search, lines)), None)

    def clock(self, topic: str) -> str | None:
        return next((name for name in CLOCK_UNITS if self.topics.has(topic, name)), None)

    def times_s(self, topic: str, beside: str) -> Floats:
        """Return a message's times. One without a clock takes that of the row `beside` it."""
        if clock := self.clock(topic):
            return self.topics.values(topic, clock) * SECONDS[CLOCK_UNITS[clock]]
        if not self.topics.has(topic):
            return np.zeros(0)
        return self.times_s(beside, beside)[self.source.rows_before(topic, beside)]

    def airframe(self) -> int | None:
        vehicle = self.firmware[1] if self.firmware else None
        if vehicle is None and self.topics.has("CTUN", "NavRoll"):
            vehicle = "Plane"
        if vehicle == "Plane" and self.parameters.get("Q_ENABLE", 0) > 0:
            is_tailsitter = self.parameters.get("Q_FRAME_CLASS") == TAILSITTER_FRAME
            is_tailsitter |= self.parameters.get("Q_TAILSIT_ENABLE", 0) > 0
            return airframes.TAILSITTER if is_tailsitter else airframes.VTOLS[0]
        if self.parameters.get("FRAME_CLASS") in HELICOPTER_FRAMES and vehicle == "Copter":
            return airframes.HELICOPTER
        return VEHICLES.get(vehicle or "")

    def in_modes(self, modes: dict[str, int], beside: str) -> Steps:
        """A binary log has a mode's number, and a text log its name."""
        known = {*modes, *map(str, modes.values())}
        logged = self.source.texts("MODE", "ModeNum") or self.source.texts("MODE", "Mode")
        is_in = [mode.upper().replace("_", "") in known for mode in logged]
        return self.times_s("MODE", beside)[: len(is_in)], np.array(is_in, dtype=np.float64)


def _since(times_s: Floats, is_set: Floats) -> Steps:
    """Return the steps of events. Before the first of them, the opposite held."""
    return np.r_[times_s[:1] - 1e-3, times_s], np.r_[1 - is_set[:1], is_set]


def _landed(log: _Log, attitude: str) -> list[Steps]:
    events = log.topics.values("EV", "Id")
    times_s = log.times_s("EV", attitude)[: len(events)]
    arming, landing = np.isin(events, (ARMED, DISARMED)), np.isin(events, (LANDED, NOT_LANDED))
    # No event withdraws a suspicion, so it counts only if a landing follows it at once.
    landing[:-1] |= (events[:-1] == MAYBE_LANDED) & (events[1:] == LANDED)
    steps = [_since(times_s[landing], 1.0 * (events[landing] != NOT_LANDED))]
    if arming.any():
        return [*steps, _since(times_s[arming], 1.0 * (events[arming] == DISARMED))]
    if log.topics.has("ARM", "ArmState"):
        is_disarmed = 1.0 * (log.topics.values("ARM", "ArmState") == 0)
        steps.append(_since(log.times_s("ARM", attitude), is_disarmed))
    return steps


def _add_sweep(standard: Standard, log: _Log, attitude: str) -> list[Steps]:
    """Map the sweep as the instrument. Return when it was added behind the commanded attitude."""
    if not (log.topics.has("SIDS", "Ax") and log.topics.has("SIDD", "Targ")):
        return []
    axes = (log.times_s("SIDS", attitude), log.topics.values("SIDS", "Ax"))
    times_s = log.times_s("SIDD", attitude)
    if not np.isfinite(axes[0]).any() or len(times_s) < 2:
        return []
    axis, sweep = held(axes, times_s), np.radians(log.topics.values("SIDD", "Targ"))
    if np.isin(axis, TO_ROLL + TO_PITCH).any():
        # With z down, a positive pitch flies backward and a positive roll flies right.
        push = -GRAVITY_M_S2 * np.tan(sweep)
        ax, ay = (np.where(np.isin(axis, to), push, 0.0) for to in (TO_PITCH, TO_ROLL))
        standard.add_section("reference", times_s, ax=ax, ay=ay)
        standard.notes.append("The system-identification sweep is the instrument.")
    in_mode = log.in_modes(SYSTEM_ID_MODE, attitude)
    if not np.isfinite(in_mode[0]).any():
        return []
    changes_s = np.r_[axes[0], in_mode[0]]
    is_behind = np.isin(held(axes, changes_s), BEHIND_THE_COMMAND)
    return [(changes_s, is_behind * held(in_mode, changes_s))]


def _attitude_message(path: Path, log: _Log) -> tuple[str, tuple[str, str]]:
    """Return the message with the attitude and its target, and the target's fields."""
    topics = log.topics
    topic = "ANG" if topics.rows("ANG") > MIN_ANG_SHARE * topics.rows("ATT") else "ATT"
    wanted = next(
        (pair for pair in WANTED_FIELDS if topics.has(topic, *pair, "Roll", "Pitch")), None
    )
    if wanted is None:
        raise InputError(
            f"{path} has no ATT with DesRoll and Roll; switch on the attitude in LOG_BITMASK, or "
            "list the file with --inspect."
        )
    if not log.clock(topic):
        raise InputError(
            f"{path} has no clock in {topic}, as is usual before Copter 3.2, so its lag cannot be "
            f"told; if you know its rate, map `time: {{field: {ROW_NUMBER}, scale: 0.1}}` (10 Hz)."
        )
    return topic, wanted


def ardupilot_standard(path: Path, source: DataFlashSource) -> Standard:
    """Return the mapping from the attitude target to the attitude."""
    log = _Log(source)
    mav_type = log.airframe()
    doubts = airframes.check_airframe(path, mav_type)
    topic, wanted = _attitude_message(path, log)
    fields = {name: name for name in log.topics.tables[topic].fields}
    fields |= dict(zip(WANTED_FIELDS[0], wanted, strict=True))
    is_shaped = wanted == WANTED_FIELDS[0]
    if log.firmware and log.firmware[1] == "Copter":
        is_shaped = (int(log.firmware[2]), int(log.firmware[3])) >= FIRST_SHAPING_VERSION
    sections = attitude_sections(log.clock(topic), fields, is_shaped)
    mapping = {name: {"topic": topic} | section for name, section in sections.items()}
    name = (
        f"ArduPilot {log.firmware[1]} {log.firmware[2]}.{log.firmware[3]}"
        if log.firmware
        else "ArduPilot"
    )
    notes = [
        f"It is a log of {name}, so {topic}'s {' and '.join(wanted)} are mapped to Roll and Pitch.",
        shaped_note(log.parameters) if is_shaped else UNSHAPED_NOTE,
    ]
    standard = Standard("ArduPilot", mapping, notes, doubts)
    if log.topics.has("CTUN", "Alt") and log.clock("CTUN") and log.topics.rows("CTUN") > 2:
        # The height above home. No horizontal position is taken, since it comes from GPS.
        mapping["position"] = {"topic": "CTUN", "time": log.clock("CTUN"), "z": "Alt"}
    standard.add_flags("status", landed=_landed(log, topic))
    disturbed = _add_sweep(standard, log, topic)
    if mav_type in airframes.VTOLS:
        times_s, is_hovering = log.in_modes(HOVER_MODES, topic)
        standard.add_flags(
            "mode", uncommanded=disturbed, forward_flight=[(times_s, 1 - is_hovering)]
        )
        notes.append(airframes.VTOL_NOTE)
    else:
        standard.add_flags("mode", uncommanded=[log.in_modes(UNCOMMANDED_MODES, topic), *disturbed])
    return standard
