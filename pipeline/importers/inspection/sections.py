"""Writes the sections of an inferred mapping, with the evidence beside each line.

A command's axis, sign and unit follow from its fitted gain to the measured tilt. Horizontal vectors
are complex: forward is 1, and left is 1j.

The thresholds were tuned on public logs; see the notes of this package.
"""

import cmath
import math
import re
import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import yaml

from analysis.signals.segments import true_runs
from flight.attitude import snap_to_right_angle_deg
from flight.conventions import GRAVITY_M_S2, Complexes
from pipeline.importers.importer import SLOW_COMMAND_PERIOD_S
from pipeline.importers.inspection.channels import (
    RAD_PER_ANGLE_UNIT,
    Attitude,
    Channel,
    Family,
    PoseMatch,
    angle_keys,
    angle_unit,
    band_passed_planar,
    heading_field,
)
from pipeline.importers.inspection.names import Role
from pipeline.importers.inspection.pairs import Pair, fit_gains
from pipeline.importers.inspection.survey import Grid, SignalGroup
from pipeline.importers.mapping import ACCELERATION, PLACEHOLDER, units_of
from pipeline.importers.usable import MIN_IDLE_S

# --------------------------------------------------------------------------------------------------
# YAML with evidence
# --------------------------------------------------------------------------------------------------

LINE_WIDTH = 100


class Line(NamedTuple):
    """The value of one key of a mapping, and the evidence for it."""

    value: Any
    evidence: str


Section = dict[str, Line]


def signal_of(field: str, **keys: Any) -> Any:
    """Return a signal's entry in its shortest form: the bare field if it needs no other key."""
    keys = {key: value for key, value in keys.items() if (key, value) != ("scale", 1)}
    if "scale" in keys and float(keys["scale"]).is_integer():
        keys["scale"] = int(keys["scale"])
    return {"field": field, **keys} if keys else field


def topic_and_clock(group: SignalGroup) -> Section:
    """Return a section's first lines: the group's topic and its clock."""
    section = {"topic": Line(group.topic, "it holds the fields below")} if group.topic else {}
    return section | {"time": Line(group.clock.signal, group.clock.evidence)}


def _one_line(text: str) -> str:
    """Return text as one printable line, so that a name from the file cannot end a comment."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _inline_yaml(value: Any) -> str:
    """Return a value as YAML on one line."""
    # Dumping it inside a list makes YAML quote whatever would be misread.
    text = yaml.safe_dump(
        [value], default_flow_style=True, sort_keys=False, allow_unicode=True, width=10**6
    )
    return text.strip()[1:-1]


def mapping_text(heading: list[str], sections: dict[str, Section], **texts: str) -> str:
    """Return the YAML: the heading as comments, the top-level `texts`, and then the sections."""
    lines = [
        line
        for paragraph in heading
        for line in textwrap.wrap(
            _one_line(paragraph), LINE_WIDTH, initial_indent="# ", subsequent_indent="# "
        )
    ]
    lines += [f"{key}: {_inline_yaml(_one_line(text))}" for key, text in texts.items() if text]
    for name, section in sections.items():
        lines.append(f"{name}:")
        lines += [
            f"  {key}: {_inline_yaml(one.value)}  # {_one_line(one.evidence)}"
            for key, one in section.items()
        ]
    return "\n".join(lines) + "\n"


# --------------------------------------------------------------------------------------------------
# The response's sections
# --------------------------------------------------------------------------------------------------

UNKNOWN_FRAME_EVIDENCE = (
    "assumed: no position shows the up axis; z-down would give the same K and γ"
)
# A position that spans more than this is taken to be in mm, as no room is so large.
MAX_ROOM_M = 100.0


@dataclass(frozen=True)
class MappedResponse:
    """The response's sections, and its band-passed tilt on the grid as a complex signal."""

    sections: dict[str, Section]
    tilt_rad: Complexes
    frame: str
    has_whole_attitude: bool
    is_acceleration: bool = False


