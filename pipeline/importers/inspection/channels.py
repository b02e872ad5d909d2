"""Groups fields into attitudes, accelerations and positions, and lists their horizontal signals.

A family is the fields of one vector, such as a quaternion. A channel is one horizontal signal of a
family, such as its roll, and may be a command or a response.

The thresholds were tuned on public logs; see the notes of this package.
"""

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
    SignalGroup,
    band_passed,
    moving_rms,
    normalised,
    second_derivative,
)
from pipeline.importers.mapping import EULER, POSITION, QUATERNION, units_of
from pipeline.importers.poses import with_euler_angles
from pipeline.importers.streams import Series, to_z_up

# --------------------------------------------------------------------------------------------------
# Families and channels
# --------------------------------------------------------------------------------------------------

# Four fields are a quaternion if their norm is within NORM_TOLERANCE of 1 in most rows.
NORM_TOLERANCE, MIN_UNIT_SHARE = 0.02, 0.5
# In this share of the rows, its tilt must also be below UPRIGHT_RAD.
MIN_UPRIGHT_SHARE = 0.5
ROUNDING_TOLERANCE = 1e-4
UPRIGHT_RAD = math.radians(45)
ANGLE_ABOUT: dict[str | None, str] = {"x": "roll", "y": "pitch", "z": "yaw"}
SCALAR_FIRST = ("qw", "qx", "qy", "qz")
# A tilt of a larger amplitude is not in radians.
MAX_AMPLITUDE_RAD = 0.9
# A tilt of a larger amplitude is not in degrees either.
MAX_AMPLITUDE_DEG = 180.0
# The amplitude is this quantile of the distance from the median.
AMPLITUDE_QUANTILE = 0.9
# A heading that peaks between these is in degrees. One in radians seldom unwraps so many turns.
MAX_HEADING_RAD, MAX_HEADING_DEG = 8 * math.pi, 360.0
CENTIDEGREES = "0.01°"
RAD_PER_ANGLE_UNIT = {"rad": 1.0, "deg": math.radians(1), CENTIDEGREES: math.radians(0.01)}
UNIT_IN_NAME = re.compile(r"(deg|rad)(?:rees?|ians?|s)?(?![a-z])", re.IGNORECASE)
TILT_KINDS = ("quaternion", "angle", "twist")
Kind = Literal["quaternion", "angle", "acceleration", "twist", "position", "unnamed"]


@dataclass(frozen=True, eq=False)
class Family:
    """The fields of one vector, keyed by the quantity to which each would be mapped."""

    kind: Kind
    group: SignalGroup
    fields: dict[str, str]
    frame: str = "z-up"
    is_order_guessed: bool = False
    """Whether the order of a quaternion's components is guessed, as their names do not give it."""
    mapping: dict[str, Any] = field(default_factory=dict)
    """The response's section, if the file's format gives it."""

    @property
    def name(self) -> Name:
        """The name of its first field."""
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
        """How the evidence refers to it, without its topic."""
        field_name = str(Name(None, self.name.field))
        if self.family.kind == "quaternion":
            return f"the {self.quantity} of the quaternion {field_name}…"
        return f"the acceleration of {field_name}" if self.family.kind == "position" else field_name

    def __str__(self) -> str:
        return f"{self.label} in {self.name.topic}" if self.name.topic else self.label

    @cached_property
    def filtered(self) -> Floats:
        """The values without glitches, drift and noise."""
        return band_passed(self.values)

    @cached_property
    def normalised(self) -> Floats:
        """The band-passed values at unit norm, ready for correlation."""
        return normalised(self.filtered)

    @cached_property
    def normalised_rate(self) -> Floats:
        """The derivative of the band-passed values, also at unit norm."""
        return normalised(np.gradient(self.filtered))


def _amplitude(values: Floats) -> float:
    """Return an angle's amplitude about its median. Repeated values do not count."""
    known = values[np.isfinite(values)]
    moving = known[1:][np.diff(known) != 0]
    return (
        float(np.quantile(np.abs(moving - np.median(known)), AMPLITUDE_QUANTILE))
        if len(moving)
        else 0.0
    )


def _unit_by_magnitude(group: SignalGroup, tilts: list[str], yaw: str | None) -> tuple[str, str]:
    """Return the unit that the magnitude of some angles suggests, and the evidence."""
    amplitude = max((_amplitude(group.columns[name]) for name in tilts), default=0.0)
    heading = float(np.abs(np.nan_to_num(group.columns[yaw])).max()) if yaw else 0.0
    if amplitude > MAX_AMPLITUDE_DEG:
        return CENTIDEGREES, f"it swings by {amplitude:.0f}"
    if MAX_HEADING_RAD < heading <= MAX_HEADING_DEG:
        return "deg", f"the heading reaches {heading:.0f}"
    if not tilts:
        return "rad", f"the heading reaches {heading:.2g}"
    return "deg" if amplitude > MAX_AMPLITUDE_RAD else "rad", f"it swings by {amplitude:.2g}"


