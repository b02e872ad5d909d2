"""Lists what could be a command or a response, and finds an attitude's position."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np

from flight.conventions import GRAVITY_M_S2, Complexes, Floats
from pipeline.importers.inspection.names import INDEX, Name
from pipeline.importers.inspection.survey import (
    Grid,
    Group,
    band_passed,
    levelled,
    loudness,
    second_derivative,
)
from pipeline.importers.mapping import EULER, POSITION, QUATERNION, units_of
from pipeline.importers.poses import with_euler_angles
from pipeline.importers.streams import Series, to_z_up

# --------------------------------------------------------------------------------------------------
# Lists what could be a command or a response: single fields, and the tilts of quaternions.
# --------------------------------------------------------------------------------------------------

NORM_TOLERANCE, MIN_UNIT_SHARE, MIN_UPRIGHT_SHARE = 0.02, 0.5, 0.5
ROUNDING_TOLERANCE = 1e-4
UPRIGHT_RAD = math.radians(45)
ANGLE_ABOUT: dict[str | None, str] = {"x": "roll", "y": "pitch", "z": "yaw"}
SCALAR_FIRST = ("qw", "qx", "qy", "qz")
# No multirotor tilts this many radians, or this many degrees, for a twentieth of a flight.
MOST_RAD, MOST_DEG, TILT_QUANTILE = 0.9, 180.0, 0.9
# A heading in rad may be unwrapped, but seldom for so many turns.
MOST_HEADING_RAD, MOST_HEADING_DEG = 8 * math.pi, 360.0
CENTIDEGREES = "0.01°"
ANGLE_SIZES_RAD = {"rad": 1.0, "deg": math.radians(1), CENTIDEGREES: math.radians(0.01)}
UNIT_IN_NAME = re.compile(r"(deg|rad)(?:rees?|ians?|s)?(?![a-z])", re.IGNORECASE)
TILT_KINDS = ("quaternion", "angle", "twist")
Kind = Literal["quaternion", "angle", "acceleration", "twist", "position", "unnamed"]


@dataclass(frozen=True, eq=False)
class Family:
    """Fields that belong together, by the quantity that each would be mapped to."""

    kind: Kind
    group: Group
    fields: dict[str, str]
    frame: str = "z-up"
    is_guess: bool = False
    """Whether the order of a quaternion's parts is not in their names."""
    mapping: dict[str, Any] = field(default_factory=dict)
    """The response's section, if the file's format gives it."""

    @property
    def name(self) -> Name:
        """That of its first field."""
        return self.group.name(next(iter(self.fields.values())))


@dataclass(frozen=True, eq=False)
class Channel:
    """One signal on the grid. `quantity` is its key in its family."""

    family: Family
    quantity: str
    values: Floats

    @property
    def name(self) -> Name:
        """Its field's name or, for a quaternion's tilt, its family's."""
        own = self.family.fields.get(self.quantity)
        return self.family.group.name(own) if own else self.family.name

    @property
    def label(self) -> str:
        """What a sentence calls it, without its topic."""
        field_name = str(Name(None, self.name.field))
        if self.family.kind == "quaternion":
            return f"the {self.quantity} of the quaternion {field_name}…"
        return f"the acceleration of {field_name}" if self.family.kind == "position" else field_name

    def __str__(self) -> str:
        return f"{self.label} in {self.name.topic}" if self.name.topic else self.label

    @cached_property
    def passed(self) -> Floats:
        """The values without glitches, drift and noise."""
        return band_passed(self.values)

    @cached_property
    def even(self) -> Floats:
        """Those again, fit to be correlated."""
        return levelled(self.passed)

    @cached_property
    def slope(self) -> Floats:
        """The same for their rate of change."""
        return levelled(np.gradient(self.passed))


def _swing(values: Floats) -> float:
    """Return how far an angle strays from its middle. Standing on the ground does not count."""
    known = values[np.isfinite(values)]
    moving = known[1:][np.diff(known) != 0]
    return (
        float(np.quantile(np.abs(moving - np.median(known)), TILT_QUANTILE)) if len(moving) else 0.0
    )


def _unit_by_size(group: Group, tilts: list[str], yaw: str | None) -> tuple[str, str]:
    swing = max((_swing(group.columns[name]) for name in tilts), default=0.0)
    heading = float(np.abs(np.nan_to_num(group.columns[yaw])).max()) if yaw else 0.0
    if swing > MOST_DEG:
        return CENTIDEGREES, f"it swings by {swing:.0f}"
    if MOST_HEADING_RAD < heading <= MOST_HEADING_DEG:
        return "deg", f"the heading reaches {heading:.0f}"
    if not tilts:
        return "rad", f"the heading reaches {heading:.2g}"
    return "deg" if swing > MOST_RAD else "rad", f"it swings by {swing:.2g}"


