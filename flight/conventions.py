"""Constants and array types that every package shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.inexact[Any]]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]
# A horizontal vector is x + iy, so that a turn by the heading is one multiplication.
Planar = complex
UNKNOWN = complex("nan+nanj")

GRAVITY_M_S2 = 9.81
RATE_HZ = 50
PERIOD_S = 1 / RATE_HZ
AXES = ("x", "y")


def to_samples(duration_s: float) -> int:
    """Return the whole number of loop periods nearest to a duration."""
    return round(duration_s * RATE_HZ)
