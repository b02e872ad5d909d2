"""Detects positions that could reveal where a flight took place, such as GPS coordinates."""

import re
from collections.abc import Iterable

import pandas as pd

HORIZONTAL_COLUMNS = ("x", "y", "target_x", "target_y")
POSITION_COLUMNS = (*HORIZONTAL_COLUMNS, "z")
# A position further from its origin is taken for a map coordinate. Chosen by judgement.
LOCAL_REACH_M = 10_000.0
NAME_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
GEODETIC_WORD = re.compile(
    r"(?:gps|gnss|utm|ecef|wgs|northing|easting|latitude|longitude)\w*"
    r"|(?:lat|lon|lng|long){1,2}(?:alt|deg|rad|e)?"
)


def is_geodetic(field: str) -> bool:
    """Whether a field's name has a whole word such as "lat" or "GPS". "lateral" has none."""
    return any(GEODETIC_WORD.fullmatch(word.lower()) for word in NAME_WORD.findall(field))


def why_positions_are_geodetic(samples: pd.DataFrame, fields: Iterable[str]) -> str | None:
    """Return why the positions may be geodetic, or None. `fields` are the sources of x and y."""
    for field in fields:
        if is_geodetic(field):
            return f"they were mapped from {field}"
    if samples.filter(POSITION_COLUMNS).abs().gt(LOCAL_REACH_M).to_numpy().any():
        return f"they lie over {LOCAL_REACH_M / 1000:g} km from the origin"
    return None
