"""What the simulated world does to a flight: wind, taps on the pendulum, and a change of gain."""

import cmath
import math

from flight.conventions import PERIOD_S, Planar, to_samples
from flight.seeds import Stream, random_stream
from flight.settings import WorldSettings

GUST_CORRELATION_S = 1.0


class Disturbances:
    """Call `wind_m_s` and, while a pendulum is free, `tap_m_s`, once each period."""

    def __init__(self, settings: WorldSettings, seed: int) -> None:
        self._settings = settings
        self._gusts = random_stream(seed, Stream.GUSTS)
        self._taps = random_stream(seed, Stream.TAPS)
        self._gust_m_s = 0j
        self._free_samples = 0

    def wind_m_s(self) -> Planar:
        """Return the air's velocity: steady along x, plus a Gauss-Markov gust on each axis."""
        if self._settings.gust_m_s:
            memory = math.exp(-PERIOD_S / GUST_CORRELATION_S)
            fresh = complex(*self._gusts.standard_normal(2).tolist()) * math.sqrt(1 - memory**2)
            self._gust_m_s = memory * self._gust_m_s + self._settings.gust_m_s * fresh
        return self._settings.wind_m_s + self._gust_m_s

    def tap_m_s(self) -> Planar:
        """Return the jump in the pendulum's velocity: a tap from a random side, or mostly zero."""
        self._free_samples += 1
        if self._free_samples % to_samples(self._settings.tap_interval_s):
            return 0j
        return cmath.rect(self._settings.tap_m_s, self._taps.uniform(0, 2 * math.pi))

    def gain_factor(self, time_s: float) -> float:
        """Return the factor on the plant's gain: a step for a payload, a ramp for a battery."""
        settings = self._settings
        elapsed_s = time_s - settings.gain_change_at_s + PERIOD_S
        share = min(1.0, max(0.0, elapsed_s / max(settings.gain_change_over_s, PERIOD_S)))
        return 1 + share * (settings.gain_change - 1)