def angle_keys(unit: str) -> dict[str, Any]:
    """Return the keys that give a signal one of `ANGLE_SIZES_RAD`."""
    return {"unit": "deg", "scale": 0.01} if unit == CENTIDEGREES else {"unit": unit}


def angle_unit(group: Group, angles: dict[str, str]) -> tuple[dict[str, Any], float, str]:
    """Return the keys that give some angles' fields their unit, its size in rad, and why."""
    tilts = [name for angle, name in angles.items() if angle != "yaw"]
    first = tilts[0] if tilts else angles["yaw"]
    if (stated := group.units[first]) in ANGLE_SIZES_RAD:
        return {}, ANGLE_SIZES_RAD[stated], f"the file says {stated}"
    unit, why = _unit_by_size(group, tilts, angles.get("yaw"))
    if unit != CENTIDEGREES and (said := UNIT_IN_NAME.search(first)):
        unit, why = said[1].lower(), "its name says so"
    return angle_keys(unit), ANGLE_SIZES_RAD[unit], f"in {unit}, as {why}"


def euler_angles(family: Family) -> dict[str, Floats]:
    """Return a quaternion's roll, pitch and yaw in the z-up frame, on its own clock."""
    parts = {quantity: family.group.columns[name] for quantity, name in family.fields.items()}
    return with_euler_angles(
        Series(family.group.clock.times_s, to_z_up(parts, family.frame))
    ).values


def _readings(group: Group, fields: list[str]) -> Iterator[Family]:
    """Yield each order and up axis in which four fields of unit length are an upright attitude."""
    axes = [group.name(name).axis for name in fields]
    is_named = sorted(map(str, axes)) == sorted("wxyz")
    for order in [[f"q{axis}" for axis in axes]] if is_named else [QUATERNION, SCALAR_FIRST]:
        for frame in ("z-up", "y-up"):
            family = Family(
                "quaternion", group, dict(zip(order, fields, strict=True)), frame, not is_named
            )
            angles = euler_angles(family)
            if np.mean(np.hypot(angles["roll"], angles["pitch"]) < UPRIGHT_RAD) > MIN_UPRIGHT_SHARE:
                yield family


def _quaternions(group: Group) -> Iterator[list[str]]:
    names, start = list(group.columns), 0
    while start + len(QUATERNION) <= len(names):
        fields = names[start : start + len(QUATERNION)]
        start += 1
        own = [group.name(name) for name in fields]
        are_parts = all(name.axis or INDEX.search(name.field) for name in own)
        if not are_parts or len({name.family for name in own}) > 1:
            continue
        parts = np.array([group.columns[name] for name in fields])
        known = np.isfinite(parts).all(axis=0) & parts.any(axis=0)
        errors = np.abs(np.linalg.norm(parts[:, known], axis=0) - 1)
        if not len(errors) or np.mean(errors < NORM_TOLERANCE) <= MIN_UNIT_SHARE:
            continue
        # A row of a rotation matrix has a length of 1 by itself, and a small neighbour spoils it.
        of_three = min(_length_error(group, three) for three in (fields[:-1], fields[1:]))
        if _length_error(group, fields) < of_three + ROUNDING_TOLERANCE:
            yield fields


def _length_error(group: Group, fields: list[str]) -> float:
    return float(
        np.nanmedian(np.abs(np.linalg.norm([group.columns[f] for f in fields], axis=0) - 1))
    )


def _kind_and_quantity(name: Name) -> tuple[Kind, str] | None:
    if name.is_other:
        return None
    if name.angle:
        return "angle", name.angle
    if name.is_attitude and name.axis in ANGLE_ABOUT:
        return "angle", ANGLE_ABOUT[name.axis]
    if name.is_twist:
        return "twist", "pitch" if name.axis == "x" else "roll"
    if name.is_acceleration:
        return ("acceleration", f"a{name.axis}") if name.axis in ("x", "y") else None
    if name.is_position:
        return "position", str(name.axis)
    return "unnamed", name.field


def families_of(group: Group) -> list[Family]:
    """Return a group's quaternions, and its other fields by what their names have in common."""
    families: list[Family] = []
    taken: set[str] = set()
    # A small neighbour hardly changes the length, so the four that fit best come first.
    for fields in sorted(_quaternions(group), key=lambda fields: _length_error(group, fields)):
        if taken.isdisjoint(fields) and not group.name(fields[0]).is_other:
            readings = list(_readings(group, fields))
            families += readings
            taken |= set(fields) if readings else set()
    members: dict[tuple[Kind, str], dict[str, str]] = defaultdict(dict)
    for name in (group.name(own) for own in group.columns if own not in taken):
        if found := _kind_and_quantity(name):
            members[found[0], name.family[1]].setdefault(found[1], name.field)
    return families + [Family(kind, group, fields) for (kind, _), fields in members.items()]


