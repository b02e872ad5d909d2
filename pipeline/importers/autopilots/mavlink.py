"""The built-in mapping of a MAVLink telemetry log (.tlog)."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flight.conventions import Flags, Floats
from flight.errors import InputError
from pipeline.importers.autopilots.ardupilot import (
    GUIDED_MODES,
    HOVER_MODES,
    UNCOMMANDED_MODES,
    shaped_note,
)
from pipeline.importers.autopilots.common import (
    AEROPLANE,
    ARDUPILOT,
    PX4,
    UNKNOWN_AUTOPILOT,
    VTOL_NOTE,
    VTOLS,
    BuiltinMapping,
    LoggedCommand,
    StepSignal,
    Topics,
    check_airframe,
    flag_from_events,
    outside_mode,
    preferred_command,
    quaternion_fields,
    sent_accelerations,
    sent_attitudes,
)
from pipeline.importers.readers.source import UnusableLog
from pipeline.importers.readers.tlog import (
    BOOT_TIME,
    LOG_TIME,
    SENT_ATTITUDE,
    SENT_POSITION,
    VEHICLE_TIME,
    TlogSource,
)
from pipeline.importers.streams import MAX_STREAM_PERIOD_S

ATTITUDE, TARGET, NAVIGATION = "ATTITUDE", "ATTITUDE_TARGET", "NAV_CONTROLLER_OUTPUT"
HEARTBEAT, STATE, POSITION = "HEARTBEAT", "EXTENDED_SYS_STATE", "LOCAL_POSITION_NED"
AUTOPILOTS: dict[int | None, str] = {3: ARDUPILOT, 12: PX4}
# MAV_MODE_FLAG_SAFETY_ARMED, a MAV_LANDED_STATE, and the MAV_VTOL_STATEs other than hover.
ARMED_BIT, ON_GROUND, FORWARD_FLIGHT_STATES = 128, 1, (1, 2, 4)
# PX4 keeps its main mode in the third byte of custom_mode.
PX4_ACRO, PX4_OFFBOARD, THIRD_BYTE, BYTE = 5, 6, 2**16, 2**8
# Under rate control, PX4 waits 0.5 s and then repeats its last target with the old stamp.
MIN_REPEAT_S = 0.4
# A longer step is a pause, and does not count towards a stream's rate. Chosen by judgement.
PAUSE_S = 5.0
# ATTITUDE_TARGET has a stamp, so it is preferred unless NAV_CONTROLLER_OUTPUT has this many times
# its rate. Chosen by judgement.
MAX_RATE_RATIO = 2.0
SYSTEM_ID_MODE = {"SYSTEMID": 25}
# A QuadPlane has no mode for its sweeps, and announces them by these status texts.
SWEEP_STARTS, SWEEP_STOPS = "SystemID Starting", "SystemID stopped"
REMEDY = "import the log from the autopilot's own card, or stream both at 20 Hz or more"


def _rate_hz(topics: Topics, topic: str) -> float:
    """Return the mean rate without pauses. The bursts of a radio would bias a median."""
    steps_s = np.diff(topics.values(topic, VEHICLE_TIME))
    steps_s = steps_s[(steps_s > 0) & (steps_s < PAUSE_S)]
    return float(len(steps_s) / steps_s.sum()) if len(steps_s) else 0.0


def _median_code(values: Floats) -> int | None:
    return int(np.median(values)) if len(values) else None


def _section(topic: str, **signals: Any) -> dict[str, Any]:
    return {"topic": topic, "time": VEHICLE_TIME, "frame": "z-down", **signals}


class _Log:
    """A telemetry log's autopilot, airframe and modes."""

    def __init__(self, source: TlogSource) -> None:
        self._source = source
        self.topics = topics = Topics(source)
        self.autopilot = AUTOPILOTS.get(
            _median_code(topics.values(HEARTBEAT, "autopilot")), UNKNOWN_AUTOPILOT
        )
        self.modes = topics.values(HEARTBEAT, "custom_mode")
        if self.autopilot == PX4:
            self.modes = self.modes // THIRD_BYTE % BYTE
        self.mav_type = _median_code(topics.values(HEARTBEAT, "type"))
        # Unless Q_MAV_TYPE is set, a QuadPlane calls itself an aeroplane.
        can_hover = self.in_modes(HOVER_MODES).any() or topics.values(STATE, "vtol_state").any()
        if (self.mav_type, self.autopilot) == (AEROPLANE, ARDUPILOT) and can_hover:
            self.mav_type = VTOLS[0]

    def in_modes(self, modes: dict[str, int]) -> Flags:
        return np.isin(self.modes, list(modes.values()))

    def steps(self, topic: str, is_set: Any) -> list[StepSignal]:
        return [(self.topics.values(topic, VEHICLE_TIME), is_set)] if len(is_set) else []

    def landed(self) -> list[StepSignal]:
        disarmed = self.steps(HEARTBEAT, self.topics.values(HEARTBEAT, "base_mode") < ARMED_BIT)
        return disarmed + self.steps(STATE, self.topics.values(STATE, "landed_state") == ON_GROUND)

    def forward_flight(self) -> list[StepSignal]:
        found = self.steps(
            STATE, np.isin(self.topics.values(STATE, "vtol_state"), FORWARD_FLIGHT_STATES)
        )
        if self.autopilot == ARDUPILOT and self.mav_type in VTOLS:
            found += self.steps(HEARTBEAT, ~self.in_modes(HOVER_MODES))
        return found

    def uncommanded(self) -> list[StepSignal]:
        if self.autopilot == PX4:
            return self.steps(HEARTBEAT, self.modes == PX4_ACRO)
        if self.autopilot != ARDUPILOT:
            return []
        # A sweep may be added after the target, which only the on-board log shows.
        if self.mav_type not in VTOLS:
            return self.steps(HEARTBEAT, self.in_modes(UNCOMMANDED_MODES | SYSTEM_ID_MODE))
        texts = self._source.status_texts()
        is_sweep_event = np.array(
            [text.startswith((SWEEP_STARTS, SWEEP_STOPS)) for text in texts], bool
        )
        has_started = np.array([text.startswith(SWEEP_STARTS) for text in texts], float)
        times_s = self.topics.values("STATUSTEXT", VEHICLE_TIME)
        return [flag_from_events(times_s[is_sweep_event], has_started[is_sweep_event])]

    def not_offboard(self) -> list[StepSignal]:
        """Return when the vehicle was in no mode that takes another computer's targets."""
        if self.autopilot == UNKNOWN_AUTOPILOT:
            return []
        is_offboard = (
            self.modes == PX4_OFFBOARD if self.autopilot == PX4 else self.in_modes(GUIDED_MODES)
        )
        return [outside_mode(self.topics.values(HEARTBEAT, VEHICLE_TIME), is_offboard)]


