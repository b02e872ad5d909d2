"""A simulated vehicle's true state with its pendulum, and what motion capture sees of them."""

import cmath
import math
from abc import ABC, abstractmethod

import numpy as np

from flight.control.compiled import compiled
from flight.conventions import GRAVITY_M_S2, PERIOD_S, Planar
from flight.vehicles.vehicle import Observation, Pose

# These constants are assumed values. Beyond this angle, the rod has fallen off the vehicle.
DROPPED_RAD = math.radians(75)
RELEASE_TILT_RAD = math.radians(1)
# The standard deviations of simulated motion capture.
POSITION_NOISE_M = 0.0005
ATTITUDE_NOISE_RAD = math.radians(0.25)


@compiled
def _pendulum_acceleration(offset: Planar, rate: Planar, base: Planar, length: float) -> Planar:
    """Return r̈ = −a + r·(a·r + g·ζ − |ṙ|² − ζ̇²)/ℓ², where ζ = √(ℓ² − |r|²) is the height."""
    height = math.sqrt(max(length**2 - abs(offset) ** 2, 1e-6))
    climb = (offset.conjugate() * rate).real / height
    rod_term = (offset.conjugate() * base).real + GRAVITY_M_S2 * height - abs(rate) ** 2 - climb**2
    return -base + offset * rod_term / length**2


@compiled
def _runge_kutta_step(
    offset: Planar,
    rate: Planar,
    start: Planar,
    middle: Planar,
    end: Planar,
    length: float,
    dt: float,
) -> tuple[Planar, Planar]:
    """Return the offset and its rate after `dt`, given the base's acceleration at three times."""
    k1 = _pendulum_acceleration(offset, rate, start, length)
    k2 = _pendulum_acceleration(offset + dt / 2 * rate, rate + dt / 2 * k1, middle, length)
    k3 = _pendulum_acceleration(
        offset + dt / 2 * rate + dt**2 / 4 * k1, rate + dt / 2 * k2, middle, length
    )
    k4 = _pendulum_acceleration(offset + dt * rate + dt**2 / 2 * k2, rate + dt * k3, end, length)
    return offset + dt * rate + dt**2 / 6 * (k1 + k2 + k3), rate + dt / 6 * (
        k1 + 2 * k2 + 2 * k3 + k4
    )


class Pendulum:
    """A point mass on a massless rod, on a base that moves horizontally [Zhou2022, eq. 15].

    Its state is the mass's horizontal offset r from the base, and the rate of r. The model is
    nonlinear. The pendulum is too light to move the vehicle.
    """

    def __init__(self, length_m: float, offset_m: Planar) -> None:
        self.length_m = length_m
        self.offset_m = offset_m
        self.rate_m_s = 0j
        self.held = True
        # Compile now, and not at the moment of release.
        _runge_kutta_step(0j, 0j, 0j, 0j, 0j, length_m, PERIOD_S)

    @property
    def dropped(self) -> bool:
        """Whether it has fallen off."""
        return not abs(self.offset_m) < self.length_m * math.sin(DROPPED_RAD)

    def advance(
        self, start_m_s2: Planar, middle_m_s2: Planar, end_m_s2: Planar, dt: float = PERIOD_S
    ) -> None:
        """Integrate over `dt` s by Runge-Kutta, given the base's acceleration at three instants."""
        if not self.held and not self.dropped:
            self.offset_m, self.rate_m_s = _runge_kutta_step(
                self.offset_m, self.rate_m_s, start_m_s2, middle_m_s2, end_m_s2, self.length_m, dt
            )


def held_upright(length_m: float, rng: np.random.Generator) -> Pendulum:
    """Return a pendulum that is held slightly off upright, towards a random side."""
    return Pendulum(
        length_m, length_m * cmath.rect(math.sin(RELEASE_TILT_RAD), rng.uniform(0, math.tau))
    )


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
        """Integrate v̇ = f − drag·v by Runge-Kutta, given f at the step's start, middle and end."""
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
        """Return the observation that the loop gets."""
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
