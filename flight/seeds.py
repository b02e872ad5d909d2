"""Independent random streams from one seed, so that a setting changes only its own draws."""

from enum import IntEnum

import numpy as np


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
