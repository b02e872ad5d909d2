"""A point mass on a massless rod, on a base that moves horizontally, as in the paper."""

import cmath
import math

import numpy as np

from flight.control.compiled import compiled
from flight.conventions import GRAVITY_M_S2, PERIOD_S, Planar

# Beyond this the rod has left the vehicle.
DROPPED_RAD = math.radians(75)
RELEASE_TILT_RAD = math.radians(1)


@compiled
def _swing(offset: Planar, rate: Planar, base: Planar, length: float) -> Planar:
    """Return r̈ = −a + r·(a·r + g·ζ − |ṙ|² − ζ̇²)/ℓ², where ζ = √(ℓ² − |r|²) is the height."""
    height = math.sqrt(max(length**2 - abs(offset) ** 2, 1e-6))
    climb = (offset.conjugate() * rate).real / height
    push = (offset.conjugate() * base).real + GRAVITY_M_S2 * height - abs(rate) ** 2 - climb**2
    return -base + offset * push / length**2


@compiled
def _advance(
    offset: Planar,
    rate: Planar,
    start: Planar,
    middle: Planar,
    end: Planar,
    length: float,
    dt: float,
) -> tuple[Planar, Planar]:
    k1 = _swing(offset, rate, start, length)
    k2 = _swing(offset + dt / 2 * rate, rate + dt / 2 * k1, middle, length)
    k3 = _swing(offset + dt / 2 * rate + dt**2 / 4 * k1, rate + dt / 2 * k2, middle, length)
    k4 = _swing(offset + dt * rate + dt**2 / 2 * k2, rate + dt * k3, end, length)
    return offset + dt * rate + dt**2 / 6 * (k1 + k2 + k3), rate + dt / 6 * (
        k1 + 2 * k2 + 2 * k3 + k4
    )


class Pendulum:
    """The centre of mass, relative to the base. It is too light to push the vehicle around."""

    def __init__(self, length_m: float, offset_m: Planar) -> None:
        self.length_m = length_m
        self.offset_m = offset_m
        self.rate_m_s = 0j
        self.held = True
        # Compile now, and not at the moment of release.
        _advance(0j, 0j, 0j, 0j, 0j, length_m, PERIOD_S)

    @property
    def dropped(self) -> bool:
        """Whether it has fallen off."""
        return not abs(self.offset_m) < self.length_m * math.sin(DROPPED_RAD)

    def advance(
        self, start_m_s2: Planar, middle_m_s2: Planar, end_m_s2: Planar, dt: float = PERIOD_S
    ) -> None:
        """Swing for `dt` s by Runge-Kutta, given the base's acceleration at three instants."""
        if not self.held and not self.dropped:
            self.offset_m, self.rate_m_s = _advance(
                self.offset_m, self.rate_m_s, start_m_s2, middle_m_s2, end_m_s2, self.length_m, dt
            )


def held_upright(length_m: float, rng: np.random.Generator) -> Pendulum:
    """Return a pendulum that is held slightly off upright, towards a random side."""
    return Pendulum(
        length_m, length_m * cmath.rect(math.sin(RELEASE_TILT_RAD), rng.uniform(0, math.tau))
    )
