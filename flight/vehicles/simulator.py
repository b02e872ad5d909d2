"""A simulated Bebop, seen through noisy motion capture."""

import cmath
import math
from collections import deque
from dataclasses import dataclass

from flight.attitude import LEVEL, TiltCommand, TiltLimit, acceleration_of
from flight.conventions import PERIOD_S, Planar, to_samples
from flight.seeds import Stream, random_stream
from flight.settings import FlightSettings
from flight.vehicles.disturbances import Disturbances
from flight.vehicles.pendulum import Pendulum
from flight.vehicles.vehicle import Observation, Pose

HOVER_HEIGHT_M = 1.0
POSITION_NOISE_M = 0.0005
ATTITUDE_NOISE_RAD = math.radians(0.25)
RELEASE_TILT_RAD = math.radians(1)


@dataclass(frozen=True)
class Plant:
    """Tilt follows gain × command after a delay and a lag; a = g·tan(tilt) − drag·(v − wind)."""

    gain: float
    lag_s: float = 0.11
    delay_s: float = 0.08
    drag_per_s: float = 0.3


PLANTS = {"bebop2": Plant(gain=0.94), "bebop-paper": Plant(gain=0.68)}


class Simulator:
    """A `Vehicle` whose time advances by one period with each command."""

    def __init__(self, plant: Plant, settings: FlightSettings, heading_rad: float = 0.0) -> None:
        seed = settings.seed
        self._plant = plant
        self._rad_per_percent = TiltLimit(settings.max_tilt_deg).rad_per_percent
        self._heading_rad = heading_rad
        self._noise = random_stream(seed, Stream.MOTION_CAPTURE)
        self._queued = deque([LEVEL] * to_samples(plant.delay_s))
        self._height_m = 0.0
        self._roll_rad = self._pitch_rad = 0.0
        self._position_m = self._velocity_m_s = 0j
        self._disturbances = Disturbances(settings, seed)
        self._samples = 0
        self._pendulum_noise = random_stream(seed, Stream.PENDULUM)
        self._pendulum = None
        if settings.task != "excite":
            lean = cmath.rect(math.sin(RELEASE_TILT_RAD), self._pendulum_noise.uniform(0, math.tau))
            self._pendulum = Pendulum(settings.pendulum_length_m, settings.pendulum_length_m * lean)

    def take_off(self) -> None:
        """Hover at once: climbing is not simulated."""
        self._height_m = HOVER_HEIGHT_M

    def observe(self) -> Observation:
        """Return the true pose plus white noise."""
        x, y, z, roll, pitch, yaw = self._noise.standard_normal(6).tolist()
        pose = Pose(
            self._position_m + POSITION_NOISE_M * complex(x, y),
            self._height_m + POSITION_NOISE_M * z,
            self._roll_rad + ATTITUDE_NOISE_RAD * roll,
            self._pitch_rad + ATTITUDE_NOISE_RAD * pitch,
            self._heading_rad + ATTITUDE_NOISE_RAD * yaw,
        )
        if self._pendulum is None or self._pendulum.dropped:
            return Observation(pose, age_s=0.0)
        noise_m = POSITION_NOISE_M * complex(*self._pendulum_noise.standard_normal(2).tolist())
        return Observation(pose, 0.0, self._position_m + self._pendulum.offset_m + noise_m)

    def send(self, command: TiltCommand) -> None:
        """Fly one period: the tilt's lag exactly, and the translation by Runge-Kutta."""
        self._queued.append(command)
        due = self._queued.popleft()
        gain = self._plant.gain * self._disturbances.gain_factor(self._samples * PERIOD_S)
        self._samples += 1
        drag, velocity = self._plant.drag_per_s, self._velocity_m_s
        wind = drag * self._disturbances.wind_m_s()
        start = self._thrust_m_s2() + wind
        self._follow(due, gain, PERIOD_S / 2)
        middle = self._thrust_m_s2() + wind
        self._follow(due, gain, PERIOD_S / 2)
        k1 = start - drag * velocity
        k2 = middle - drag * (velocity + PERIOD_S / 2 * k1)
        k3 = middle - drag * (velocity + PERIOD_S / 2 * k2)
        k4 = self._thrust_m_s2() + wind - drag * (velocity + PERIOD_S * k3)
        self._position_m += PERIOD_S * velocity + PERIOD_S**2 / 6 * (k1 + k2 + k3)
        self._velocity_m_s += PERIOD_S / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        if self._pendulum and not self._pendulum.held:
            self._pendulum.rate_m_s += self._disturbances.tap_m_s()
            self._pendulum.advance(k1, (k2 + k3) / 2, k4)

    def release_pendulum(self) -> None:
        """Let go. Until now the pendulum was held, slightly off upright."""
        if self._pendulum:
            self._pendulum.held = False

    def land(self) -> None:
        """Be on the ground at once."""
        self._height_m = 0.0

    def _follow(self, command: TiltCommand, gain: float, duration_s: float) -> None:
        share = -math.expm1(-duration_s / self._plant.lag_s)
        scale = gain * self._rad_per_percent
        self._roll_rad += share * (scale * command.roll_percent - self._roll_rad)
        self._pitch_rad += share * (scale * command.pitch_percent - self._pitch_rad)

    def _thrust_m_s2(self) -> Planar:
        return cmath.rect(1, self._heading_rad) * acceleration_of(self._roll_rad, self._pitch_rad)
