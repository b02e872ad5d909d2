"""Writes a mapping's sections, with the evidence beside each line."""

import cmath
import math
import re
import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import yaml

from analysis.signals.segments import runs
from flight.attitude import snapped_deg
from flight.conventions import GRAVITY_M_S2, Complexes
from pipeline.importers.importer import SLOW_COMMAND_PERIOD_S
from pipeline.importers.inspection.channels import (
    ANGLE_SIZES_RAD,
    Attitude,
    Body,
    Channel,
    Family,
    angle_keys,
    angle_unit,
    heading_field,
    passed_planar,
)
from pipeline.importers.inspection.names import Role
from pipeline.importers.inspection.pairs import Pair, gains
from pipeline.importers.inspection.survey import Grid, Group
from pipeline.importers.mapping import ACCELERATION, OPEN_VALUE, units_of
from pipeline.importers.usable import MIN_IDLE_S

# --------------------------------------------------------------------------------------------------
# A mapping's text, with the evidence beside each line.
# --------------------------------------------------------------------------------------------------

WIDTH = 100


class Line(NamedTuple):
    """A key's value, and why."""

    value: Any
    evidence: str


Section = dict[str, Line]


def signal_of(field: str, **keys: Any) -> Any:
    """Return a signal in its shortest form."""
    keys = {key: value for key, value in keys.items() if (key, value) != ("scale", 1)}
    if "scale" in keys and float(keys["scale"]).is_integer():
        keys["scale"] = int(keys["scale"])
    return {"field": field, **keys} if keys else field


def opening(group: Group) -> Section:
    """Return the lines that say where a group is, and what its clock is."""
    section = {"topic": Line(group.topic, "it holds the fields below")} if group.topic else {}
    return section | {"time": Line(group.clock.signal, group.clock.evidence)}


def _plain(text: str) -> str:
    """A name from the file must not be able to end a comment."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _flow(value: Any) -> str:
    # Inside a list, YAML quotes all that would be misread in a line of its own.
    text = yaml.safe_dump(
        [value], default_flow_style=True, sort_keys=False, allow_unicode=True, width=10**6
    )
    return text.strip()[1:-1]


def mapping_text(heading: list[str], sections: dict[str, Section], **texts: str) -> str:
    """Return YAML: comments and keys of the whole, and then each line with its evidence."""
    lines = [
        line
        for paragraph in heading
        for line in textwrap.wrap(
            _plain(paragraph), WIDTH, initial_indent="# ", subsequent_indent="# "
        )
    ]
    lines += [f"{key}: {_flow(_plain(text))}" for key, text in texts.items() if text]
    for name, section in sections.items():
        lines.append(f"{name}:")
        lines += [
            f"  {key}: {_flow(one.value)}  # {_plain(one.evidence)}" for key, one in section.items()
        ]
    return "\n".join(lines) + "\n"


# --------------------------------------------------------------------------------------------------
# Writes the sections that say what was measured.
# --------------------------------------------------------------------------------------------------

UNKNOWN_FRAME = "assumed: no position shows the up axis; z-down would give the same K and γ"
# No room is this many metres across.
MOST_M = 100.0


@dataclass(frozen=True)
class Measured:
    """The response's sections, and its tilt in rad on the grid: forward is real, left imaginary."""

    sections: dict[str, Section]
    tilt_rad: Complexes
    frame: str
    has_whole_attitude: bool
    is_acceleration: bool = False


def _attitude_lines(attitude: Attitude, why: str) -> Section:
    family = attitude.family
    if family.kind == "quaternion":
        order = f"; the order is not named, and {why}" if family.is_guess else ""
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


def _of_attitude(response: Channel, body: Body | None, grid: Grid) -> Measured:
    family, frame_evidence = response.family, UNKNOWN_FRAME
    if body:
        attitude = body.attitude
        why = f"the vehicle accelerates the way that it leans (agreement {body.agreement:.2f})"
        frame_evidence = f"in this frame, {why}"
    else:
        attitude = Attitude(family)
        why = "this one keeps the vehicle upright" if family.kind == "quaternion" else "by its name"
        if family.frame == "y-up":
            frame_evidence = "with y up, the vehicle is upright and follows its commands"
    frame = attitude.family.frame
    lines = opening(family.group) | {"frame": Line(frame, frame_evidence)}
    sections = {"response": lines | _attitude_lines(attitude, why)}
    if body:
        evidence = f"in {body.unit}, its acceleration is g·tan(tilt)"
        place = _position_lines(body.position, body.unit, evidence)
        if body.position.group is family.group:
            sections["response"] |= place
        else:
            sections["position"] = opening(body.position.group) | {"frame": lines["frame"]} | place
    angles, fields = attitude.angles(grid), attitude.family.fields
    is_whole = "qw" in fields or fields.keys() >= {"roll", "pitch"}
    return Measured(sections, passed_planar(angles["pitch"] - 1j * angles["roll"]), frame, is_whole)


