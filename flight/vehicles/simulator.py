"""The simulator: a plant in wind and other disturbances, seen through noisy motion capture."""

import cmath
import math
from collections import deque

from flight.attitude import LEVEL, TiltCommand, TiltLimit
from flight.conventions import PERIOD_S, Planar, Stream, random_stream, to_samples
from flight.settings import FlightSettings, WorldSettings
from flight.vehicles.body import held_upright
from flight.vehicles.plants import SimulatedPlant
from flight.vehicles.vehicle import Observation, Origin

# The gusts' correlation time, an assumed value.
GUST_CORRELATION_S = 1.0


class Disturbances:
    """The simulated wind, taps on the pendulum, and change of the plant's gain.

    Call `wind_m_s` once each period, and `tap_m_s` too while a pendulum is free.
    """

    def __init__(self, settings: WorldSettings, seed: int) -> None:
        self._settings = settings
        self._gusts = random_stream(seed, Stream.GUSTS)
        self._taps = random_stream(seed, Stream.TAPS)
        self._gust_m_s = 0j
        self._free_samples = 0

    def wind_m_s(self) -> Planar:
        """Return the air's velocity: steady along x, plus a Gauss-Markov gust on each axis."""
        if self._settings.gust_m_s:
            pole = math.exp(-PERIOD_S / GUST_CORRELATION_S)
            noise = complex(*self._gusts.standard_normal(2).tolist()) * math.sqrt(1 - pole**2)
            self._gust_m_s = pole * self._gust_m_s + self._settings.gust_m_s * noise
        return self._settings.wind_m_s + self._gust_m_s

    def tap_m_s(self) -> Planar:
        """Return the jump in the pendulum's velocity: zero, or a tap from a random side."""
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


class Simulator:
    """A `Vehicle` that starts in a hover, and whose time advances one period with each command."""

    origin: Origin = "simulated"
    hovering = True

    def __init__(
        self, plant: SimulatedPlant, settings: FlightSettings, heading_rad: float = 0.0
    ) -> None:
        self._plant = plant
        self._rad_per_percent = TiltLimit(settings.max_tilt_deg).rad_per_percent
        self._noise = random_stream(settings.seed, Stream.MOTION_CAPTURE)
        self._pendulum_noise = random_stream(settings.seed, Stream.PENDULUM)
        self._disturbances = Disturbances(settings, settings.seed)
        self._queued = deque([LEVEL] * to_samples(plant.delay_s))
        self._samples = 0
        self._body = plant.body(settings.height_m, heading_rad, settings.room_centre_m)
        if settings.has_pendulum:
            self._body.pendulum = held_upright(settings.pendulum_length_m, self._pendulum_noise)

    def catch_up(self) -> None:
        """Do nothing: no time passes between commands."""

    def climb(self) -> None:
        """Do nothing: take-off is not simulated."""

    def observe(self) -> Observation:
        """Return the true pose plus white noise."""
        observation = self._body.observed(self._noise)
        if self._body.pendulum is None:
            return observation
        return observation._replace(pendulum_m=self._body.seen_pendulum_m(self._pendulum_noise))

    def send(self, command: TiltCommand) -> None:
        """Fly one period."""
        self._queued.append(command)
        roll, pitch = map(self._plant.effective_percent, self._queued.popleft())
        body, world = self._body, self._disturbances
        gain = self._plant.gain * world.gain_factor(self._samples * PERIOD_S)
        self._samples += 1
        if body.pendulum and not body.pendulum.held:
            body.pendulum.rate_m_s += world.tap_m_s()
        scale = gain * self._rad_per_percent
        body.advance(scale * roll, scale * pitch, world.wind_m_s(), PERIOD_S)

    def release_pendulum(self) -> None:
        """Let go of the pendulum, which was held until now."""
        if self._body.pendulum:
            self._body.pendulum.held = False

    def land(self) -> str | None:
        """Do nothing: landing is not simulated."""
        return None
