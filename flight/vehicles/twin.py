"""A twin: a simulated vehicle that responds as a logged one did."""

import cmath
from collections.abc import Mapping
from dataclasses import dataclass

from flight.attitude import acceleration_of, tilt_for
from flight.control.stepped_filter import SteppedFilter
from flight.conventions import AXES, PERIOD_S, Planar, to_samples
from flight.vehicles.body import Body


@dataclass(frozen=True)
class TwinAxis:
    """The thrust's acceleration is B(q)/F(q)·cmd[k−d−1], and drag takes drag·(v − wind) off it."""

    delay_samples: int
    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    drag_per_s: float


@dataclass(frozen=True)
class Twin:
    """Two linear axes. They hold the vehicle's gain themselves."""

    axes: Mapping[str, TwinAxis]
    gain: float = 1.0

    @property
    def delay_s(self) -> float:
        """The delay that the axes share. The simulator applies it, and the body any rest."""
        return PERIOD_S * min(axis.delay_samples for axis in self.axes.values())

    def effective_percent(self, stick_percent: float) -> float:
        """Return the command as it is."""
        return stick_percent

    def body(self, height_m: float, heading_rad: float, position_m: Planar) -> Body:
        """Return the vehicle in a hover."""
        return _TwinBody(self, height_m, heading_rad, position_m)


def _thrust(axis: TwinAxis, applied_delay_samples: int) -> SteppedFilter:
    """Return the filter from a command to the acceleration one period later."""
    rest = axis.delay_samples - applied_delay_samples
    return SteppedFilter(axis.numerator, axis.denominator, rest)


class _TwinBody(Body):
    def __init__(self, twin: Twin, height_m: float, heading_rad: float, position_m: Planar) -> None:
        super().__init__(height_m, heading_rad, position_m)
        self._x, self._y = (_thrust(twin.axes[axis], to_samples(twin.delay_s)) for axis in AXES)
        self._drag_x_per_s, self._drag_y_per_s = (twin.axes[axis].drag_per_s for axis in AXES)
        self._thrust_m_s2 = 0j

    def advance(self, roll_rad: float, pitch_rad: float, wind_m_s: Planar, dt: float) -> None:
        """Fly one period, which `dt` must be. The thrust is linear between samples."""
        command, heading = acceleration_of(roll_rad, pitch_rad), cmath.rect(1, self.heading_rad)
        start = self._thrust_m_s2
        end = self._thrust_m_s2 = complex(self._x.step(command.real), self._y.step(command.imag))
        self.roll_rad, self.pitch_rad = tilt_for(end)
        # The integrator takes one drag, that of x. What y has on top is held over the period.
        drag_per_s = self._drag_x_per_s
        sideways_m_s = ((self.velocity_m_s - wind_m_s) / heading).imag
        extra = -1j * (self._drag_y_per_s - drag_per_s) * sideways_m_s
        thrusts = (start, (start + end) / 2, end)
        pushes = [heading * (thrust + extra) + drag_per_s * wind_m_s for thrust in thrusts]
        self.translate(pushes, drag_per_s, dt)