def heading_field(group: Group) -> str | None:
    """Return the field that names a group's measured heading."""
    names = (group.name(own) for own in group.columns)
    return next(
        (n.field for n in names if n.angle == "yaw" and not (n.is_command or n.is_other)), None
    )


def _accelerations(family: Family, grid: Grid) -> dict[str, Floats]:
    group = family.group
    x, y = (second_derivative(grid, group, group.columns[family.fields[a]]) for a in "xy")
    turned = x + 1j * y
    if yaw := heading_field(group):
        heading_rad = group.columns[yaw] * angle_unit(group, {"yaw": yaw})[1]
        cosine, sine = (grid.sample(group, part(heading_rad)) for part in (np.cos, np.sin))
        turned *= cosine - 1j * sine
    return {"x": turned.real, "y": turned.imag}


def channels_of(family: Family, grid: Grid) -> list[Channel]:
    """Return a family's horizontal signals."""
    group = family.group
    if family.kind == "position":
        is_usable = len(family.fields) == len("xyz") and not family.name.is_command
        signals = _accelerations(family, grid) if is_usable else {}
    else:
        raw = {quantity: group.columns[name] for quantity, name in family.fields.items()}
        raw = euler_angles(family) if family.kind == "quaternion" else raw
        signals = {
            name: grid.sample(group, values) for name, values in raw.items() if name != "yaw"
        }
    return [Channel(family, quantity, values) for quantity, values in signals.items()]


# --------------------------------------------------------------------------------------------------
# Finds the position that an attitude belongs to: a multirotor accelerates the way that it leans.
#
# That settles what names may not: which field is which angle, their signs, and the up axis.
# --------------------------------------------------------------------------------------------------

ORDERS = (EULER, ("pitch", "roll", "yaw"), ("yaw", "pitch", "roll"), EULER[:2], ("pitch", "roll"))
# The frames and the negated angles that are tried, the more usual first.
CONVENTIONS = (("z-up", ""), ("z-down", ""), ("z-up", "pitch"), ("z-up", "roll"))
MIN_AGREEMENT = 0.6
# Among many unnamed fields, some agree by chance, and in some rare unit.
UNNAMED_COST, UNNAMED_UNITS = 0.1, ("m", "mm")
# What a later reading must gain, and what a height below zero and a negated angle cost.
CLEAR_LEAD, BURIED_COST, NEGATION_COST = 0.01, 0.05, 0.04
# Drag and smoothing leave at least this share of g·tan(tilt).
SIZE_RANGE = (0.4, 2.5)
LIKELIEST_COLUMNS, LIVELY_QUANTILE = 6, 0.6


@dataclass(frozen=True)
class Attitude:
    """One reading of some fields as an attitude."""

    family: Family
    negated: str = ""

    def angles(self, grid: Grid) -> dict[str, Floats]:
        """Return roll and pitch in rad in the z-up frame, and the heading as a complex number."""
        family, group = self.family, self.family.group
        if family.kind == "quaternion":
            raw = euler_angles(family)
        else:
            size_rad = angle_unit(group, family.fields)[1]
            raw = {angle: size_rad * group.columns[name] for angle, name in family.fields.items()}
            raw |= {self.negated: -raw[self.negated]} if self.negated in raw else {}
            raw = to_z_up(raw, family.frame)
        zero = np.zeros(len(group.clock.times_s))
        roll, pitch, yaw = (raw.get(angle, zero) for angle in EULER)
        heading = grid.sample(group, np.cos(yaw)) + 1j * grid.sample(group, np.sin(yaw))
        return {
            "roll": grid.sample(group, roll),
            "pitch": grid.sample(group, pitch),
            "yaw": heading,
        }


@dataclass(frozen=True)
class Body:
    """An attitude, and the position that moves as it leans."""

    attitude: Attitude
    position: Family
    unit: str
    agreement: float


def passed_planar(values: Complexes) -> Complexes:
    """Return a horizontal signal without glitches, drift and noise."""
    return np.asarray(band_passed(values.real) + 1j * band_passed(values.imag))


def _windows(family: Family, field: str, size: int) -> Iterator[list[str]]:
    """Yield the runs of neighbouring fields that hold one field."""
    fields = list(family.fields.values())
    at = fields.index(field)
    for start in range(max(0, at - size + 1), min(at, len(fields) - size) + 1):
        yield fields[start : start + size]


