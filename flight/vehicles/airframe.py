"""The horizontal physics of a Bebop, for the simulator and the emulator."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from flight.attitude import acceleration_of
from flight.conventions import Planar
from flight.vehicles.pendulum import Pendulum
from flight.vehicles.vehicle import Pose

POSITION_NOISE_M = 0.0005
ATTITUDE_NOISE_RAD = math.radians(0.25)


@dataclass(frozen=True)
class Plant:
    """Tilt follows gain × command after a delay and a lag; a = g·tan(tilt) − drag·(v − wind)."""

    gain: float
    lag_s: float = 0.11
    delay_s: float = 0.08
    drag_per_s: float = 0.3


PLANTS = {"bebop2": Plant(gain=0.94), "bebop-paper": Plant(gain=0.68)}


@dataclass
class Airframe:
    """The true state. The caller applies gain and delay, and moves height and heading."""

    plant: Plant
    height_m: float
    heading_rad: float
    position_m: Planar = 0j
    velocity_m_s: Planar = 0j
    roll_rad: float = 0.0
    pitch_rad: float = 0.0
    pendulum: Pendulum | None = None

    def advance(self, roll_rad: float, pitch_rad: float, wind_m_s: Planar, dt: float) -> None:
        """Fly for `dt` seconds towards a tilt: the lag exactly, the translation by Runge-Kutta."""
        drag, velocity = self.plant.drag_per_s, self.velocity_m_s
        share, heading = -math.expm1(-dt / 2 / self.plant.lag_s), cmath.rect(1, self.heading_rad)
        pushes = []
        for step in (0.0, share, share):
            self.roll_rad += step * (roll_rad - self.roll_rad)
            self.pitch_rad += step * (pitch_rad - self.pitch_rad)
            pushes.append(
                heading * acceleration_of(self.roll_rad, self.pitch_rad) + drag * wind_m_s
            )
        start, middle, end = pushes
        k1 = start - drag * velocity
        k2 = middle - drag * (velocity + dt / 2 * k1)
        k3 = middle - drag * (velocity + dt / 2 * k2)
        k4 = end - drag * (velocity + dt * k3)
        self.position_m += dt * velocity + dt**2 / 6 * (k1 + k2 + k3)
        self.velocity_m_s += dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        if self.pendulum:
            self.pendulum.advance(k1, (k2 + k3) / 2, k4, dt)

    def seen_pose(self, noise: np.random.Generator) -> Pose:
        """Return the pose as motion capture sees it, with white noise."""
        x, y, z, roll, pitch, yaw = noise.standard_normal(6).tolist()
        return Pose(
            self.position_m + POSITION_NOISE_M * complex(x, y),
            self.height_m + POSITION_NOISE_M * z,
            self.roll_rad + ATTITUDE_NOISE_RAD * roll,
            self.pitch_rad + ATTITUDE_NOISE_RAD * pitch,
            self.heading_rad + ATTITUDE_NOISE_RAD * yaw,
        )

    def seen_pendulum_m(self, noise: np.random.Generator) -> Planar | None:
        """Return the pendulum's centre of mass as motion capture sees it, if it is on board."""
        if self.pendulum is None or self.pendulum.dropped:
            return None
        noise_m = POSITION_NOISE_M * complex(*noise.standard_normal(2).tolist())
        return self.position_m + self.pendulum.offset_m + noise_m