def _of_acceleration(channels: list[Channel]) -> Measured:
    family = channels[0].family
    group, lines = family.group, opening(family.group)
    stated = group.units[family.name.field]
    if family.kind == "position":
        extent = max(np.ptp(np.nan_to_num(group.columns[name])) for name in family.fields.values())
        unit = stated if stated in units_of("x") else "mm" if extent > MOST_M else "m"
        why = f"by its name, and for want of an attitude; it spans {extent:.3g}, taken as {unit}"
        lines |= _position_lines(family, unit, why)
        size_m_s2 = units_of("x")[unit]
        if yaw := heading_field(group):
            keys, _, evidence = angle_unit(group, {"yaw": yaw})
            lines["yaw"] = Line(signal_of(yaw, **keys), f"by its name; {evidence}")
    else:
        size_m_s2 = units_of("ax").get(stated, 1.0)
        unit = f"the file says {stated}" if stated else "assumed to be in m/s^2"
        lines |= {
            name: Line(field, f"by its name; {unit}") for name, field in family.fields.items()
        }
    planar = {name: 1j**index for names in (ACCELERATION, "xy") for index, name in enumerate(names)}
    push = np.sum([planar[channel.quantity] * channel.passed for channel in channels], axis=0)
    return Measured({"response": lines}, size_m_s2 * push / GRAVITY_M_S2, "z-up", False, True)


def measured_by(channels: list[Channel], body: Body | None, grid: Grid) -> Measured:
    """Return the sections of a response. `channels` are those of its family, the clearest first."""
    family = channels[0].family
    if family.kind in ("acceleration", "position"):
        return _of_acceleration(channels)
    if not family.mapping:
        return _of_attitude(channels[0], body, grid)
    lines = {key: Line(value, "the export's own layout") for key, value in family.mapping.items()}
    angles = Attitude(family).angles(grid)
    tilt_rad = passed_planar(angles["pitch"] - 1j * angles["roll"])
    return Measured({"response": lines}, tilt_rad, "z-up", has_whole_attitude=True)


# --------------------------------------------------------------------------------------------------
# Writes the section that says what was sent: each signal's axis, sign and unit.
# --------------------------------------------------------------------------------------------------

# Where a positive value pushes the vehicle in the z-up frame. Forward is 1, and left is 1j.
PUSH = {"pitch": 1, "roll": -1j, "ax": 1, "ay": 1j}
# Beyond this turn, the other axis answers more than the commanded one.
ACROSS_DEG = 45.0
# Any working attitude loop has such a K.
POSSIBLE_GAIN = (0.4, 1.8)
# A command is in some unit if that gives a K in this range, though it might be a stick.
LIKELY_GAIN = (0.7, 1.4)
# Nobody commands this many radians. A stick goes so far.
STICK_LIKE = 0.7
FULL_STICKS = {1.0: "±1", 100.0: "±100"}
STICK_TOLERANCE = 1.05
PULSE_MIDDLE_US, PULSE_REACH_US, PULSE_TOLERANCE = 1500, 500, 1.25
# A command that changes in this share of its rows has no steps of its own.
MIN_CHANGING_SHARE, SAME_RATE_RATIO = 0.5, 1.2
SENT = re.compile(r"cmd|command|input|/in/|setpoint_raw/(?!target)", re.IGNORECASE)
ON_BOARD = re.compile(r"attitude_setpoint|target_attitude|attitude_target", re.IGNORECASE)


class Unsettled(Exception):
    """A signal cannot be written as a command. The message says why."""


@dataclass(frozen=True)
class Axis:
    """A commanded signal, and the tilt in rad that one unit of it is seen to cause."""

    channel: Channel
    gain: complex | None
    evidence: str


