"""The built-in mapping of a Crazyflie's log variables, from its micro-SD deck or in any table.

Each of the firmware's controllers keeps its target in variables of its own. Those of an inactive
controller stay at zero, or at their last value. So does `ctrltarget.roll` while a position is sent.
The command is therefore the target that varies for the longest time.

The firmware negates its pitch, except in `ctrlLee`, and the mapping undoes that.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from analysis.signals.segments import true_runs, zero_order_hold
from flight.conventions import Flags, Floats
from flight.errors import InputError
from pipeline.importers.autopilots.common import (
    CRAZYFLIE,
    BuiltinMapping,
    Fields,
    LoggedCommand,
    StepSignal,
    Topics,
)
from pipeline.importers.readers.source import SECONDS_PER_UNIT, Table

Variables = Mapping[str, dict[str, Any]]


def _legacy(group: str, *angles: str) -> Variables:
    """Return the angles of a group in the older convention: degrees, with the pitch negated."""
    return {
        angle: {"field": f"{group}.{angle}", "unit": "deg", "scale": -1 if angle == "pitch" else 1}
        for angle in ("roll", "pitch", *angles)
    }


def _lee(name: str) -> Variables:
    """Return the angles of Lee's controller, which are in radians."""
    axes = {"roll": "x", "pitch": "y", "yaw": "z"}
    return {angle: {"field": f"ctrlLee.{name}{axis}"} for angle, axis in axes.items()}


# If two are active for equally long, the first is taken.
COMMANDS = (_legacy("controller"), _legacy("ctrltarget"), _lee("rpyd"))
RESPONSES = (_legacy("stateEstimate", "yaw"), _legacy("stabilizer", "yaw"), _lee("rpy"))
QUATERNION = {f"q{part}": {"field": f"stateEstimate.q{part}"} for part in "xyzw"}
POSITION = {axis: {"field": f"stateEstimate.{axis}"} for axis in "xyz"}
THRUSTS = (
    "controller.actuatorThrust",
    "controller.cmd_thrust",
    "stabilizer.thrust",
    "ctrlLee.thrustSi",
)
# A variable counts as active for this long after each change. By then the vehicle has settled. This
# and the next two were chosen by judgement.
ACTIVE_S = 1.5
# If the command is constant, and the smoothed tilt still varies by more than this range, the
# vehicle is following another command.
SMOOTHING_S, MAX_SETTLED_RANGE_RAD = 0.5, math.radians(4)
WHAT_TO_LOG = (
    "Log stateEstimate.roll and .pitch, and the target of the controller that flies: "
    "controller.roll and .pitch for the PID, or ctrlLee.rpydx, .rpydy and .rpydz for Lee's. "
    "ctrltarget.roll and .pitch are set only while an attitude is sent. "
    "examples/crazyflie/config.txt makes the micro-SD deck log all of these."
)


@dataclass(frozen=True)
class _LoggedVariables:
    """Log variables from one table, with their section of the mapping. Angles are in radians."""

    section: dict[str, Any]
    clock_note: str
    times_s: Floats
    values: dict[str, Floats]

    @property
    def tilts(self) -> Floats:
        return np.array([values for name, values in self.values.items() if name != "yaw"])

    @property
    def changes(self) -> Flags:
        """Whether each row differs from the one before."""
        return np.asarray(np.any(np.diff(self.tilts, prepend=self.tilts[:, :1]) != 0, axis=0))

    @property
    def active_s(self) -> float:
        """For how long the variables were active."""
        changed_s = np.r_[self.times_s[self.changes], self.times_s[-1]]
        return float(np.minimum(np.diff(changed_s), ACTIVE_S).sum())


def _read(topics: Topics, table: Table, variables: Variables) -> _LoggedVariables | None:
    """Return those of some variables that a table has. An empty column was not logged."""
    fields = Fields(table)
    named = {name: field for name, one in variables.items() if (field := fields.get(one["field"]))}
    if not named or not (found := fields.clock(topics)):
        return None
    clock, clock_note = found
    stamps, *columns = topics.columns(table.topic, clock["field"], *named.values())
    rows = pd.DataFrame(
        dict(zip(named, columns, strict=True)), stamps * SECONDS_PER_UNIT[clock["unit"]]
    )
    rows = rows[np.isfinite(rows.index)].sort_index(kind="stable")
    rows = rows.dropna(axis="columns", how="all").ffill().dropna()
    signals = {name: variables[name] | {"field": named[name]} for name in rows.columns}
    values = {
        name: np.radians(rows[name].to_numpy()) if "unit" in signal else rows[name].to_numpy()
        for name, signal in signals.items()
    }
    section = ({"topic": table.topic} if table.topic else {}) | {"time": clock, **signals}
    return _LoggedVariables(section, clock_note, rows.index.to_numpy(), values)