def angle_keys(unit: str) -> dict[str, Any]:
    """Return a signal's `unit` and `scale` for one of the units of `RAD_PER_ANGLE_UNIT`."""
    return {"unit": "deg", "scale": 0.01} if unit == CENTIDEGREES else {"unit": unit}


def angle_unit(group: SignalGroup, angles: dict[str, str]) -> tuple[dict[str, Any], float, str]:
    """Return the mapping's keys for the unit of some angles, that unit in rad, and the evidence."""
    tilts = [name for angle, name in angles.items() if angle != "yaw"]
    first = tilts[0] if tilts else angles["yaw"]
    if (stated := group.units[first]) in RAD_PER_ANGLE_UNIT:
        return {}, RAD_PER_ANGLE_UNIT[stated], f"the file says {stated}"
    unit, why = _unit_by_magnitude(group, tilts, angles.get("yaw"))
    if unit != CENTIDEGREES and (said := UNIT_IN_NAME.search(first)):
        unit, why = said[1].lower(), "its name says so"
    return angle_keys(unit), RAD_PER_ANGLE_UNIT[unit], f"in {unit}, as {why}"


def _euler_angles(family: Family) -> dict[str, Floats]:
    """Return a quaternion's roll, pitch and yaw in the z-up frame, on its own clock."""
    parts = {quantity: family.group.columns[name] for quantity, name in family.fields.items()}
    return with_euler_angles(
        Series(family.group.clock.times_s, to_z_up(parts, family.frame))
    ).values


def _upright_quaternions(group: SignalGroup, fields: list[str]) -> Iterator[Family]:
    """Yield a quaternion for each component order and up axis in which the vehicle is upright."""
    axes = [group.name(name).axis for name in fields]
    is_named = sorted(map(str, axes)) == sorted("wxyz")
    for order in [[f"q{axis}" for axis in axes]] if is_named else [QUATERNION, SCALAR_FIRST]:
        for frame in ("z-up", "y-up"):
            family = Family(
                "quaternion", group, dict(zip(order, fields, strict=True)), frame, not is_named
            )
            angles = _euler_angles(family)
            if np.mean(np.hypot(angles["roll"], angles["pitch"]) < UPRIGHT_RAD) > MIN_UPRIGHT_SHARE:
                yield family


def _unit_norm_fields(group: SignalGroup) -> Iterator[list[str]]:
    """Yield each run of four neighbouring fields that have related names and unit norm."""
    names, start = list(group.columns), 0
    while start + len(QUATERNION) <= len(names):
        fields = names[start : start + len(QUATERNION)]
        start += 1
        own = [group.name(name) for name in fields]
        are_parts = all(name.axis or INDEX.search(name.field) for name in own)
        if not are_parts or len({name.stem for name in own}) > 1:
            continue
        parts = np.array([group.columns[name] for name in fields])
        known = np.isfinite(parts).all(axis=0) & parts.any(axis=0)
        errors = np.abs(np.linalg.norm(parts[:, known], axis=0) - 1)
        if not len(errors) or np.mean(errors < NORM_TOLERANCE) <= MIN_UNIT_SHARE:
            continue
        # A row of a rotation matrix with a small neighbour also has a norm near 1. But its three
        # fields alone are nearer to 1.
        of_three = min(_norm_error(group, three) for three in (fields[:-1], fields[1:]))
        if _norm_error(group, fields) < of_three + ROUNDING_TOLERANCE:
            yield fields


def _norm_error(group: SignalGroup, fields: list[str]) -> float:
    """Return the median distance of some fields' norm from 1."""
    return float(
        np.nanmedian(np.abs(np.linalg.norm([group.columns[f] for f in fields], axis=0) - 1))
    )


def _kind_and_quantity(name: Name) -> tuple[Kind, str] | None:
    """Return what a field is by its name, or None if a mapping has no use for it."""
    if name.is_irrelevant:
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


def families_of(group: SignalGroup) -> list[Family]:
    """Return a group's quaternions, and its other fields by what their names have in common."""
    families: list[Family] = []
    taken: set[str] = set()
    # Runs of four may overlap, so those with the norm nearest to 1 are taken first.
    for fields in sorted(_unit_norm_fields(group), key=lambda fields: _norm_error(group, fields)):
        if taken.isdisjoint(fields) and not group.name(fields[0]).is_irrelevant:
            readings = list(_upright_quaternions(group, fields))
            families += readings
            taken |= set(fields) if readings else set()
    members: dict[tuple[Kind, str], dict[str, str]] = defaultdict(dict)
    for name in (group.name(own) for own in group.columns if own not in taken):
        if found := _kind_and_quantity(name):
            members[found[0], name.stem[1]].setdefault(found[1], name.field)
    return families + [Family(kind, group, fields) for (kind, _), fields in members.items()]