def _attitude_lines(attitude: Attitude, why: str) -> Section:
    family = attitude.family
    if family.kind == "quaternion":
        order = f"; the order is not named, and {why}" if family.is_order_guessed else ""
        evidence = f"these four have a length of 1{order}"
        return {part: Line(field, evidence) for part, field in sorted(family.fields.items())}
    keys, _, unit_evidence = angle_unit(family.group, family.fields)
    lines = {}
    for angle, field in family.fields.items():
        sign = -1 if angle == attitude.negated else 1
        signal = signal_of(field, **keys | {"scale": sign * keys.get("scale", 1)})
        negated = "negated, as " if sign < 0 else ""
        lines[angle] = Line(
            signal, f"{negated}{why}; {'in the same unit' if angle == 'yaw' else unit_evidence}"
        )
    return lines


def _position_lines(position: Family, unit: str, why: str) -> Section:
    keys = {} if position.group.units[position.fields["x"]] in units_of("x") else {"unit": unit}
    return {axis: Line(signal_of(field, **keys), why) for axis, field in position.fields.items()}


def _attitude_response(response: Channel, pose: PoseMatch | None, grid: Grid) -> MappedResponse:
    """Return the sections of a measured attitude, with its position if one matches."""
    family, frame_evidence = response.family, UNKNOWN_FRAME_EVIDENCE
    if pose:
        attitude = pose.attitude
        why = f"the vehicle accelerates the way that it leans (agreement {pose.correlation:.2f})"
        frame_evidence = f"in this frame, {why}"
    else:
        attitude = Attitude(family)
        why = "this one keeps the vehicle upright" if family.kind == "quaternion" else "by its name"
        if family.frame == "y-up":
            frame_evidence = "with y up, the vehicle is upright and follows its commands"
    frame = attitude.family.frame
    lines = topic_and_clock(family.group) | {"frame": Line(frame, frame_evidence)}
    sections = {"response": lines | _attitude_lines(attitude, why)}
    if pose:
        evidence = f"in {pose.unit}, its acceleration is g·tan(tilt)"
        position_lines = _position_lines(pose.position, pose.unit, evidence)
        if pose.position.group is family.group:
            sections["response"] |= position_lines
        else:
            sections["position"] = (
                topic_and_clock(pose.position.group) | {"frame": lines["frame"]} | position_lines
            )
    angles, fields = attitude.angles(grid), attitude.family.fields
    is_whole = "qw" in fields or fields.keys() >= {"roll", "pitch"}
    return MappedResponse(
        sections, band_passed_planar(angles["pitch"] - 1j * angles["roll"]), frame, is_whole
    )


def _acceleration_response(channels: list[Channel]) -> MappedResponse:
    """Return the section of a response that is an acceleration, or a position alone."""
    family = channels[0].family
    group, lines = family.group, topic_and_clock(family.group)
    stated = group.units[family.name.field]
    if family.kind == "position":
        extent = max(np.ptp(np.nan_to_num(group.columns[name])) for name in family.fields.values())
        unit = stated if stated in units_of("x") else "mm" if extent > MAX_ROOM_M else "m"
        why = f"by its name, and for want of an attitude; it spans {extent:.3g}, taken as {unit}"
        lines |= _position_lines(family, unit, why)
        factor_to_si = units_of("x")[unit]
        if yaw := heading_field(group):
            keys, _, evidence = angle_unit(group, {"yaw": yaw})
            lines["yaw"] = Line(signal_of(yaw, **keys), f"by its name; {evidence}")
    else:
        factor_to_si = units_of("ax").get(stated, 1.0)
        unit = f"the file says {stated}" if stated else "assumed to be in m/s^2"
        lines |= {
            name: Line(field, f"by its name; {unit}") for name, field in family.fields.items()
        }
    directions = {
        name: 1j**index for names in (ACCELERATION, "xy") for index, name in enumerate(names)
    }
    acceleration = np.sum(
        [directions[channel.quantity] * channel.filtered for channel in channels], axis=0
    )
    return MappedResponse(
        {"response": lines}, factor_to_si * acceleration / GRAVITY_M_S2, "z-up", False, True
    )


def map_response(channels: list[Channel], pose: PoseMatch | None, grid: Grid) -> MappedResponse:
    """Return the sections of a response. `channels` are its family's, the best correlated first."""
    family = channels[0].family
    if family.kind in ("acceleration", "position"):
        return _acceleration_response(channels)
    if not family.mapping:
        return _attitude_response(channels[0], pose, grid)
    lines = {key: Line(value, "the export's own layout") for key, value in family.mapping.items()}
    angles = Attitude(family).angles(grid)
    tilt_rad = band_passed_planar(angles["pitch"] - 1j * angles["roll"])
    return MappedResponse({"response": lines}, tilt_rad, "z-up", has_whole_attitude=True)