def _find(
    topics: Topics, *choices: Variables, is_whole: bool = False
) -> Iterator[_LoggedVariables]:
    """Yield each choice of variables that a table has, starting with the longest table."""
    for table in sorted(topics.tables.values(), key=lambda table: -(table.rows or 0)):
        for variables in choices:
            found = _read(topics, table, variables)
            if found and len(found.tilts) and (len(found.values) == len(variables) or not is_whole):
                yield found


def _most_active(found: list[_LoggedVariables]) -> _LoggedVariables:
    return max(found, key=lambda one: round(one.active_s))


def _not_followed(command: _LoggedVariables, response: _LoggedVariables) -> StepSignal:
    """Flag when the command was constant, and yet the tilt kept changing."""
    middle_s = np.median(response.times_s)
    smoothing_rows = max(1, int(np.sum(np.abs(response.times_s - middle_s) < SMOOTHING_S / 2)))
    tilts_rad = pd.DataFrame(response.tilts.T).rolling(smoothing_rows, 1).mean().to_numpy()
    # A quaternion's parts move half as far as its angles.
    tilts_rad = tilts_rad * (2 if "qw" in response.values else 1)
    ignored = np.zeros(len(command.times_s))
    for run in true_runs(~command.changes):
        start_s, end_s = command.times_s[run.start] + ACTIVE_S, command.times_s[run.stop - 1]
        settled = tilts_rad[slice(*np.searchsorted(response.times_s, [start_s, end_s]))]
        if len(settled) and np.ptp(settled, axis=0).max() > MAX_SETTLED_RANGE_RAD:
            ignored[max(0, run.start - 1) : run.stop] = 1
    return command.times_s, ignored


def _motors_off(topics: Topics) -> list[StepSignal]:
    """Flag when the thrust is zero. This stands in for a land detector, which a Crazyflie lacks."""
    choices = [{"thrust": {"field": name}} for name in THRUSTS]
    thrusts = [one for one in _find(topics, *choices) if one.changes.any()]
    if not thrusts:
        return []
    times_s = thrusts[0].times_s
    is_on = np.any(
        [zero_order_hold(t.times_s, t.values["thrust"], times_s) for t in thrusts], axis=0
    )
    return [] if is_on.all() else [(times_s, 1.0 * ~is_on)]


def crazyflie_mapping(path: Path, topics: Topics, of_commands: Topics) -> BuiltinMapping | None:
    """Return the mapping of the firmware's log variables, if a file has them.

    cfclient writes a file for each log block, so the commands may be in a second file.
    """
    if not (commands := list(_find(of_commands, *COMMANDS))):
        return None
    responses = list(_find(topics, *RESPONSES)) or list(_find(topics, QUATERNION, is_whole=True))
    if not responses:
        return None
    command, response = _most_active(commands), _most_active(responses)
    name = " and ".join(
        command.section[a]["field"] for a in ("roll", "pitch") if a in command.values
    )
    if not command.changes.any():
        raise InputError(
            f"The command of {path} was not logged: {name} never change. {WHAT_TO_LOG}"
        )
    negated = (
        " The firmware's negated pitch is undone."
        if "unit" in command.section.get("pitch", {})
        else ""
    )
    note = f"It has a Crazyflie's log variables, and the command is {name}.{negated}"
    builtin = BuiltinMapping(
        CRAZYFLIE, {"response": response.section}, [note + response.clock_note]
    )
    # Without a positioning deck, x and y stay zero, and the height is a drifting barometer's.
    for position in _find(topics, POSITION, is_whole=True):
        if all(values.any() for values in position.values.values()):
            builtin.mapping.setdefault("position", position.section)
    ignored = []
    if of_commands is topics:
        builtin.add_flags("status", landed=_motors_off(topics))
        ignored = [_not_followed(command, response)]
    builtin.add_command(LoggedCommand(name, command.section | {"sampled": True}, ignored))
    return builtin