def heading_field(group: SignalGroup) -> str | None:
    """Return the field that names a group's measured heading."""
    names = (group.name(own) for own in group.columns)
    return next(
        (n.field for n in names if n.angle == "yaw" and not (n.is_command or n.is_irrelevant)), None
    )


def _accelerations(family: Family, grid: Grid) -> dict[str, Floats]:
    """Return a position's horizontal acceleration, in the heading frame if a heading is logged."""
    group = family.group
    x, y = (second_derivative(grid, group, group.columns[family.fields[a]]) for a in "xy")
    acceleration = x + 1j * y
    if yaw := heading_field(group):
        heading_rad = group.columns[yaw] * angle_unit(group, {"yaw": yaw})[1]
        cosine, sine = (grid.sample(group, part(heading_rad)) for part in (np.cos, np.sin))
        acceleration *= cosine - 1j * sine
    return {"x": acceleration.real, "y": acceleration.imag}


def channels_of(family: Family, grid: Grid) -> list[Channel]:
    """Return a family's horizontal signals."""
    group = family.group
    if family.kind == "position":
        is_usable = len(family.fields) == len("xyz") and not family.name.is_command
        signals = _accelerations(family, grid) if is_usable else {}
    else:
        raw = {quantity: group.columns[name] for quantity, name in family.fields.items()}
        raw = _euler_angles(family) if family.kind == "quaternion" else raw
        signals = {
            name: grid.sample(group, values) for name, values in raw.items() if name != "yaw"
        }
    return [Channel(family, quantity, values) for quantity, values in signals.items()]


# --------------------------------------------------------------------------------------------------
# Matching an attitude to a position
# --------------------------------------------------------------------------------------------------

# The orders in which neighbouring unnamed fields may hold Euler angles.
EULER_ORDERS = (
    EULER,
    ("pitch", "roll", "yaw"),
    ("yaw", "pitch", "roll"),
    EULER[:2],
    ("pitch", "roll"),
)
# The frames and the negated angles that are tried, the more usual first.
CONVENTIONS = (("z-up", ""), ("z-down", ""), ("z-up", "pitch"), ("z-up", "roll"))
# The correlation that a match needs between the acceleration and that of the tilt.
MIN_POSE_CORRELATION = 0.6
# Among many unnamed fields, some correlate by chance. So they get a penalty, and only common units.
UNNAMED_PENALTY, UNNAMED_UNITS = 0.1, ("m", "mm")
# A match must beat an earlier one's score by this margin.
SCORE_MARGIN = 0.01
# The penalties for a height below zero, and for a negated angle.
BELOW_ZERO_PENALTY = 0.05
NEGATION_PENALTY = 0.04
# The range of the acceleration over g·tan(tilt) that drag and smoothing allow.
ACCELERATION_RATIO_RANGE = (0.4, 2.5)
# At most this many unnamed fields are tried as a coordinate.
MAX_POSITION_CANDIDATES = 6
# Magnitudes are compared where the tilt's moving RMS is above this quantile.
ACTIVE_QUANTILE = 0.6


@dataclass(frozen=True)
class Attitude:
    """An interpretation of fields as an attitude. `negated` names an angle of reversed sign."""

    family: Family
    negated: str = ""

    def angles(self, grid: Grid) -> dict[str, Floats]:
        """Return roll and pitch in rad in the z-up frame, and the heading as a complex number."""
        family, group = self.family, self.family.group
        if family.kind == "quaternion":
            raw = _euler_angles(family)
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
class PoseMatch:
    """An attitude, the position whose acceleration matches its tilt, and their correlation."""

    attitude: Attitude
    position: Family
    unit: str
    correlation: float


def band_passed_planar(values: Complexes) -> Complexes:
    """Return a complex horizontal signal, band-passed."""
    return np.asarray(band_passed(values.real) + 1j * band_passed(values.imag))


def _windows(family: Family, field: str, size: int) -> Iterator[list[str]]:
    """Yield the runs of neighbouring fields that hold one field."""
    fields = list(family.fields.values())
    at = fields.index(field)
    for start in range(max(0, at - size + 1), min(at, len(fields) - size) + 1):
        yield fields[start : start + size]


def _attitudes(response: Channel) -> Iterator[Attitude]:
    """Yield each interpretation of a response's fields: their order, frame and signs."""
    family = response.family
    if family.kind == "quaternion":
        yield Attitude(family)
        if family.frame == "z-up":
            yield Attitude(replace(family, frame="z-down"))
        return
    assignments = [family.fields] if family.kind == "angle" else []
    for order in EULER_ORDERS if family.kind == "unnamed" else ():
        runs = _windows(family, response.quantity, len(order))
        assignments += [dict(zip(order, fields, strict=True)) for fields in runs]
    for (frame, negated), fields in product(CONVENTIONS, assignments):
        if fields.get("yaw") != response.name.field:
            yield Attitude(replace(family, kind="angle", fields=fields, frame=frame), negated)