# --------------------------------------------------------------------------------------------------
# The command's section
# --------------------------------------------------------------------------------------------------

# The direction in which a positive value accelerates the vehicle, in the z-up frame.
DIRECTION = {"pitch": 1, "roll": -1j, "ax": 1, "ay": 1j}
# Beyond this rotation, the response is larger on the other axis than on the commanded one.
MAX_ALIGNED_DEG = 45.0
# The range of the gain K of any working attitude loop. A unit must give a K within it.
POSSIBLE_GAIN = (0.4, 1.8)
# The narrower range that is required if the command might also be a stick.
LIKELY_GAIN = (0.7, 1.4)
# A command that exceeds this may be a stick, as it would be a very large tilt in radians.
MAX_LIKELY_TILT_RAD = 0.7
FULL_STICKS = {1.0: "±1", 100.0: "±100"}
STICK_TOLERANCE = 1.05
PULSE_MIDDLE_US, PULSE_REACH_US, PULSE_TOLERANCE = 1500, 500, 1.25
# A command that changes in a smaller share of its rows is piecewise constant.
MIN_CHANGING_SHARE = 0.5
# Two rates within this ratio count as equal.
SAME_RATE_RATIO = 1.2
SENT_NAME = re.compile(r"cmd|command|input|/in/|setpoint_raw/(?!target)", re.IGNORECASE)
ON_BOARD_NAME = re.compile(r"attitude_setpoint|target_attitude|attitude_target", re.IGNORECASE)


class NotACommand(Exception):
    """A signal cannot be mapped as a command. The message says why."""


@dataclass(frozen=True)
class _CommandAxis:
    """A commanded signal, and its fitted gain: the complex tilt in rad for one unit of it."""

    channel: Channel
    gain: complex | None
    evidence: str


def _conventional_direction(channel: Channel, frame: str) -> complex | None:
    """Return the direction of a positive command by convention, or None if it is unnamed."""
    if channel.family.kind == "twist":
        return 1 if channel.quantity == "pitch" else 1j
    if channel.family.kind == "unnamed":
        return None
    is_negated = frame == "z-down" and channel.quantity in ("pitch", "ay")
    return -DIRECTION[channel.quantity] if is_negated else DIRECTION[channel.quantity]


def _rotation_deg(axes: list[_CommandAxis], measured: MappedResponse) -> float:
    """Return the rotation from a named command to its response, or zero if they are aligned.

    A small rotation counts as zero, since on a circle a lag also looks like a rotation.
    """
    first = axes[0]
    expected = _conventional_direction(first.channel, measured.frame)
    if not (first.gain and expected and measured.has_whole_attitude):
        return 0.0
    rotation_deg = math.degrees(cmath.phase(first.gain / expected))
    relative_gains = [
        a.gain / (_conventional_direction(a.channel, measured.frame) or 1) for a in axes if a.gain
    ]
    # Half a turn may be a sign convention, except for a Twist, whose signs are fixed. Even there,
    # all axes must be reversed.
    is_backward = first.channel.family.kind == "twist" and all(
        gain.real < 0 for gain in relative_gains
    )
    return (
        rotation_deg
        if is_backward or MAX_ALIGNED_DEG < abs(rotation_deg) < 180 - MAX_ALIGNED_DEG
        else 0.0
    )


def _stick_scaling(axes: list[_CommandAxis]) -> tuple[dict[str, Any], str] | None:
    """Return the keys that scale sticks to ±1 and the evidence, or None if they are too large."""
    columns = np.array([one.channel.family.group.columns[one.channel.name.field] for one in axes])
    known = columns[np.isfinite(columns) & (columns != 0)]
    if len(known) and np.abs(known - PULSE_MIDDLE_US).max() < PULSE_TOLERANCE * PULSE_REACH_US:
        keys = {"zero": PULSE_MIDDLE_US, "scale": 1 / PULSE_REACH_US}
        return keys, "a radio's pulse, assumed to run from 1000 to 2000"
    largest = float(np.abs(known).max(initial=0.0))
    for full, text in FULL_STICKS.items():
        if largest <= STICK_TOLERANCE * full:
            return {"scale": 1 / full}, f"a stick that reaches {largest:.3g}, so {text} is assumed"
    return None


