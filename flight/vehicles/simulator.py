"""A simulated quadrotor, seen through noisy motion capture."""

from collections import deque

from flight.attitude import LEVEL, TiltCommand, TiltLimit
from flight.conventions import PERIOD_S, to_samples
from flight.seeds import Stream, random_stream
from flight.settings import FlightSettings
from flight.vehicles.disturbances import Disturbances
from flight.vehicles.pendulum import held_upright
from flight.vehicles.plants import SimulatedPlant
from flight.vehicles.vehicle import Observation, Origin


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
