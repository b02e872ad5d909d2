"""A simulated Bebop, seen through noisy motion capture."""

import cmath
import math
from collections import deque
from dataclasses import dataclass

from flight.attitude import LEVEL, TiltCommand, TiltLimit, acceleration_of
from flight.conventions import PERIOD_S, Planar, to_samples
from flight.seeds import Stream, random_stream
from flight.vehicles.vehicle import Observation, Pose

HOVER_HEIGHT_M = 1.0
POSITION_NOISE_M = 0.0005
ATTITUDE_NOISE_RAD = math.radians(0.25)


@dataclass(frozen=True)
class Plant:
    """Tilt follows gain × command after a delay and a lag; a = g·tan(tilt) − drag·v."""

    gain: float
    lag_s: float = 0.11
    delay_s: float = 0.08
    drag_per_s: float = 0.3


PLANTS = {"bebop2": Plant(gain=0.94), "bebop-paper": Plant(gain=0.68)}


class Simulator:
    """A `Vehicle` whose time advances by one period with each command."""

    def __init__(self, plant: Plant, limit: TiltLimit, seed: int, heading_rad: float = 0.0) -> None:
        self._plant = plant
        self._rad_per_percent = limit.rad_per_percent
        self._heading_rad = heading_rad
        self._noise = random_stream(seed, Stream.MOTION_CAPTURE)
        self._queued = deque([LEVEL] * to_samples(plant.delay_s))
        self._height_m = 0.0
        self._roll_rad = self._pitch_rad = 0.0
        self._position_m = self._velocity_m_s = 0j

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
        return Observation(pose, age_s=0.0)

    def send(self, command: TiltCommand) -> None:
        """Fly one period: the tilt's lag exactly, and the translation by Runge-Kutta."""
        self._queued.append(command)
        due = self._queued.popleft()
        start = self._thrust_m_s2()
        self._follow(due, PERIOD_S / 2)
        middle = self._thrust_m_s2()
        self._follow(due, PERIOD_S / 2)
        drag, velocity = self._plant.drag_per_s, self._velocity_m_s
        k1 = start - drag * velocity
        k2 = middle - drag * (velocity + PERIOD_S / 2 * k1)
        k3 = middle - drag * (velocity + PERIOD_S / 2 * k2)
        k4 = self._thrust_m_s2() - drag * (velocity + PERIOD_S * k3)
        self._position_m += PERIOD_S * velocity + PERIOD_S**2 / 6 * (k1 + k2 + k3)
        self._velocity_m_s += PERIOD_S / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    def land(self) -> None:
        """Be on the ground at once."""
        self._height_m = 0.0

    def _follow(self, command: TiltCommand, duration_s: float) -> None:
        share = -math.expm1(-duration_s / self._plant.lag_s)
        scale = self._plant.gain * self._rad_per_percent
        self._roll_rad += share * (scale * command.roll_percent - self._roll_rad)
        self._pitch_rad += share * (scale * command.pitch_percent - self._pitch_rad)

    def _thrust_m_s2(self) -> Planar:
        return cmath.rect(1, self._heading_rad) * acceleration_of(self._roll_rad, self._pitch_rad)
