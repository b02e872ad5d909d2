"""Finds the position that an attitude belongs to: a multirotor accelerates the way that it leans.

That settles what names may not: which field is which angle, their signs, and the up axis.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from flight.conventions import GRAVITY_M_S2, Complexes, Floats
from pipeline.importers.inspection.channels import Channel, Family, angle_unit, euler_angles
from pipeline.importers.inspection.grid import (
    Grid,
    band_passed,
    levelled,
    loudness,
    second_derivative,
)
from pipeline.importers.mapping import EULER, POSITION, units_of
from pipeline.importers.streams import to_z_up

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
        for field in family.fields if family.kind == "unnamed" and is_near else ():
            values = second_derivative(grid, family.group, family.group.columns[field])
            if (family.group, field) != (response.family.group, response.name.field):
                likeness[family, field] = abs(levelled(band_passed(values)) @ response.even)
    for family, field in sorted(likeness, key=lambda key: -likeness[key])[:LIKELIEST_COLUMNS]:
        for fields in _windows(family, field, len(POSITION)):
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
