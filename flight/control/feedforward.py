"""The hybrid law's linear part θᵀφ. φ is of the command, and θ learns from the measurement."""

from typing import NamedTuple

from flight.conventions import PERIOD_S

# Without a leak, the velocity that a steady command adds up to would have no bound.
VELOCITY_LEAK_PER_S = 0.3
CURVATURE_POLE = 0.35
# The LipNet's slope is at most L, so a plain u would leave it too weak to straighten a dead zone.
SLOW_EMPHASIS, QUICK_EMPHASIS = 4.0, 8.0


class Terms(NamedTuple):
    """One number for each term of θᵀφ, named for what the term makes up for."""

    gain: float
    lag: float
    curvature: float
    drag: float
    offset: float


# θ is kept in this box. It serves vehicles with a third to three times the wanted gain, several
# times the wanted lag, a drag of up to 1.5 /s, and wind or trim of up to 3 m/s².
LOWEST = Terms(gain=-0.7, lag=-1.0, curvature=-4.0, drag=-0.5, offset=-3.0)
HIGHEST = Terms(gain=2.0, lag=6.0, curvature=4.0, drag=1.5, offset=3.0)


class Features:
    """Splits the command u into a slow part s and a quick part q = u − s.

    s is u through the reference model's pole β, with a gain of one. Then
    φ = (s, q, q less its own recent mean, the leaky integral of s, 1).
    """

    def __init__(self, beta: float) -> None:
        self._beta = beta
        self._slow_m_s2 = self._recent_quick_m_s2 = self._velocity_m_s = 0.0

    def step(self, command_m_s2: float) -> Terms:
        """Return φ[k] for u[k], and advance one sample."""
        slow, velocity = self._slow_m_s2, self._velocity_m_s
        quick = command_m_s2 - slow
        curvature = quick - self._recent_quick_m_s2
        self._slow_m_s2 += (1 - self._beta) * quick
        self._recent_quick_m_s2 += (1 - CURVATURE_POLE) * curvature
        self._velocity_m_s += PERIOD_S * (slow - VELOCITY_LEAK_PER_S * velocity)
        return Terms(slow, quick, curvature, velocity, 1.0)


def emphasised_command(features: Terms) -> float:
    """Return what the hybrid's LipNet sees in place of u: 4·s + 8·q."""
    return SLOW_EMPHASIS * features.gain + QUICK_EMPHASIS * features.lag