def _usual_push(channel: Channel, frame: str) -> complex | None:
    """Return where a positive value should push, going by its name."""
    if channel.family.kind == "twist":
        return 1 if channel.quantity == "pitch" else 1j
    if channel.family.kind == "unnamed":
        return None
    is_negated = frame == "z-down" and channel.quantity in ("pitch", "ay")
    return -PUSH[channel.quantity] if is_negated else PUSH[channel.quantity]


def _turn_deg(axes: list[Axis], measured: Measured) -> float:
    """Return by how far the response lies across a named command, or zero if it lies along it.

    A lag turns the response to a circle too, so a small turn says nothing.
    """
    first = axes[0]
    usual = _usual_push(first.channel, measured.frame)
    if not (first.gain and usual and measured.has_whole_attitude):
        return 0.0
    turn_deg = math.degrees(cmath.phase(first.gain / usual))
    pushes = [a.gain / (_usual_push(a.channel, measured.frame) or 1) for a in axes if a.gain]
    # Only a Twist's signs are known. Even there, one reversed axis of two is a sign.
    is_backward = first.channel.family.kind == "twist" and all(push.real < 0 for push in pushes)
    return turn_deg if is_backward or ACROSS_DEG < abs(turn_deg) < 180 - ACROSS_DEG else 0.0


def _stick(axes: list[Axis]) -> tuple[dict[str, Any], str] | None:
    """Return the keys that take sticks to the range from −1 to 1, and the evidence."""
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


def _unit(axes: list[Axis], measured: Measured) -> tuple[dict[str, Any], str] | None:
    """Return the keys that give the commands their unit, and the evidence. None means a stick."""
    channel, gain = axes[0].channel, axes[0].gain
    kind, group = channel.family.kind, channel.family.group
    stated = group.units[channel.name.field]
    if stated in units_of("roll") | units_of("ax"):
        return {}, f"the file says {stated}"
    if channel.name.is_stick or stated:
        return None
    sizes_rad = ANGLE_SIZES_RAD
    if kind == "acceleration" or (kind == "unnamed" and measured.is_acceleration):
        sizes_rad = {"m/s^2": 1 / GRAVITY_M_S2, "g": 1.0} | (sizes_rad if kind == "unnamed" else {})
    largest = np.abs(np.nan_to_num(channel.values)).max()
    if gain is None:
        unit = "deg" if "deg" in sizes_rad and largest > math.pi / 2 else next(iter(sizes_rad))
        return {"unit": unit}, f"assumed to be in {unit}, as it reaches {largest:.2g}"
    for unit, size_rad in sizes_rad.items():
        # In degrees, the same K would need a stick in percent with an unheard-of full tilt.
        could_be_stick = unit != "deg" and (kind == "unnamed" or largest > STICK_LIKE)
        could_be_stick &= kind != "acceleration"
        low, high = LIKELY_GAIN if could_be_stick else POSSIBLE_GAIN
        if low < abs(gain) / size_rad < high:
            return angle_keys(unit), f"in {unit}, K is about {abs(gain) / size_rad:.1f}"
    if kind == "acceleration":
        return {}, f"assumed to be in m/s^2, though K is then {abs(gain) * GRAVITY_M_S2:.2g}"
    return None


def _signal_lines(axes: list[Axis], measured: Measured, turn: complex) -> Section:
    unit, lines = _unit(axes, measured), {}
    if not (size := unit or _stick(axes)):
        raise Unsettled("its size is neither a tilt's nor a stick's")
    keys, unit_evidence = size
    name = axes[0].channel.name
    if name.role is Role.CONTROLLER and not (name.is_numbered or name.is_stick):
        # No convention negates the roll, but a feedback term does.
        rolls = [one.gain / turn for one in axes if one.gain and one.channel.quantity == "roll"]
        if not unit or any((push / PUSH["roll"]).real < 0 for push in rolls):
            raise Unsettled("by its size or its sign, it may be a controller's torque")
    first, scale = axes[0].channel, keys.get("scale", 1)
    named_unit = keys.get("unit") or first.family.group.units[first.name.field]
    is_acceleration = first.family.kind == "acceleration" or named_unit in units_of("ax")
    free = ["ax", "ay"] if is_acceleration else ["pitch", "roll"]
    for axis in axes:
        push = axis.gain / turn if axis.gain else _usual_push(axis.channel, measured.frame) or 1
        quantity = max(free, key=lambda name: abs((push / PUSH[name]).real))
        free.remove(quantity)
        sign = 1 if (push / PUSH[quantity]).real > 0 else -1
        way = {1: "forward", -1: "backward", 1j: "left", -1j: "right"}[sign * PUSH[quantity]]
        signal = signal_of(axis.channel.name.field, **keys | {"scale": sign * scale})
        lines[quantity] = Line(signal, f"{axis.evidence}; + flies {way}; {unit_evidence}")
    if not unit:
        why = "the tilt of a full stick, which data cannot tell; see the vehicle's settings"
        if axes[0].gain:
            why += f" (a full stick gave about {math.degrees(abs(axes[0].gain)) / scale:.0f}°)"
        lines["full_stick_deg"] = Line(OPEN_VALUE, why)
    return lines


