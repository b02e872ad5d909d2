"""What happens to one command that no linear model can hold."""

import math
from dataclasses import dataclass

import numpy as np

from analysis.identification.amplitude import Curve
from analysis.identification.averaging import Variation
from analysis.identification.drift import Drift
from analysis.identification.rate_limit import rate_limited
from flight.conventions import Floats
from flight.vehicles.twin import Nonlinearity

# A curve is kept at this many commands, and goes on straight up to five times gravity.
CURVE_POINTS, CURVE_END_M_S2 = 61, 50.0


@dataclass(frozen=True)
class Shaping:
    """A command passes a curve, a drifting gain and a rate limit, in this order."""

    command: Floats
    curve: Curve
    drift: Drift
    rate_limit_m_s3: float
    answering_axis: str

    @classmethod
    def none(cls, command: Floats, axis: str) -> "Shaping":
        """Return the shaping that changes nothing."""
        return cls(
            command, Curve.straight(len(command)), Drift.steady(len(command)), math.inf, axis
        )

    @property
    def variations(self) -> tuple[Variation, Variation]:
        """With the amplitude, and with time."""
        return self.curve.variation, self.drift.variation

    @property
    def factor(self) -> float:
        """The gain at the worst amplitude and time, over that of the linear model."""
        return self.curve.variation.factor * self.drift.variation.factor

    @property
    def factor_draws(self) -> Floats:
        """Draws of that factor from the posterior."""
        return self.curve.variation.factors * self.drift.variation.factors

    @property
    def is_limited(self) -> bool:
        """Whether the vehicle clearly reaches a limit of size or of rate."""
        return self.curve.saturates or self.rate_limit_m_s3 < math.inf

    @property
    def is_clear(self) -> bool:
        """Whether the data clearly shows anything beyond a linear response."""
        return self.is_limited or any(one.is_clear for one in self.variations)

    @property
    def bent(self) -> Floats:
        """The command after the curve."""
        return self.command + self.curve.to_command

    @property
    def drifted(self) -> Floats:
        """The command after the curve and the drift."""
        return self.drift.by_sample * self.bent

    @property
    def limited(self) -> Floats:
        """The command as the linear model gets it."""
        return rate_limited(self.drifted, self.rate_limit_m_s3)[0]

    @property
    def nonlinearity(self) -> Nonlinearity:
        """The curve and the rate limit as a twin steps them. A bent response bends the command."""
        curve = self.curve
        if not curve.variation.is_clear:
            return Nonlinearity(rate_limit_m_s3=self.rate_limit_m_s3)
        commands = np.linspace(self.command.min(), self.command.max(), CURVE_POINTS)
        order = np.argsort(self.command)
        obeyed = np.interp(commands, self.command[order], self.bent[order])
        obeyed += commands * curve.response_bend(commands)
        slopes = np.maximum(0.0, np.diff(obeyed) / np.diff(commands))
        ends = obeyed[[0, -1]] + CURVE_END_M_S2 * np.array([-slopes[0], slopes[-1]])
        return Nonlinearity(
            (commands[0] - CURVE_END_M_S2, *commands.tolist(), commands[-1] + CURVE_END_M_S2),
            (float(ends[0]), *obeyed.tolist(), float(ends[1])),
            self.rate_limit_m_s3,
        )

    def through_limit(self, changes: Floats) -> Floats:
        """Take small changes of the drifted command through the rate limit."""
        return changes[..., rate_limited(self.drifted, self.rate_limit_m_s3)[1]]

    def onward(self, changes: Floats) -> Floats:
        """Take small changes of the bent command through the drift and the rate limit."""
        return self.through_limit(self.drift.by_sample * changes)
