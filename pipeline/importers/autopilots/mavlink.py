"""MAVLink's messages, in a telemetry log."""

from pathlib import Path
from typing import Any

import numpy as np

from flight.conventions import Floats
from flight.errors import InputError
from pipeline.importers.autopilots import airframes
from pipeline.importers.autopilots.ardupilot import HOVER_MODES, UNCOMMANDED_MODES, shaped_note
from pipeline.importers.autopilots.standard import Standard, Steps, Topics, quaternion_of
from pipeline.importers.readers.source import Unusable
from pipeline.importers.readers.tlog import VEHICLE_TIME
from pipeline.importers.streams import SLOWEST_PERIOD_S

ATTITUDE, TARGET, NAVIGATION = "ATTITUDE", "ATTITUDE_TARGET", "NAV_CONTROLLER_OUTPUT"
HEARTBEAT, STATE, POSITION = "HEARTBEAT", "EXTENDED_SYS_STATE", "LOCAL_POSITION_NED"
# A little under 5 Hz. An attitude loop settles within one such step.
MIN_RATE_HZ = 4.5
ARDUPILOT, PX4 = 3, 12
ARMED_BIT, ON_GROUND, ON_WINGS = 128, 1, (1, 2, 4)
# PX4 keeps its main mode in the third byte of custom_mode.
PX4_ACRO, THIRD_BYTE, BYTE = 5, 2**16, 2**8


def _rate_hz(topics: Topics, topic: str) -> float:
    """The mean rate without pauses. A radio delivers in bursts, which would fool a median."""
    steps_s = np.diff(topics.values(topic, VEHICLE_TIME))
    steps_s = steps_s[(steps_s >= 0) & (steps_s < 5)]
    return float(len(steps_s) / steps_s.sum()) if steps_s.sum() > 0 else 0.0


def _usual(values: Floats) -> int | None:
    return int(np.median(values)) if len(values) else None


def _section(topic: str, **signals: Any) -> dict[str, Any]:
    return {"topic": topic, "time": VEHICLE_TIME, "frame": "z-down", **signals}


def _add_state(standard: Standard, topics: Topics, autopilot: int | None, is_vtol: bool) -> None:
    def steps(topic: str, is_set: Any) -> list[Steps]:
        return [(topics.values(topic, VEHICLE_TIME), is_set)] if len(is_set) else []

    disarmed = steps(HEARTBEAT, topics.values(HEARTBEAT, "base_mode") < ARMED_BIT)
    on_ground = steps(STATE, topics.values(STATE, "landed_state") == ON_GROUND)
    standard.add_flags("status", landed=disarmed + on_ground)
    modes, uncommanded = topics.values(HEARTBEAT, "custom_mode"), []
    on_wings = steps(STATE, np.isin(topics.values(STATE, "vtol_state"), ON_WINGS))
    if autopilot == PX4:
        uncommanded = steps(HEARTBEAT, modes // THIRD_BYTE % BYTE == PX4_ACRO)
    elif autopilot == ARDUPILOT and is_vtol:
        on_wings += steps(HEARTBEAT, ~np.isin(modes, list(HOVER_MODES.values())))
    elif autopilot == ARDUPILOT:
        uncommanded = steps(HEARTBEAT, np.isin(modes, list(UNCOMMANDED_MODES.values())))
    standard.add_flags("mode", uncommanded=uncommanded, forward_flight=on_wings)


def mavlink_standard(path: Path, topics: Topics) -> Standard:
    """Return the mapping from the reported attitude target to the attitude."""
    mav_type, autopilot = (_usual(topics.values(HEARTBEAT, name)) for name in ("type", "autopilot"))
    doubts = airframes.check_airframe(path, mav_type)
    rates_hz = {topic: _rate_hz(topics, topic) for topic in (ATTITUDE, TARGET, NAVIGATION)}
    target = TARGET if rates_hz[TARGET] >= min(rates_hz[NAVIGATION], MIN_RATE_HZ) else NAVIGATION
    remedy = "import the log from the autopilot's own card, or stream both at 20 Hz or more"
    if missing := [topic for topic in (ATTITUDE, target) if not rates_hz[topic]]:
        raise InputError(f"{path} has no stream of {missing[0]}; {remedy}.")
    if min(rates_hz[ATTITUDE], rates_hz[target]) < MIN_RATE_HZ:
        raise Unusable(
            f"The rate of {path} is too low to use: it has the attitude at "
            f"{rates_hz[ATTITUDE]:.1f} Hz and its target at {rates_hz[target]:.1f} Hz, and a "
            f"multirotor answers between two such samples; {remedy}."
        )
    wanted: dict[str, Any] = quaternion_of("q")
    notes = [f"It is a MAVLink log, so {target} is mapped to {ATTITUDE}."]
    if target == NAVIGATION:
        wanted = {angle: {"field": f"nav_{angle}", "unit": "deg"} for angle in ("roll", "pitch")}
        doubts.append(f"{NAVIGATION} has no stamp, so the radio's delays show in the lag.")
    if autopilot == ARDUPILOT:
        notes.append(shaped_note({}, "The reported roll and pitch"))
    mapping = {
        "command": _section(target, sampled=True, shaped=autopilot == ARDUPILOT, **wanted),
        "response": _section(ATTITUDE, roll="roll", pitch="pitch", yaw="yaw"),
    }
    if _rate_hz(topics, POSITION) > 1.5 / SLOWEST_PERIOD_S:
        mapping["position"] = _section(POSITION, z="z")
    standard = Standard("MAVLink", mapping, notes, doubts)
    _add_state(standard, topics, autopilot, mav_type in airframes.VTOLS)
    return standard
