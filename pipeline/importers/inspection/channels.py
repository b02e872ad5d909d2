"""Lists what could be a command or a response: single fields, and the tilts of quaternions."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from flight.conventions import Floats
from pipeline.importers.cleaning.pose import with_euler_angles
from pipeline.importers.inspection.grid import Grid, band_passed, levelled, second_derivative
from pipeline.importers.inspection.names import INDEX, Name
from pipeline.importers.inspection.survey import Group
from pipeline.importers.mapping import QUATERNION
from pipeline.importers.streams import Series, to_z_up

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
