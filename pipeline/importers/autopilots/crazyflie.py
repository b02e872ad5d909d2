"""A Crazyflie's log variables, from its micro-SD deck or in any table."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from flight.errors import InputError
from pipeline.importers.autopilots.standard import Standard, Topics
from pipeline.importers.autopilots.tables import Fields
from pipeline.importers.readers.source import SECONDS, Table

# The PID controller's target, or else the setpoint that was sent. The first that moves is taken.
COMMANDS = ("controller", "ctrltarget")
RESPONSES = ("stateEstimate", "stabilizer")
THRUSTS = ("controller.actuatorThrust", "controller.cmd_thrust", "stabilizer.thrust")
Signals = dict[str, Any]


def _moves(topics: Topics, table: Table, fields: list[str]) -> bool:
    """Whether some fields are ever other than zero. A bad cell is reported when it is mapped."""
    with suppress(InputError):
        columns = topics.source.read(table.topic, fields)
        return any(np.nan_to_num(column.values).any() for column in columns)
    return False


def _angles(topics: Topics, table: Table, groups: tuple[str, ...]) -> Signals:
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


def _response(topics: Topics, table: Table) -> Signals:
    fields = Fields(table)
    if not (response := _angles(topics, table, RESPONSES)):
        # The firmware's quaternion is not negated.
        quaternion = {f"q{part}": fields.get(f"stateEstimate.q{part}") for part in "xyzw"}
        return quaternion if all(quaternion.values()) else {}
    yaw = next(filter(None, (fields.get(f"{group}.yaw") for group in RESPONSES)), None)
    return response | ({"yaw": {"field": yaw, "unit": "deg"}} if yaw else {})


def _position(topics: Topics, table: Table) -> Signals:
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
    for field in filter(None, map(Fields(table).get, THRUSTS)):
        if _moves(topics, table, [field]):
            stamps, thrust = topics.source.read(table.topic, [clock["field"], field])
            if (thrust.values == 0).any():
                is_off = 1.0 * (thrust.values == 0)
                standard.add_flags(
                    "status", landed=[(stamps.values * SECONDS[clock["unit"]], is_off)]
                )
            return


def _section(topics: Topics, find: Callable[[Topics, Table], Signals]) -> tuple[Signals, str]:
    """Return the section of the fullest table that has some signals, and a note on its clock."""
    for table in sorted(topics.tables.values(), key=lambda table: -(table.rows or 0)):
        if (signals := find(topics, table)) and (found := Fields(table).clock(topics)):
            topic = {"topic": table.topic} if table.topic else {}
            return topic | {"time": found[0]} | signals, found[1]
    return {}, ""


def crazyflie_standard(topics: Topics, of_commands: Topics) -> Standard | None:
    """Return the mapping of the firmware's log variables, if a file has them.

    cfclient writes a file for each few variables, so the commands may be in another.
    """
    command, _ = _section(of_commands, partial(_angles, groups=COMMANDS))
    response, clock_note = _section(topics, _response) if command else ({}, "")
    if not response:
        return None
    wanted = " and ".join(command[a]["field"] for a in ("roll", "pitch") if a in command)
    note = (
        f"It has a Crazyflie's log variables, so the command is {wanted}, in degrees and with the "
        f"firmware's negated pitch.{clock_note}"
    )
    mapping = {"command": command | {"sampled": True}, "response": response}
    if position := _section(topics, _position)[0]:
        mapping["position"] = position
    standard = Standard("Crazyflie", mapping, [note])
    if of_commands is topics:
        _add_motors_off(standard, topics)
    return standard