def _positions(response: Channel, families: Sequence[Family], grid: Grid) -> Iterator[Family]:
    """Yield the named positions, then runs of three unnamed fields that may be one."""
    measured = [family for family in families if not family.name.is_command]
    yield from (f for f in measured if f.kind == "position" and len(f.fields) == len(POSITION))
    correlations = {}
    for family in measured:
        is_near = family.group is response.family.group or "pos" in family.name.field.lower()
        for column in family.fields if family.kind == "unnamed" and is_near else ():
            values = second_derivative(grid, family.group, family.group.columns[column])
            if (family.group, column) != (response.family.group, response.name.field):
                correlations[family, column] = abs(
                    normalised(band_passed(values)) @ response.normalised
                )
    ranked = sorted(correlations, key=lambda key: -correlations[key])
    for family, column in ranked[:MAX_POSITION_CANDIDATES]:
        for fields in _windows(family, column, len(POSITION)):
            yield replace(family, kind="position", fields=dict(zip(POSITION, fields, strict=True)))


def _horizontal_acceleration(position: Family, frame: str, grid: Grid) -> tuple[Complexes, bool]:
    """Return a position's horizontal acceleration, and whether it lies below zero, in a frame."""
    group = position.group
    coordinates = to_z_up(
        {axis: group.columns[name] for axis, name in position.fields.items()}, frame
    )
    x, y = (second_derivative(grid, group, coordinates[axis]) for axis in "xy")
    return band_passed_planar(x + 1j * y), bool(np.median(np.nan_to_num(coordinates["z"])) < 0)


def _length_unit(acceleration: Complexes, from_tilt_m_s2: Complexes) -> str | None:
    """Return the unit of length in which an acceleration is as large as the tilt implies."""
    rms = moving_rms(from_tilt_m_s2)
    is_active = rms > np.quantile(rms, ACTIVE_QUANTILE)
    ratio = (
        np.median(moving_rms(acceleration)[is_active] / rms[is_active])
        if is_active.any()
        else math.nan
    )
    sizes = {unit: ratio * factor for unit, factor in units_of("x").items()}
    return next(
        (
            unit
            for unit, size in sizes.items()
            if ACCELERATION_RATIO_RANGE[0] < size < ACCELERATION_RATIO_RANGE[1]
        ),
        None,
    )


def _overlap(one: Family, other: Family) -> bool:
    return one.group is other.group and bool(set(one.fields.values()) & set(other.fields.values()))


def match_pose(response: Channel, families: Sequence[Family], grid: Grid) -> PoseMatch | None:
    """Return the interpretation of a response as an attitude that best matches some position.

    A multirotor accelerates in the direction of its tilt. That settles what names may not: which
    field is which angle, their signs, the up axis, and the position's unit.
    """
    if response.family.mapping:
        return None
    positions = list(_positions(response, families, grid))
    motions: dict[tuple[int, str], tuple[Complexes, Complexes, bool]] = {}
    best, best_score = None, MIN_POSE_CORRELATION - BELOW_ZERO_PENALTY
    for attitude in _attitudes(response) if positions else ():
        angles, frame = attitude.angles(grid), attitude.family.frame
        from_tilt_m_s2 = band_passed_planar(
            GRAVITY_M_S2 * (angles["pitch"] - 1j * angles["roll"]) * angles["yaw"]
        )
        unit_tilt = normalised(from_tilt_m_s2)
        for index, position in enumerate(positions):
            if _overlap(position, attitude.family):
                continue
            if (index, frame) not in motions:
                acceleration, is_below_zero = _horizontal_acceleration(position, frame, grid)
                motions[index, frame] = acceleration, normalised(acceleration), is_below_zero
            acceleration, unit_acceleration, is_below_zero = motions[index, frame]
            correlation = float(np.vdot(unit_tilt, unit_acceleration).real)
            score = (
                correlation
                - BELOW_ZERO_PENALTY * is_below_zero
                + SCORE_MARGIN * position.name.directness
            )
            score -= 0.0 if position.name.is_position else UNNAMED_PENALTY
            score -= NEGATION_PENALTY if attitude.negated else 0.0
            unit = (
                _length_unit(acceleration, from_tilt_m_s2)
                if score > best_score + SCORE_MARGIN
                else None
            )
            if unit and (position.name.is_position or unit in UNNAMED_UNITS):
                best, best_score = PoseMatch(attitude, position, unit, correlation), score
    return best