def _sent_commands(log: _Log) -> list[LoggedCommand]:
    """Return the commands that a companion computer sent."""
    quaternion, topics, found = quaternion_fields("q"), log.topics, []
    if topics.has(SENT_ATTITUDE):
        times_s, *fields = topics.columns(
            SENT_ATTITUDE, VEHICLE_TIME, "type_mask", *quaternion.values()
        )
        section = _section(SENT_ATTITUDE, **quaternion)
        found.append(sent_attitudes(section, times_s, fields, log.autopilot))
    if topics.has(SENT_POSITION):
        times_s, *fields = topics.columns(
            SENT_POSITION, VEHICLE_TIME, "type_mask", "coordinate_frame", "x", "vx"
        )
        section = _section(SENT_POSITION, ax="afx", ay="afy")
        found.append(sent_accelerations(section, times_s, fields, log.autopilot))
    return [replace(one, ignored=[*one.ignored, *log.not_offboard()]) for one in found]


def _repeated(topics: Topics) -> StepSignal:
    """Flag when the reported target only repeats an old one, with its old stamp."""
    times_s, received_s, stamps = topics.columns(TARGET, VEHICLE_TIME, LOG_TIME, BOOT_TIME)
    # A sender may also leave all its stamps empty.
    is_new = (np.diff(stamps, prepend=np.nan) != 0) | (not stamps.any())
    first_rows = np.flatnonzero(is_new)[np.cumsum(is_new) - 1]
    return times_s[first_rows], 1.0 * (received_s - received_s[first_rows] > MIN_REPEAT_S)


def _reported_target(log: _Log) -> LoggedCommand | None:
    """Return the target that the autopilot reports."""
    target_hz, navigation_hz = (_rate_hz(log.topics, topic) for topic in (TARGET, NAVIGATION))
    is_shaped = log.autopilot == ARDUPILOT
    keys = {"sampled": True, "shaped": is_shaped}
    notes = [shaped_note({}, "The reported roll and pitch")] if is_shaped else []
    # Only ArduPilot puts a multirotor's target tilt into NAV_CONTROLLER_OUTPUT.
    if target_hz and (MAX_RATE_RATIO * target_hz >= navigation_hz or not is_shaped):
        section = _section(TARGET, **keys, **quaternion_fields("q"))
        return LoggedCommand(f"the target in {TARGET}", section, [_repeated(log.topics)], notes)
    if not navigation_hz:
        return None
    angles = {angle: {"field": f"nav_{angle}", "unit": "deg"} for angle in ("roll", "pitch")}
    warnings = [f"{NAVIGATION} has no stamp, so the radio's delays show in the lag."]
    section = _section(NAVIGATION, **keys, **angles)
    return LoggedCommand(f"the target in {NAVIGATION}", section, [], notes, warnings)


def mavlink_mapping(path: Path, source: TlogSource) -> BuiltinMapping:
    """Return the mapping from what was sent, or else from the reported target, to the attitude."""
    log = _Log(source)
    topics = log.topics
    warnings = check_airframe(path, log.mav_type)
    attitude_hz = _rate_hz(topics, ATTITUDE)
    command = preferred_command(source, _sent_commands(log), _reported_target(log))
    if not attitude_hz or command is None:
        raise InputError(
            f"{path} has no stream of {TARGET if attitude_hz else ATTITUDE}; {REMEDY}."
        )
    command_hz = _rate_hz(topics, command.section["topic"])
    if min(attitude_hz, command_hz) < 1 / MAX_STREAM_PERIOD_S:
        raise UnusableLog(
            f"The rate of {path} is too low to use: it has the attitude at {attitude_hz:.1f} Hz "
            f"and its target at {command_hz:.1f} Hz, and even K needs about 2 Hz; {REMEDY}."
        )
    mapping = {"response": _section(ATTITUDE, roll="roll", pitch="pitch", yaw="yaw")}
    if _rate_hz(topics, POSITION) > 1 / MAX_STREAM_PERIOD_S:
        mapping["position"] = _section(POSITION, z="z")
    of_whom = "" if log.autopilot == UNKNOWN_AUTOPILOT else f" of {log.autopilot}"
    notes = [f"It is a MAVLink log{of_whom}, so the response is {ATTITUDE}."]
    builtin = BuiltinMapping(log.autopilot, mapping, notes, warnings)
    builtin.add_flags("status", landed=log.landed())
    builtin.add_command(command, log.uncommanded(), log.forward_flight())
    if log.mav_type in VTOLS:
        builtin.notes.append(VTOL_NOTE)
    return builtin
