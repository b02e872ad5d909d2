"""A simulated vehicle's true state, and what motion capture sees of it."""

import math
from abc import ABC, abstractmethod

import numpy as np

from flight.conventions import Planar
from flight.vehicles.pendulum import Pendulum
from flight.vehicles.vehicle import Observation, Pose

POSITION_NOISE_M = 0.0005
ATTITUDE_NOISE_RAD = math.radians(0.25)


class Body(ABC):
    """A vehicle that starts level and at rest. Each kind of plant moves it in its own way."""

    def __init__(self, height_m: float, heading_rad: float, position_m: Planar = 0j) -> None:
        self.height_m = height_m
        self.heading_rad = heading_rad
        self.position_m = position_m
        self.velocity_m_s: Planar = 0j
        self.roll_rad = 0.0
        self.pitch_rad = 0.0
        self.pendulum: Pendulum | None = None

    @abstractmethod
    def advance(self, roll_rad: float, pitch_rad: float, wind_m_s: Planar, dt: float) -> None:
        """Fly for `dt` seconds towards a tilt."""

    def translate(self, pushes_m_s2: list[Planar], drag_per_s: float, dt: float) -> None:
        """Integrate v̇ = push − drag·v by Runge-Kutta, given the push at start, middle and end."""
        drag, velocity = drag_per_s, self.velocity_m_s
        start, middle, end = pushes_m_s2
        k1 = start - drag * velocity
        k2 = middle - drag * (velocity + dt / 2 * k1)
        k3 = middle - drag * (velocity + dt / 2 * k2)
        k4 = end - drag * (velocity + dt * k3)
        self.position_m += dt * velocity + dt**2 / 6 * (k1 + k2 + k3)
        self.velocity_m_s += dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        if self.pendulum:
            self.pendulum.advance(k1, (k2 + k3) / 2, k4, dt)

    def observed(self, noise: np.random.Generator) -> Observation:
        """Return what the controller gets to know."""
        return Observation(self.seen_pose(noise), 0.0)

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
