"""Constants, array types and random streams that every package shares."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

# --------------------------------------------------------------------------------------------------
# Constants and array types that every package shares.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# Independent random streams from one seed, so that a setting changes only its own draws.
# --------------------------------------------------------------------------------------------------


class Stream(IntEnum):
    """The numbers are part of what a seed means: never change one."""

    WEIGHTS = 0
    EXCITATION = 1
    MOTION_CAPTURE = 2
    PENDULUM = 3
    GUSTS = 4
    TAPS = 5
    TWIN = 6


def random_stream(seed: int, stream: Stream) -> np.random.Generator:
    """Return the generator of one stream."""
    return np.random.default_rng([seed, int(stream)])
