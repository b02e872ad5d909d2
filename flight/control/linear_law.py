"""Classical linear MRAC, as a baseline."""

import math
from collections.abc import Sequence

import numpy as np

from flight.control.network import checked_inputs, checked_weights
from flight.conventions import Floats


class LinearLaw:
    """δu = θᵀξ, learned by the normalised gradient rule Δθ = step·ξ/(1 + ξᵀξ).

    Nothing bounds θ, so no certificate covers it.
    """

    def __init__(self, weights: Sequence[Floats]) -> None:
        (row,) = checked_weights(weights, bias=False)
        self._gains: list[float] = row[0].tolist()

    def evaluate(self, inputs: Floats) -> float:
        """Return θᵀξ."""
        total = 0.0
        for gain, value in zip(self._gains, inputs.tolist(), strict=True):
            total += gain * value
        return total

    def update(self, inputs: Floats, step: float) -> None:
        """Take one step, unless that would leave a gain non-finite."""
        values = checked_inputs(inputs, len(self._gains)).tolist()
        size = math.hypot(1.0, *values)
        step /= size * size
        gains = [gain + step * value for gain, value in zip(self._gains, values, strict=True)]
        if all(map(math.isfinite, gains)):
            self._gains = gains

    @property
    def weights(self) -> list[Floats]:
        """θ, as one layer."""
        return [np.array([self._gains])]