def _command_unit(
    axes: list[_CommandAxis], measured: MappedResponse
) -> tuple[dict[str, Any], str] | None:
    """Return the keys of the commands' unit and the evidence, or None if they may be sticks."""
    channel, gain = axes[0].channel, axes[0].gain
    kind, group = channel.family.kind, channel.family.group
    stated = group.units[channel.name.field]
    if stated in units_of("roll") | units_of("ax"):
        return {}, f"the file says {stated}"
    if channel.name.is_stick or stated:
        return None
    rad_per_unit = RAD_PER_ANGLE_UNIT
    if kind == "acceleration" or (kind == "unnamed" and measured.is_acceleration):
        rad_per_unit = {"m/s^2": 1 / GRAVITY_M_S2, "g": 1.0} | (
            rad_per_unit if kind == "unnamed" else {}
        )
    largest = np.abs(np.nan_to_num(channel.values)).max()
    if gain is None:
        unit = (
            "deg" if "deg" in rad_per_unit and largest > math.pi / 2 else next(iter(rad_per_unit))
        )
        return {"unit": unit}, f"assumed to be in {unit}, as it reaches {largest:.2g}"
    for unit, unit_rad in rad_per_unit.items():
        # A stick in percent cannot pass for degrees: its full tilt would have to be about 100°.
        could_be_stick = unit != "deg" and (kind == "unnamed" or largest > MAX_LIKELY_TILT_RAD)
        could_be_stick &= kind != "acceleration"
        low, high = LIKELY_GAIN if could_be_stick else POSSIBLE_GAIN
        if low < abs(gain) / unit_rad < high:
            return angle_keys(unit), f"in {unit}, K is about {abs(gain) / unit_rad:.1f}"
    if kind == "acceleration":
        return {}, f"assumed to be in m/s^2, though K is then {abs(gain) * GRAVITY_M_S2:.2g}"
    return None


def _signal_lines(axes: list[_CommandAxis], measured: MappedResponse, rotation: complex) -> Section:
    """Return each commanded field's line, with its axis, sign and unit."""
    unit, lines = _command_unit(axes, measured), {}
    if not (scaling := unit or _stick_scaling(axes)):
        raise NotACommand("its size is neither a tilt's nor a stick's")
    keys, unit_evidence = scaling
    name = axes[0].channel.name
    if name.role is Role.CONTROLLER and not (name.is_numbered or name.is_stick):
        # No frame convention negates the roll, but a feedback term does.
        rolls = [one.gain / rotation for one in axes if one.gain and one.channel.quantity == "roll"]
        if not unit or any((direction / DIRECTION["roll"]).real < 0 for direction in rolls):
            raise NotACommand("by its size or its sign, it may be a controller's torque")
    first, scale = axes[0].channel, keys.get("scale", 1)
    named_unit = keys.get("unit") or first.family.group.units[first.name.field]
    is_acceleration = first.family.kind == "acceleration" or named_unit in units_of("ax")
    unassigned = ["ax", "ay"] if is_acceleration else ["pitch", "roll"]
    for axis in axes:
        direction = (
            axis.gain / rotation
            if axis.gain
            else _conventional_direction(axis.channel, measured.frame) or 1
        )
        quantity = max(unassigned, key=lambda name: abs((direction / DIRECTION[name]).real))
        unassigned.remove(quantity)
        sign = 1 if (direction / DIRECTION[quantity]).real > 0 else -1
        way = {1: "forward", -1: "backward", 1j: "left", -1j: "right"}[sign * DIRECTION[quantity]]
        signal = signal_of(axis.channel.name.field, **keys | {"scale": sign * scale})
        lines[quantity] = Line(signal, f"{axis.evidence}; + flies {way}; {unit_evidence}")
    if not unit:
        why = "the tilt of a full stick, which data cannot tell; see the vehicle's settings"
        if axes[0].gain:
            why += f" (a full stick gave about {math.degrees(abs(axes[0].gain)) / scale:.0f}°)"
        lines["full_stick_deg"] = Line(PLACEHOLDER, why)
    return lines


