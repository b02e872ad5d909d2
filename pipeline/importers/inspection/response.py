"""Writes the sections that say what was measured."""

from dataclasses import dataclass

import numpy as np

from flight.conventions import GRAVITY_M_S2, Complexes
from pipeline.importers.inspection.body import Attitude, Body, passed_planar
from pipeline.importers.inspection.channels import Channel, Family, angle_unit, heading_field
from pipeline.importers.inspection.grid import Grid
from pipeline.importers.inspection.lines import Line, Section, opening, signal_of
from pipeline.importers.mapping import ACCELERATION, units_of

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
