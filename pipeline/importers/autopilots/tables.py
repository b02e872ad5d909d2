"""Autopilots that are known by the names of their fields, in any table."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from flight.errors import InputError
from pipeline.importers.autopilots.standard import Standard, Topics
from pipeline.importers.clocks import unit_of_clock
from pipeline.importers.readers.headings import key_of
from pipeline.importers.readers.source import SECONDS, Table

# The PID controller's target, or else the setpoint that was sent. The first that moves is taken.
CRAZYFLIE_COMMANDS = ("controller", "ctrltarget")
CRAZYFLIE_RESPONSES = ("stateEstimate", "stabilizer")
CRAZYFLIE_THRUSTS = ("controller.actuatorThrust", "controller.cmd_thrust", "stabilizer.thrust")
CLOCKS = ("TimeUS", "TimeMS", "timestamp", "tick", "time", "t")
ARDUPILOT_FIELDS = ("DesRoll", "DesPitch", "Roll", "Pitch", "Yaw")
BLACKBOX_FIELDS = ("loopIteration", "axisP[0]", "gyroADC[0]")


class Fields:
    """A table's fields, under any spelling and behind any of some prefixes."""

    def __init__(self, table: Table, *prefixes: str) -> None:
        self._table, self._prefixes = table, ("", *prefixes)
        self._by_key = {self._key(field): field for field in table.fields}

    @staticmethod
    def _key(field: str) -> str:
        return re.sub(r"[._/]", "", key_of(field))

    def get(self, name: str) -> str | None:
        """Return the field that has a name, if there is one."""
        keys = (self._key(prefix + name) for prefix in self._prefixes)
        return next((self._by_key[key] for key in keys if key in self._by_key), None)

    def clock(self, topics: Topics) -> tuple[dict[str, str], str] | None:
        """Return the clock's signal, and a sentence on its unit unless the file states that."""
        field = next(filter(None, map(self.get, CLOCKS)), None)
        if field is None:
            return None
        (column,) = topics.source.read(self._table.topic, [field])
        unit, evidence = unit_of_clock(field, column)
        note = "" if column.unit else f" The clock {field} is taken to be in {unit}: {evidence}."
        return {"field": field, "unit": unit}, note


def _moves(topics: Topics, table: Table, fields: list[str]) -> bool:
    """Whether some fields are ever other than zero. A bad cell is reported when it is mapped."""
    with suppress(InputError):
        columns = topics.source.read(table.topic, fields)
        return any(np.nan_to_num(column.values).any() for column in columns)
    return False


def _crazyflie_angles(topics: Topics, table: Table, groups: tuple[str, ...]) -> dict[str, Any]:
    fields, found = Fields(table), []
    for group in groups:
        angles = {angle: fields.get(f"{group}.{angle}") for angle in ("roll", "pitch")}
        if named := {angle: field for angle, field in angles.items() if field}:
            found.append(named)

    def is_still(named: dict[str, str]) -> bool:
        return not _moves(topics, table, list(named.values()))

    return {
        angle: {"field": field, "unit": "deg", "scale": -1 if angle == "pitch" else 1}
        for angle, field in min(found, key=is_still, default={}).items()
    }


def _crazyflie_response(topics: Topics, table: Table) -> dict[str, Any]:
    fields = Fields(table)
    if not (response := _crazyflie_angles(topics, table, CRAZYFLIE_RESPONSES)):
        # The firmware's quaternion is not negated.
        quaternion = {f"q{part}": fields.get(f"stateEstimate.q{part}") for part in "xyzw"}
        return quaternion if all(quaternion.values()) else {}
    yaw = next(filter(None, (fields.get(f"{group}.yaw") for group in CRAZYFLIE_RESPONSES)), None)
    return response | ({"yaw": {"field": yaw, "unit": "deg"}} if yaw else {})


def _crazyflie_position(topics: Topics, table: Table) -> dict[str, Any]:
    """Without a positioning deck, x and y stay zero, and the height is a drifting barometer's."""
    named = {axis: Fields(table).get(f"stateEstimate.{axis}") for axis in "xyz"}
    moving = {
        axis: field for axis, field in named.items() if field and _moves(topics, table, [field])
    }
    return moving if len(moving) == len("xyz") else {}


def _add_motors_off(standard: Standard, topics: Topics) -> None:
    """A Crazyflie has no land detector, but without thrust it does not fly."""
    command = standard.mapping["command"]
    table, clock = topics.tables[command.get("topic", "")], command["time"]
    for field in filter(None, map(Fields(table).get, CRAZYFLIE_THRUSTS)):
        if _moves(topics, table, [field]):
            stamps, thrust = topics.source.read(table.topic, [clock["field"], field])
            if (thrust.values == 0).any():
                is_off = 1.0 * (thrust.values == 0)
                standard.add_flags(
                    "status", landed=[(stamps.values * SECONDS[clock["unit"]], is_off)]
                )
            return


def crazyflie_standard(topics: Topics) -> Standard | None:
    """Return the mapping of a table with the firmware's log variables, if this is one."""
    mapping: dict[str, Any] = {}
    clock_note = ""
    for table in sorted(topics.tables.values(), key=lambda table: -(table.rows or 0)):
        sections = {
            "command": _crazyflie_angles(topics, table, CRAZYFLIE_COMMANDS),
            "response": _crazyflie_response(topics, table),
            "position": _crazyflie_position(topics, table),
        }
        if any(sections.values()) and (found := Fields(table).clock(topics)):
            clock, clock_note = found
            place = ({"topic": table.topic} if table.topic else {}) | {"time": clock}
            mapping = {
                name: place | signals for name, signals in sections.items() if signals
            } | mapping
    if not mapping.keys() >= {"command", "response"}:
        return None
    mapping["command"]["sampled"] = True
    wanted = " and ".join(
        mapping["command"][a]["field"] for a in ("roll", "pitch") if a in mapping["command"]
    )
    note = (
        f"It has a Crazyflie's log variables, so the command is {wanted}, in degrees and with the "
        f"firmware's negated pitch.{clock_note}"
    )
    standard = Standard("Crazyflie", mapping, [note])
    _add_motors_off(standard, topics)
    return standard


def exported_ardupilot_standard(topics: Topics) -> Standard | None:
    """Return the mapping of a table that holds ArduPilot's ATT, if this is one."""
    if "" not in topics.tables:
        return None
    fields = Fields(topics.tables[""], "ATT", "ANG")
    named = {name: field for name in ARDUPILOT_FIELDS if (field := fields.get(name))}
    if not named.keys() >= {"DesRoll", "DesPitch", "Roll", "Pitch"}:
        return None
    if not (found := fields.clock(topics)):
        return None
    # It loads pymavlink.
    from pipeline.importers.autopilots.ardupilot import attitude_sections, shaped_note

    clock, clock_note = found
    note = (
        "It has ArduPilot's columns, so DesRoll and DesPitch are mapped to Roll and Pitch. The "
        f"table does not say what flew, or in which modes; its DataFlash log does.{clock_note}"
    )
    return Standard("ArduPilot", attitude_sections(clock, named, True), [note, shaped_note({})])


def is_blackbox_table(topics: Topics) -> bool:
    """Whether a table is a decoded Blackbox log without an attitude. INAV's have one."""
    if "" not in topics.tables:
        return False
    fields = Fields(topics.tables[""])
    return sum(bool(fields.get(name)) for name in BLACKBOX_FIELDS) > 1 and not fields.get(
        "attitude[0]"
    )
