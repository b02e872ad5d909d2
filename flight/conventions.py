"""Constants, types and random streams that every package shares.

The *world frame* has z up. The *heading frame* is level and turns with the vehicle: x is forward
and y is left. A quantity's name ends in its unit, as `velocity_m_s` does.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.inexact[Any]]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]
# A horizontal vector is the complex number x + iy, so that a rotation is one multiplication.
Planar = complex
UNKNOWN = complex("nan+nanj")

GRAVITY_M_S2 = 9.81
RATE_HZ = 50
PERIOD_S = 1 / RATE_HZ
AXES = ("x", "y")
# A larger acceleration is treated as a bad number, since its square could lead to an overflow.
MAX_VALID_M_S2 = 1e6


def to_samples(duration_s: float) -> int:
    """Return the whole number of loop periods nearest to a duration."""
    return round(duration_s * RATE_HZ)


class Stream(IntEnum):
    """Independent random streams from one seed, so that a setting changes only its own draws.

    Never change a number: a stored seed would then give another flight.
    """

    WEIGHTS = 0
    EXCITATION = 1
    MOTION_CAPTURE = 2
    PENDULUM = 3
    GUSTS = 4
    TAPS = 5
    TWIN = 6


def random_stream(seed: int, stream: Stream) -> "np.random.Generator":
    """Return the generator of one stream."""
    return np.random.default_rng([seed, int(stream)])


def pair_of(vector: Planar) -> Floats:
    """Return x + iy as the array (x, y)."""
    return np.array((vector.real, vector.imag))
