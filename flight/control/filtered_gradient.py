"""Turns the gradient of a command into that of the acceleration, as in filtered-x LMS."""

import numpy as np

from flight.control.compiled import compiled
from flight.conventions import Floats

# A lag of 0.09 s. Learning converges while this model's phase is within 90° of the vehicle's.
ROUGH_POLE = 0.8


@compiled
def _step(value: Floats, oldest: Floats, newest: Floats, scale: float) -> None:
    for k in range(len(value)):
        value[k] = ROUGH_POLE * value[k] + (1 - ROUGH_POLE) * oldest[k]
        oldest[k] = scale * newest[k] if scale else 0.0


class FilteredGradient:
    """z[k] = 0.8·z[k−1] + 0.2·g[k−d−1]: a vector g through a rough model of the vehicle."""

    def __init__(self, size: int, delay_samples: int) -> None:
        self.value = np.zeros(size)
        self._queued = list(np.zeros((delay_samples + 1, size)))
        self._steps = 0

    def step(self, gradient: Floats, scale: float) -> None:
        """Queue g[k] = scale·gradient, and make `value` z[k]. A scale of zero queues zeros."""
        _step(self.value, self._queued[self._steps % len(self._queued)], gradient, scale)
        self._steps += 1
