"""The built-in mapping of ArduPilot's DataFlash logs.

The meaning of `DesRoll` follows from the firmware's `Log_Write_Attitude`. Up to Copter 3.1 it is
the angle that the pilot or the navigation asked for. From 3.2 on it is the target after input
shaping: it moves smoothly towards that angle, and its rate can be fed forward. A shaped target
understates the vehicle's lag.
"""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from analysis.signals.segments import true_runs
from flight.conventions import GRAVITY_M_S2, Floats
from flight.errors import InputError
from pipeline.importers.autopilots.common import (
    AEROPLANE,
    AIRSHIP,
    ARDUPILOT,
    HELICOPTER,
    INSTANT_S,
    ROVER,
    SUBMARINE,
    TAILSITTER,
    TRACKER,
    VTOL_NOTE,
    VTOLS,
    BuiltinMapping,
    LoggedCommand,
    StepSignal,
    Topics,
    check_airframe,
    flag_from_events,
    preferred_command,
    value_at,
)
from pipeline.importers.readers.dataflash import CLOCK_UNITS, DataFlashSource
from pipeline.importers.readers.source import SECONDS_PER_UNIT
from pipeline.importers.streams import ROW_NUMBER

VERSION = re.compile(r"(?:Ardu|APM:)?(Copter|Plane|Rover|Sub|Blimp|AntennaTracker) V(\d+)\.(\d+)")
VEHICLES = {
    "Plane": AEROPLANE,
    "Rover": ROVER,
    "Sub": SUBMARINE,
    "Blimp": AIRSHIP,
    "AntennaTracker": TRACKER,
}
HELICOPTER_FRAMES, TAILSITTER_FRAME = (6, 11, 13), 10
# Copter shapes its target from the first version on. From the second, ATC_RATE_FF_ENAB at 0 turns
# all shaping off.
FIRST_SHAPING_VERSION, FIRST_SWITCHABLE_VERSION = (3, 2), (3, 4)
TARGET_FIELDS = (("DesRoll", "DesPitch"), ("RollIn", "PitchIn"))
# ANG is preferred to ATT if it has more than this share of ATT's rows. Chosen by judgement.
MIN_ANG_SHARE = 0.5
# The ids of events in EV.
ARMED, DISARMED, MAYBE_LANDED, LANDED, NOT_LANDED = 10, 11, 17, 18, 28
# Copter's modes in which the sticks give rates, or the autopilot flies manoeuvres of its own.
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
# Values of SID_AXIS: the system-identification sweep is added to the commanded roll, to the
# commanded pitch, or to the rate loop or the mixer.
TO_ROLL, TO_PITCH, TO_INNER_LOOP = (1, 4), (2, 5), (7, 8, 10, 11)
WITHOUT_FEEDFORWARD = (4, 5)
# Copter's modes that take another computer's targets. AUTO does so only for a mission item.
GUIDED_MODES = {"GUIDED": 4, "GUIDED_NOGPS": 20}
GUIDED_ANGLES = {"roll": "Roll", "pitch": "Pitch", "yaw": "Yaw"}
# The Type of a GUIP message that holds only an acceleration.
GUIDED_ACCELERATION = 5
# The letter of the multiplier 0.01. Older versions log that acceleration in cm/s².
HUNDREDTHS = "B"
SHAPED_NOTE = (
    "{subject} are ArduPilot's target after its input shaping{feed_forward}. So the lag "
    "here is shorter than that from a stick or from another computer, by about {shaping}. "
    "γ leaves that smoothing out too."
)
UNSHAPED_NOTE = (
    "In this version, the logged roll and pitch targets are what the pilot or the navigation asked "
    "for, so the lag here is the whole lag."
)
NO_FEEDFORWARD_NOTE = (
    "With ATC_RATE_FF_ENAB at 0, ArduPilot does not shape its target, so the lag here is the whole "
    "lag."
)
UNSHAPED_SWEEP_WARNING = (
    "Only the sweeps of SID_AXIS 4 and 5 are used. They turn the feedforward off, so the target is "
    "what was asked for. In other flights the vehicle answers like this only with ATC_RATE_FF_ENAB "
    "(on a QuadPlane, Q_A_RATE_FF_ENAB) at 0."
)
RATE_FEEDFORWARD_WARNING = (
    "Roll or pitch rates were sent with the attitude. ArduPilot feeds them forward, so the lag "
    "here is shorter than with an attitude alone."
)