def _attitudes(response: Channel) -> Iterator[Attitude]:
    family = response.family
    if family.kind == "quaternion":
        yield Attitude(family)
        if family.frame == "z-up":
            yield Attitude(replace(family, frame="z-down"))
        return
    readings = [family.fields] if family.kind == "angle" else []
    for order in ORDERS if family.kind == "unnamed" else ():
        runs = _windows(family, response.quantity, len(order))
        readings += [dict(zip(order, fields, strict=True)) for fields in runs]
    for (frame, negated), fields in product(CONVENTIONS, readings):
        if fields.get("yaw") != response.name.field:
            yield Attitude(replace(family, kind="angle", fields=fields, frame=frame), negated)


def _positions(response: Channel, families: Sequence[Family], grid: Grid) -> Iterator[Family]:
    """Yield the named positions, and three neighbours around the likeliest unnamed fields."""
    measured = [family for family in families if not family.name.is_command]
    yield from (f for f in measured if f.kind == "position" and len(f.fields) == len(POSITION))
    likeness = {}
    for family in measured:
        is_near = family.group is response.family.group or "pos" in family.name.field.lower()
        for column in family.fields if family.kind == "unnamed" and is_near else ():
            values = second_derivative(grid, family.group, family.group.columns[column])
            if (family.group, column) != (response.family.group, response.name.field):
                likeness[family, column] = abs(levelled(band_passed(values)) @ response.even)
    for family, column in sorted(likeness, key=lambda key: -likeness[key])[:LIKELIEST_COLUMNS]:
        for fields in _windows(family, column, len(POSITION)):
            yield replace(family, kind="position", fields=dict(zip(POSITION, fields, strict=True)))


def _motion(position: Family, frame: str, grid: Grid) -> tuple[Complexes, bool]:
    """Return a position's horizontal acceleration, and whether it lies below zero, in a frame."""
    group = position.group
    place = to_z_up({axis: group.columns[name] for axis, name in position.fields.items()}, frame)
    x, y = (second_derivative(grid, group, place[axis]) for axis in "xy")
    return passed_planar(x + 1j * y), bool(np.median(np.nan_to_num(place["z"])) < 0)


def _unit(acceleration: Complexes, push_m_s2: Complexes) -> str | None:
    """Return the unit of length in which an acceleration is as large as a tilt makes it."""
    level = loudness(push_m_s2)
    lively = level > np.quantile(level, LIVELY_QUANTILE)
    ratio = np.median(loudness(acceleration)[lively] / level[lively]) if lively.any() else math.nan
    sizes = {unit: ratio * factor for unit, factor in units_of("x").items()}
    return next(
        (unit for unit, size in sizes.items() if SIZE_RANGE[0] < size < SIZE_RANGE[1]), None
    )


def _overlap(one: Family, other: Family) -> bool:
    return one.group is other.group and bool(set(one.fields.values()) & set(other.fields.values()))


def find_body(response: Channel, families: Sequence[Family], grid: Grid) -> Body | None:
    """Return the reading of a response's fields that agrees best with some position."""
    if response.family.mapping:
        return None
    positions = list(_positions(response, families, grid))
    motions: dict[tuple[int, str], tuple[Complexes, Complexes, bool]] = {}
    best, best_score = None, MIN_AGREEMENT - BURIED_COST
    for attitude in _attitudes(response) if positions else ():
        angles, frame = attitude.angles(grid), attitude.family.frame
        push_m_s2 = passed_planar(
            GRAVITY_M_S2 * (angles["pitch"] - 1j * angles["roll"]) * angles["yaw"]
        )
        even = levelled(push_m_s2)
        for index, position in enumerate(positions):
            if _overlap(position, attitude.family):
                continue
            if (index, frame) not in motions:
                acceleration, is_buried = _motion(position, frame, grid)
                motions[index, frame] = acceleration, levelled(acceleration), is_buried
            acceleration, even_acceleration, is_buried = motions[index, frame]
            agreement = float(np.vdot(even, even_acceleration).real)
            score = agreement - BURIED_COST * is_buried + CLEAR_LEAD * position.name.merit
            score -= 0.0 if position.name.is_position else UNNAMED_COST
            score -= NEGATION_COST if attitude.negated else 0.0
            unit = _unit(acceleration, push_m_s2) if score > best_score + CLEAR_LEAD else None
            if unit and (position.name.is_position or unit in UNNAMED_UNITS):
                best, best_score = Body(attitude, position, unit, agreement), score
    return best
