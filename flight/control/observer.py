"""A disturbance observer, or incremental inversion, as a baseline."""

import math
from collections import deque

from flight.control.reference import FirstOrderReference
from flight.conventions import PERIOD_S, Floats

# For each unit of λ. The default λ gives 50 rad/s: less does worse, and 200 can be unstable.
BANDWIDTH_RAD_S = 62.5


class DisturbanceObserver:
    """Takes the vehicle to be the reference model plus a disturbance, and cancels that.

    The model's inverse gives the command that would explain the measured acceleration. δu is what
    was really sent less that, through a low-pass filter. The filter is in a loop with the vehicle,
    so no certificate covers it. A lost measurement leaves δu as it is.
    """

    def __init__(
        self, reference: FirstOrderReference, learning_rate: float, delay_samples: int
    ) -> None:
        self._reference = reference
        step = BANDWIDTH_RAD_S * learning_rate * PERIOD_S
        self._renewal = step / (1 + step)
        self._sent = deque([0.0] * (delay_samples + 1), maxlen=delay_samples + 1)
        self._measured_before = math.nan
        self._adjustment = self._command = 0.0

    @property
    def weights(self) -> list[Floats]:
        """None: it keeps nothing from one flight to the next."""
        return []

    def adjust(self, measured_m_s2: float, command_m_s2: float) -> float:
        """Return δu for this sample."""
        alpha, beta = self._reference.alpha, self._reference.beta
        missing = self._sent[0] - (measured_m_s2 - beta * self._measured_before) / alpha
        self._measured_before = measured_m_s2
        if math.isfinite(missing):
            self._adjustment += self._renewal * (missing - self._adjustment)
        self._command = command_m_s2 if math.isfinite(command_m_s2) else 0.0
        return self._adjustment if math.isfinite(command_m_s2) else 0.0

    def learn(self, sent_m_s2: float, frozen: bool = False) -> None:
        """Finish the sample, given what the vehicle was sent, and advance the reference model."""
        self._sent.append(sent_m_s2)
        self._reference.step(self._command)