def shaped_note(parameters: dict[str, float], subject: str = "DesRoll and DesPitch") -> str:
    """Return the note that explains how a shaped target understates the lag."""
    feed_forward = ""
    if parameters.get("ATC_RATE_FF_ENAB"):
        feed_forward = ", and the target's rate is fed forward"
    shaping = "the time constant of that shaping"
    if time_constant_s := parameters.get("ATC_INPUT_TC"):
        shaping = f"ATC_INPUT_TC, which is {time_constant_s:.2f} s"
    return SHAPED_NOTE.format(subject=subject, feed_forward=feed_forward, shaping=shaping)


def attitude_sections(clock: Any, fields: dict[str, str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the command and the response, given the fields of DesRoll, Roll and so on."""

    def section(**angles: str) -> dict[str, Any]:
        named = {angle: fields[name] for angle, name in angles.items() if name in fields}
        signals = {angle: {"field": field, "unit": "deg"} for angle, field in named.items()}
        return {"time": clock, "frame": "z-down", **signals}

    command = section(roll="DesRoll", pitch="DesPitch") | {"sampled": True, "shaped": True}
    return command, section(roll="Roll", pitch="Pitch", yaw="Yaw")


class _Log:
    """A DataFlash log's events, modes and parameters."""

    def __init__(self, source: DataFlashSource) -> None:
        self.source, self.topics = source, Topics(source)
        names, values = source.texts("PARM", "Name"), self.topics.values("PARM", "Value")
        self.settings = list(zip(names, values.tolist(), strict=False))
        self.parameters = dict(self.settings)
        lines = [*source.preamble, *source.texts("MSG", "Message"), *source.texts("VER", "FWS")]
        self.firmware = next(filter(None, map(VERSION.search, lines)), None)

    def feedforward_settings(self) -> set[float]:
        """Return every value that the parameter for rate feedforward had in the log."""
        names = ("ATC_RATE_FF_ENAB", "Q_A_RATE_FF_ENAB")
        return {value for name, value in self.settings if name in names}

    def clock(self, topic: str) -> str | None:
        return next((name for name in CLOCK_UNITS if self.topics.has(topic, name)), None)

    def times_s(self, topic: str, clock_topic: str) -> Floats:
        """Return a message's times, or without a clock those of the last `clock_topic` row."""
        if clock := self.clock(topic):
            return self.topics.values(topic, clock) * SECONDS_PER_UNIT[CLOCK_UNITS[clock]]
        if not self.topics.has(topic):
            return np.zeros(0)
        return self.times_s(clock_topic, clock_topic)[self.source.rows_before(topic, clock_topic)]

    def airframe(self) -> int | None:
        """Return the MAV_TYPE by firmware and parameters; None for a multirotor, or if unknown."""
        vehicle = self.firmware[1] if self.firmware else None
        if vehicle is None and self.topics.has("CTUN", "NavRoll"):
            vehicle = "Plane"
        if vehicle == "Plane" and self.parameters.get("Q_ENABLE", 0) > 0:
            is_tailsitter = self.parameters.get("Q_FRAME_CLASS") == TAILSITTER_FRAME
            is_tailsitter |= self.parameters.get("Q_TAILSIT_ENABLE", 0) > 0
            return TAILSITTER if is_tailsitter else VTOLS[0]
        if self.parameters.get("FRAME_CLASS") in HELICOPTER_FRAMES and vehicle == "Copter":
            return HELICOPTER
        return VEHICLES.get(vehicle or "")

    def in_modes(self, modes: dict[str, int], clock_topic: str) -> StepSignal:
        """Flag the time in some modes. A binary log has their numbers, a text log their names."""
        known = {*modes, *map(str, modes.values())}
        logged = self.source.texts("MODE", "ModeNum") or self.source.texts("MODE", "Mode")
        is_in = [mode.upper().replace("_", "") in known for mode in logged]
        return self.times_s("MODE", clock_topic)[: len(is_in)], np.array(is_in, dtype=np.float64)


def _landed(log: _Log, attitude: str) -> list[StepSignal]:
    """Return the flags for being landed and for being disarmed."""
    events = log.topics.values("EV", "Id")
    times_s = log.times_s("EV", attitude)[: len(events)]
    arming, landing = np.isin(events, (ARMED, DISARMED)), np.isin(events, (LANDED, NOT_LANDED))
    # No event cancels MAYBE_LANDED, so it counts only if the next event is LANDED.
    landing[:-1] |= (events[:-1] == MAYBE_LANDED) & (events[1:] == LANDED)
    steps = [flag_from_events(times_s[landing], 1.0 * (events[landing] != NOT_LANDED))]
    if arming.any():
        return [*steps, flag_from_events(times_s[arming], 1.0 * (events[arming] == DISARMED))]
    if log.topics.has("ARM", "ArmState"):
        is_disarmed = 1.0 * (log.topics.values("ARM", "ArmState") == 0)
        steps.append(flag_from_events(log.times_s("ARM", attitude), is_disarmed))
    return steps


def _sweeps(log: _Log, attitude: str) -> StepSignal:
    """Return the axis of the system-identification sweep that ran, or zero between sweeps.

    Copter has a mode for its sweeps, but Plane starts them inside any mode that hovers.
    """
    if not log.topics.has("SIDS", "Ax"):
        return np.zeros(0), np.zeros(0)
    starts_s, axes = log.times_s("SIDS", attitude), log.topics.values("SIDS", "Ax")
    starts_s, axes = starts_s[np.isfinite(starts_s)], axes[np.isfinite(starts_s)]
    waveform = log.topics.values("SIDD", "Targ")
    swept_s = log.times_s("SIDD", attitude)[: len(waveform)][waveform != 0]
    times_s, values = list(starts_s[:1] - INSTANT_S), [0.0] * len(starts_s[:1])
    for start_s, next_s, axis in zip(starts_s, [*starts_s[1:], math.inf], axes, strict=False):
        own_s = swept_s[(start_s <= swept_s) & (swept_s < next_s)]
        # With no waveform in the log, nothing shows that the sweep ever ended.
        end_s = own_s.max(initial=start_s) if len(waveform) else next_s
        times_s += [start_s, end_s]
        values += [axis, 0.0]
    return np.array(times_s), np.array(values)


def _add_instrument(builtin: BuiltinMapping, log: _Log, sweeps: StepSignal, attitude: str) -> None:
    """Map a sweep on the commanded roll or pitch as the reference, an instrumental variable."""
    sweep_rad = np.radians(log.topics.values("SIDD", "Targ"))
    times_s = log.times_s("SIDD", attitude)[: len(sweep_rad)]
    # The last sample of a sweep is also the time of its end.
    axis = np.maximum(value_at(sweeps, times_s), value_at(sweeps, times_s - INSTANT_S))
    if len(times_s) > 1 and np.isin(axis, TO_ROLL + TO_PITCH).any():
        # With z down, a positive pitch flies backward and a positive roll flies right.
        acceleration = -GRAVITY_M_S2 * np.tan(sweep_rad)
        ax, ay = (np.where(np.isin(axis, to), acceleration, 0.0) for to in (TO_PITCH, TO_ROLL))
        builtin.add_section("reference", times_s, ax=ax, ay=ay)
        builtin.notes.append("The system-identification sweep is the instrument.")


def _sent_commands(log: _Log, attitude: str) -> list[LoggedCommand]:
    """Return a companion computer's commands. The guided mode logs each one that it accepts."""
    found, topics = [], log.topics
    if topics.has("GUIA", "TimeUS", *GUIDED_ANGLES.values(), "RollRt", "PitchRt"):
        *angles, roll_rate, pitch_rate = topics.columns(
            "GUIA", *GUIDED_ANGLES.values(), "RollRt", "PitchRt"
        )
        has_rate, by_rates = (roll_rate != 0) | (pitch_rate != 0), np.zeros(len(roll_rate))
        # Rates alone are logged with all three angles at zero.
        for run in true_runs(~np.any(angles, axis=0)):
            by_rates[run] = has_rate[run].any()
        signals = {angle: {"field": name, "unit": "deg"} for angle, name in GUIDED_ANGLES.items()}
        section = {"topic": "GUIA", "time": "TimeUS", "frame": "z-down", **signals}
        ignored = [(log.times_s("GUIA", attitude), by_rates)]
        warnings = [RATE_FEEDFORWARD_WARNING] if has_rate[by_rates == 0].any() else []
        found.append(
            LoggedCommand("the attitude targets in GUIA", section, ignored, warnings=warnings)
        )
    if topics.has("GUIP", "TimeUS", "Type", "aX", "aY"):
        unit = "cm/s^2" if log.source.multiplier("GUIP", "aX") == HUNDREDTHS else "m/s^2"
        signals = {f"a{axis}": {"field": f"a{axis.upper()}", "unit": unit} for axis in "xy"}
        section = {"topic": "GUIP", "time": "TimeUS", "frame": "z-down", **signals}
        section["acceleration_frame"] = "world"
        is_other = topics.values("GUIP", "Type") != GUIDED_ACCELERATION
        ignored = [(log.times_s("GUIP", attitude), 1.0 * is_other)]
        found.append(LoggedCommand("the accelerations in GUIP", section, ignored))
    return found


def _own_target(log: _Log, section: dict[str, Any], sweeps: StepSignal) -> LoggedCommand:
    """Return the autopilot's own target, restricted to unshaped sweeps if the log has any."""
    name = f"{section['roll']['field']} and {section['pitch']['field']} in {section['topic']}"
    is_shaped = section["roll"]["field"] == "DesRoll"
    version = (int(log.firmware[2]), int(log.firmware[3])) if log.firmware else None
    if version and log.firmware and log.firmware[1] == "Copter":
        is_shaped = version >= FIRST_SHAPING_VERSION
    section = section | {"shaped": False}
    if not is_shaped:
        return LoggedCommand(name, section, notes=[UNSHAPED_NOTE])
    if version and version >= FIRST_SWITCHABLE_VERSION and log.feedforward_settings() == {0}:
        return LoggedCommand(name, section, notes=[NO_FEEDFORWARD_NOTE])
    if (is_unshaped := np.isin(sweeps[1], WITHOUT_FEEDFORWARD)).any():
        return LoggedCommand(
            name, section, [(sweeps[0], 1.0 * ~is_unshaped)], warnings=[UNSHAPED_SWEEP_WARNING]
        )
    return LoggedCommand(name, section | {"shaped": True}, notes=[shaped_note(log.parameters)])


def _attitude_message(path: Path, log: _Log) -> tuple[str, tuple[str, str]]:
    """Return the message with the attitude and its target, and the target's fields."""
    topics = log.topics
    topic = "ANG" if topics.rows("ANG") > MIN_ANG_SHARE * topics.rows("ATT") else "ATT"
    target_fields = next(
        (pair for pair in TARGET_FIELDS if topics.has(topic, *pair, "Roll", "Pitch")), None
    )
    if target_fields is None:
        raise InputError(
            f"{path} has no ATT with DesRoll and Roll; switch on the attitude in LOG_BITMASK, or "
            "list the file with --inspect."
        )
    if not log.clock(topic):
        raise InputError(
            f"{path} has no clock in {topic}, as is usual before Copter 3.2, so its lag cannot be "
            f"told; if you know its rate, map `time: {{field: {ROW_NUMBER}, scale: 0.1}}` (10 Hz)."
        )
    return topic, target_fields


def ardupilot_mapping(path: Path, source: DataFlashSource) -> BuiltinMapping:
    """Return the mapping from what was sent, or else from the logged target, to the attitude."""
    log = _Log(source)
    mav_type = log.airframe()
    warnings = check_airframe(path, mav_type)
    topic, target_fields = _attitude_message(path, log)
    fields = {name: name for name in log.topics.tables[topic].fields}
    fields |= dict(zip(TARGET_FIELDS[0], target_fields, strict=True))
    target, response = (
        {"topic": topic} | one for one in attitude_sections(log.clock(topic), fields)
    )
    version = f" {log.firmware[1]} {log.firmware[2]}.{log.firmware[3]}" if log.firmware else ""
    note = f"It is a log of ArduPilot{version}, so the response is Roll and Pitch in {topic}."
    builtin = BuiltinMapping(ARDUPILOT, {"response": response}, [note], warnings)
    if log.topics.has("CTUN", "Alt") and log.clock("CTUN") and log.topics.rows("CTUN") > 2:
        # The height above home. No horizontal position is taken, since it comes from GPS.
        builtin.mapping["position"] = {"topic": "CTUN", "time": log.clock("CTUN"), "z": "Alt"}
    builtin.add_flags("status", landed=_landed(log, topic))
    sweeps = _sweeps(log, topic)
    own = _own_target(log, target, sweeps)
    command = preferred_command(source, _sent_commands(log, topic), own) or own
    disturbed = (sweeps[0], 1.0 * np.isin(sweeps[1], TO_INNER_LOOP))
    if mav_type in VTOLS:
        times_s, is_hovering = log.in_modes(HOVER_MODES, topic)
        builtin.add_command(command, [disturbed], [(times_s, 1 - is_hovering)])
        builtin.notes.append(VTOL_NOTE)
    else:
        builtin.add_command(command, [disturbed, log.in_modes(UNCOMMANDED_MODES, topic)])
    _add_instrument(builtin, log, sweeps, topic)
    return builtin