def _quaternion_lines(axes: list[Axis], measured: Measured) -> Section:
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


def _sampled(channel: Channel, response: Group) -> Line:
    """Tell a command that was sent at the logged times from one that a logger only looked at."""
    group, name = channel.family.group, channel.name
    if 1 / group.rate_hz <= SLOW_COMMAND_PERIOD_S:
        return Line(False, f"at {group.rate_hz:.0f} Hz, it makes no difference")
    values = group.columns[name.field]
    values = values[np.isfinite(values) & (values != 0)]
    stake = f"the other choice would change the lag by {0.5 / group.rate_hz:.3f} s"
    if len(values) < 2 or np.mean(np.diff(values) != 0) < MIN_CHANGING_SHARE:
        return Line(False, "it moves in steps, and stays put between them")
    if SENT.search(str(name)):
        return Line(False, f"likely: its name says that it was sent; {stake}")
    if 1 / SAME_RATE_RATIO < group.rate_hz / response.rate_hz < SAME_RATE_RATIO:
        return Line(True, f"likely: it changes in every row, at the response's rate; {stake}")
    if ON_BOARD.search(str(name)):
        return Line(True, f"likely: it changes in every row, and is an autopilot's own; {stake}")
    return Line(False, f"likely: it has a rate of its own, as what is sent has; {stake}")


def _idle(axes: list[Axis]) -> Section:
    group = axes[0].channel.family.group
    is_zero = ~np.any([group.columns[axis.channel.name.field] for axis in axes], axis=0)
    pauses_s = [np.ptp(group.clock.times_s[run]) for run in runs(is_zero)]
    idle_s = sum(pause_s for pause_s in pauses_s if pause_s >= MIN_IDLE_S)
    if not idle_s or is_zero.all():
        return {}
    why = (
        f"the sticks are exactly zero for {idle_s:.0f} s, and most drones then hover by themselves"
    )
    return {"idle_when_zero": Line(True, why)}


def commanded_by(
    pairs: list[Pair], channels: list[Channel], measured: Measured, response: Group
) -> tuple[Section, Line | None]:
    """Return the command's section and the response's `nose_deg`, if that is in doubt.

    Args:
        pairs: The one or two pairs in which the data shows a response.
        channels: The commands of those pairs, and then any that only a name suggests.
        measured: The response.
        response: Its group.

    Raises:
        Unsettled: The signal has no unit that makes it a command.
    """
    found = gains([pair.command for pair in pairs], pairs[0].lag_steps, measured.tilt_rad)
    axes = [
        Axis(pair.command, complex(gain) or None, pair.evidence)
        for pair, gain in zip(pairs, found, strict=True)
    ]
    by_name = "by its name alone: nothing is seen to follow it"
    axes += [Axis(channel, None, by_name) for channel in channels[len(pairs) :]]
    turn_deg, section = _turn_deg(axes, measured), opening(channels[0].family.group)
    if channels[0].family.kind == "quaternion":
        section |= _quaternion_lines(axes, measured)
    else:
        section |= _signal_lines(axes, measured, cmath.rect(1, math.radians(turn_deg)))
    if "full_stick_deg" in section:
        section |= _idle(axes)
    section["sampled"] = _sampled(channels[0], response)
    why = (
        f"the response is turned {turn_deg:.0f}° from the command; if the tracked body's x axis is "
        f"not along the nose, this is {snapped_deg(turn_deg)}, and otherwise the axes are mixed up"
    )
    return section, Line(OPEN_VALUE, why) if turn_deg else None
