"""A linear filter for a closed loop, in which the next input depends on the last output."""

from collections.abc import Sequence

import numpy as np

from flight.control.compiled import compiled
from flight.conventions import Floats


@compiled
def _step(numerator: Floats, denominator: Floats, state: Floats, value: float) -> float:
    output = numerator[0] * value + state[0]
    for k in range(len(state) - 1):
        state[k] = state[k + 1] + numerator[k + 1] * value - denominator[k + 1] * output
    return float(output)


class SteppedFilter:
    """`scipy.signal.lfilter`, one sample at a time, without the cost of calling it."""

    def __init__(
        self,
        numerator: Sequence[float] | Floats,
        denominator: Sequence[float] | Floats,
        delay_samples: int = 0,
    ) -> None:
        size = max(delay_samples + len(numerator), len(denominator)) + 1
        self._numerator, self._denominator, self._state = np.zeros((3, size))
        self._numerator[delay_samples : delay_samples + len(numerator)] = numerator
        self._denominator[: len(denominator)] = denominator

    def step(self, value: float) -> float:
        """Return the output for one more input."""
        return _step(self._numerator, self._denominator, self._state, value)
