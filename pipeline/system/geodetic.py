"""Tells positions on the globe from positions in a room or a field."""

import re
from collections.abc import Iterable

import pandas as pd

HORIZONTAL_COLUMNS = ("x", "y", "target_x", "target_y")
POSITION_COLUMNS = (*HORIZONTAL_COLUMNS, "z")
LOCAL_REACH_M = 10_000.0
NAME_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
GEODETIC_WORD = re.compile(
    r"(?:gps|gnss|utm|ecef|wgs|northing|easting|latitude|longitude)\w*"
    r"|(?:lat|lon|lng|long){1,2}(?:alt|deg|rad|e)?"
)


def is_geodetic(field: str) -> bool:
    """Whether a field's name has a word such as lat or GPS. lateral has none."""
    return any(GEODETIC_WORD.fullmatch(word.lower()) for word in NAME_WORD.findall(field))


def why_positions_tell_the_place(samples: pd.DataFrame, fields: Iterable[str]) -> str | None:
    """Return the reason, if any. `fields` are those that x and y were mapped from."""
    for field in fields:
        if is_geodetic(field):
            return f"they were mapped from {field}"
    if samples.filter(POSITION_COLUMNS).abs().gt(LOCAL_REACH_M).to_numpy().any():
        return f"they lie over {LOCAL_REACH_M / 1000:g} km from the origin"
    return None
