"""Whether a released figure comes out again, and if not, whether we know why."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from analysis.first_gain.metrics import first_method_metrics
from flight.log import FlightLog
from pipeline.release.documents import ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE
from pipeline.stages.metric_names import GAIN_METRICS

CORRECTION = (
    "γ is now bounded on both axes together, at its worst time and amplitude, and only where the "
    "flight bears the model out"
)


class Figure(NamedTuple):
    """One metric of one flight. `now` is NaN if today's method gives none."""

    metric: str
    released: float
    now: float
    agrees: bool
    corrected: bool
    """It differs, and the method of the time gives the released value from this log."""


def _agrees(released: float, value: float) -> bool:
    return abs(value - released) <= RELATIVE_TOLERANCE * abs(released) + ABSOLUTE_TOLERANCE


def compare_figures(
    log: FlightLog, released: Mapping[str, float], now: Mapping[str, float]
) -> list[Figure]:
    """Return a row for each released metric."""
    different = {
        key for key, value in released.items() if not _agrees(value, now.get(key, math.nan))
    }
    earlier = (
        first_method_metrics(log) if any(k.startswith(GAIN_METRICS) for k in different) else {}
    )
    return [
        Figure(
            key,
            value,
            now.get(key, math.nan),
            agrees=key not in different,
            corrected=key in different and _agrees(value, earlier.get(key, math.nan)),
        )
        for key, value in released.items()
    ]
