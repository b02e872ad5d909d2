"""What sets apart the log of a lab's own loop: pauses, and columns that it may not have filled."""

import numpy as np
import pandas as pd

from flight.conventions import RATE_HZ
from flight.log.schema import CORE_COLUMNS, UNITS

RUNNING, PAUSED = "own-loop", "pause"
POSITION, TARGET = ["x", "y"], ["target_x", "target_y"]
# Read as degrees this is about 1 km, and read as metres it is less than any flight moves.
DEGREES_SPAN = 0.01
# Within this many degrees of (0, 0) there is only sea.
OPEN_SEA_DEG = 4.5
MAX_LATITUDE_DEG, MAX_LONGITUDE_DEG = 90, 180


def _looks_like_degrees(points: pd.DataFrame) -> bool:
    """Whether the points stay at one spot, whose numbers could be a latitude and a longitude."""
    points = points.dropna()
    if points.empty or (points.max() - points.min()).max() > DEGREES_SPAN:
        return False
    smaller, larger = sorted(points.iloc[0].abs())
    is_round = np.allclose(points, points.round(2), rtol=0, atol=1e-9)
    return (
        smaller <= MAX_LATITUDE_DEG and OPEN_SEA_DEG < larger <= MAX_LONGITUDE_DEG and not is_round
    )


def completed(table: pd.DataFrame) -> pd.DataFrame:
    """Return the law's samples with an empty row for each that a pause skipped.

    Those rows are made only now, so that a pause costs the loop nothing. Columns that were never
    filled are dropped, and so are positions that seem to be on the globe.
    """
    if table.empty:
        return table[list(CORE_COLUMNS)]
    if _looks_like_degrees(table[POSITION if table["x"].notna().any() else TARGET]):
        table = table.drop(columns=[*POSITION, "z", *TARGET])
    table = table[[name for name in table if name in CORE_COLUMNS or table[name].notna().any()]]
    samples = (table["t"] * RATE_HZ).round().astype(int)
    table = table.set_index(samples).reindex(range(samples.max() + 1)).reset_index(drop=True)
    flags = [name for name in table if UNITS[name] == "flag"]
    return table.assign(t=table.index / RATE_HZ).fillna({"phase": PAUSED} | dict.fromkeys(flags, 0))