def _quaternion_lines(axes: list[_CommandAxis], measured: MappedResponse) -> Section:
    family = axes[0].channel.family
    pitch = next((axis.gain for axis in axes if axis.channel.quantity == "pitch"), None)
    frame = Line(
        measured.frame if measured.frame == "z-down" else family.frame, "as the response's"
    )
    if pitch and family.frame == "z-up":
        frame = Line(
            "z-up" if pitch.real > 0 else "z-down", "in it, the vehicle pitches as it is told"
        )
    evidence = f"these four have a length of 1; {axes[0].evidence}"
    return {"frame": frame} | {
        part: Line(field, evidence) for part, field in sorted(family.fields.items())
    }


def _sampled_line(channel: Channel, response: SignalGroup) -> Line:
    """Return the line `sampled`.

    It is false if each row is a command that was sent and then held. It is true if a logger sampled
    a command that also changed between the rows.
    """
    group, name = channel.family.group, channel.name
    if 1 / group.rate_hz <= SLOW_COMMAND_PERIOD_S:
        return Line(False, f"at {group.rate_hz:.0f} Hz, it makes no difference")
    values = group.columns[name.field]
    values = values[np.isfinite(values) & (values != 0)]
    consequence = f"the other choice would change the lag by {0.5 / group.rate_hz:.3f} s"
    if len(values) < 2 or np.mean(np.diff(values) != 0) < MIN_CHANGING_SHARE:
        return Line(False, "it moves in steps, and stays put between them")
    if SENT_NAME.search(str(name)):
        return Line(False, f"likely: its name says that it was sent; {consequence}")
    if 1 / SAME_RATE_RATIO < group.rate_hz / response.rate_hz < SAME_RATE_RATIO:
        return Line(True, f"likely: it changes in every row, at the response's rate; {consequence}")
    if ON_BOARD_NAME.search(str(name)):
        return Line(
            True, f"likely: it changes in every row, and is an autopilot's own; {consequence}"
        )
    return Line(False, f"likely: it has a rate of its own, as what is sent has; {consequence}")


def _idle_lines(axes: list[_CommandAxis]) -> Section:
    """Return the line `idle_when_zero` if the sticks pause at exactly zero."""
    group = axes[0].channel.family.group
    is_zero = ~np.any([group.columns[axis.channel.name.field] for axis in axes], axis=0)
    pauses_s = [np.ptp(group.clock.times_s[run]) for run in true_runs(is_zero)]
    idle_s = sum(pause_s for pause_s in pauses_s if pause_s >= MIN_IDLE_S)
    if not idle_s or is_zero.all():
        return {}
    why = (
        f"the sticks are exactly zero for {idle_s:.0f} s, and most drones then hover by themselves"
    )
    return {"idle_when_zero": Line(True, why)}


def map_command(
    pairs: list[Pair], channels: list[Channel], measured: MappedResponse, response: SignalGroup
) -> tuple[Section, Line | None]:
    """Return the command's section, and a line `nose_deg` if the response is rotated against it.

    Args:
        pairs: The one or two pairs in which the data shows a response.
        channels: The commands of those pairs, and then any that only a name suggests.
        measured: The response.
        response: The group that holds the response.

    Raises:
        NotACommand: No unit makes the signal a command.
    """
    fitted = fit_gains([pair.command for pair in pairs], pairs[0].lag_steps, measured.tilt_rad)
    axes = [
        _CommandAxis(pair.command, complex(gain) or None, pair.evidence)
        for pair, gain in zip(pairs, fitted, strict=True)
    ]
    by_name = "by its name alone: nothing is seen to follow it"
    axes += [_CommandAxis(channel, None, by_name) for channel in channels[len(pairs) :]]
    rotation_deg, section = _rotation_deg(axes, measured), topic_and_clock(channels[0].family.group)
    if channels[0].family.kind == "quaternion":
        section |= _quaternion_lines(axes, measured)
    else:
        section |= _signal_lines(axes, measured, cmath.rect(1, math.radians(rotation_deg)))
    if "full_stick_deg" in section:
        section |= _idle_lines(axes)
    section["sampled"] = _sampled_line(channels[0], response)
    why = (
        f"the response is turned {rotation_deg:.0f}° from the command; if the tracked body's x "
        f"axis is not along the nose, this is {snap_to_right_angle_deg(rotation_deg)}, and "
        "otherwise the axes are mixed up"
    )
    return section, Line(PLACEHOLDER, why) if rotation_deg else None
