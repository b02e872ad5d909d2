"""A twin: a plant that responds as the vehicle of a log did. `analysis.twin` fits one.

The command passes a static curve and a rate limit, and then a linear filter for both axes. That
gives the thrust's acceleration. Drag acts on the airspeed. What the model did not explain of the
log can be played back as a disturbance.
"""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle, repeat
from typing import NamedTuple

import numpy as np

from flight.attitude import acceleration_of, tilt_for
from flight.control.compiled import compiled
from flight.conventions import AXES, PERIOD_S, Complexes, Floats, Planar, to_samples
from flight.vehicles.body import Body
from flight.vehicles.vehicle import Observation, Pose


@compiled
def _filter_step(numerator: Floats, denominator: Floats, state: Floats, value: float) -> float:
    """Advance a filter in transposed direct form II, and return its output."""
    output = numerator[0] * value + state[0]
    for k in range(len(state) - 1):
        state[k] = state[k + 1] + numerator[k + 1] * value - denominator[k + 1] * output
    return float(output)


class SteppedFilter:
    """`scipy.signal.lfilter` for one sample at a time. The denominator must start with 1."""

    def __init__(
        self,
        numerator: Sequence[float] | Floats,
        denominator: Sequence[float] | Floats,
        delay_samples: int = 0,
    ) -> None:
        size = max(delay_samples + len(numerator), len(denominator)) + 1
        self._numerator, self._denominator, self._state = np.zeros((3, size))
        self._numerator[delay_samples : delay_samples + len(numerator)] = numerator
        self._denominator[: len(denominator)] = denominator

    def step(self, value: float) -> float:
        """Return the output for one more input."""
        return _filter_step(self._numerator, self._denominator, self._state, value)


class Transfer(NamedTuple):
    """One axis's response: B(q)/F(q)·u[k−d−1] + C(q)/F(q)·v[k−d−1].

    u is the axis's own command, and v is the other axis's. B, F and C are `numerator`,
    `denominator` and `cross_numerator`, as coefficients of rising powers of the delay q⁻¹.
    """

    delay_samples: int = 0
    numerator: tuple[float, ...] = ()
    denominator: tuple[float, ...] = (1.0,)
    cross_numerator: tuple[float, ...] = ()


NO_RESPONSE = Transfer()


class PlanarFilter:
    """Steps the transfers of x and y. Each output is that of the sample after the command."""

    def __init__(self, x: Transfer, y: Transfer, applied_delay_samples: int = 0) -> None:
        self._xx, self._xy, self._yy, self._yx = (
            SteppedFilter(numerator, one.denominator, one.delay_samples - applied_delay_samples)
            if numerator
            else None
            for one in (x, y)
            for numerator in (one.numerator, one.cross_numerator)
        )

    def step(self, command: Planar) -> Planar:
        """Return the response to one more command."""
        x = self._xx.step(command.real) if self._xx else 0.0
        y = self._yy.step(command.imag) if self._yy else 0.0
        if self._xy:
            x += self._xy.step(command.imag)
        if self._yx:
            y += self._yx.step(command.real)
        return complex(x, y)


@dataclass(frozen=True)
class Nonlinearity:
    """A static curve at the input, such as a dead zone or saturation, and then a rate limit."""

    commands_m_s2: tuple[float, ...] = ()
    outputs_m_s2: tuple[float, ...] = ()
    """The curve's value at each of those commands. Without any, the curve is the identity."""
    rate_limit_m_s3: float = math.inf

    def apply(self, command_m_s2: float, before_m_s2: float) -> float:
        """Return the output for a command, given the output of one period ago."""
        if self.commands_m_s2:
            command_m_s2 = float(np.interp(command_m_s2, self.commands_m_s2, self.outputs_m_s2))
        step = self.rate_limit_m_s3 * PERIOD_S
        return min(before_m_s2 + step, max(before_m_s2 - step, command_m_s2))


@dataclass(frozen=True)
class TwinAxis:
    """One axis of a twin.

    The three polynomials and the delay are the `Transfer` from the commands to the thrust's
    acceleration. Drag subtracts drag·(v − wind) from that.

    A measured acceleration need not be the true one: an estimator sees a swinging load late. The
    *slips* model that mismatch, as responses to the commands. The velocity slip is the velocity's
    rate less the measured acceleration, in m/s². The position slip is the position's rate less the
    velocity, in m/s.
    """

    delay_samples: int
    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    drag_per_s: float
    cross_numerator: tuple[float, ...] = ()
    nonlinearity: Nonlinearity = Nonlinearity()
    velocity_slip: Transfer = NO_RESPONSE
    position_slip: Transfer = NO_RESPONSE

    @property
    def thrust(self) -> Transfer:
        """From the commands to the thrust's acceleration."""
        return Transfer(self.delay_samples, self.numerator, self.denominator, self.cross_numerator)

    def delayed(self, samples: int) -> "TwinAxis":
        """Return the axis behind a further delay."""
        velocity_slip, position_slip = (
            slip._replace(delay_samples=slip.delay_samples + samples)
            for slip in (self.velocity_slip, self.position_slip)
        )
        return replace(
            self,
            delay_samples=self.delay_samples + samples,
            velocity_slip=velocity_slip,
            position_slip=position_slip,
        )


class TwinResiduals(NamedTuple):
    """The model's residuals on a log, by sample and in the heading frame. They play in a loop."""

    disturbance_m_s2: Complexes
    """Wind, gusts and the noise of the measured acceleration."""
    velocity_slip_m_s2: Complexes
    position_slip_m_s: Complexes
    extra_delay_s: Floats


@dataclass(frozen=True)
class Twin:
    """A `SimulatedPlant` of two coupled axes. Their transfers include the vehicle's gain.

    With residuals, it reports its state as the logged vehicle's estimator did, including the noise.
    Without them, it flies in calm air under the simulator's motion capture.
    """

    axes: Mapping[str, TwinAxis]
    gain: float = 1.0
    residuals: TwinResiduals | None = None

    @property
    def delay_s(self) -> float:
        """The delay that the axes share. The simulator applies it, and the body the rest."""
        return PERIOD_S * min(axis.delay_samples for axis in self.axes.values())

    def effective_percent(self, stick_percent: float) -> float:
        """Return the command as it is."""
        return stick_percent

    def body(self, height_m: float, heading_rad: float, position_m: Planar) -> Body:
        """Return the vehicle in a hover."""
        return _TwinBody(self, height_m, heading_rad, position_m)


class _TwinBody(Body):
    def __init__(self, twin: Twin, height_m: float, heading_rad: float, position_m: Planar) -> None:
        super().__init__(height_m, heading_rad, position_m)
        self._x, self._y = x, y = [twin.axes[axis] for axis in AXES]
        applied = to_samples(twin.delay_s)
        self._thrust = PlanarFilter(x.thrust, y.thrust, applied)
        self._velocity_slip = PlanarFilter(x.velocity_slip, y.velocity_slip, applied)
        self._position_slip = PlanarFilter(x.position_slip, y.position_slip, applied)
        self._reports_estimates = twin.residuals is not None
        self._scaled_residuals = (
            cycle(zip(*(series.tolist() for series in twin.residuals), strict=True))
            if twin.residuals
            else repeat((0j, 0j, 0j, 0.0))
        )
        self._effective_m_s2 = self._last_forcing_m_s2 = self._measured_m_s2 = 0j

    def advance(self, roll_rad: float, pitch_rad: float, wind_m_s: Planar, dt: float) -> None:
        """Fly one period, which `dt` must be. The thrust is linear between samples."""
        disturbance_m_s2, velocity_slip, position_slip, extra_delay_s = next(self._scaled_residuals)
        sent, before = acceleration_of(roll_rad, pitch_rad), self._effective_m_s2
        self._effective_m_s2 = complex(
            self._x.nonlinearity.apply(sent.real, before.real),
            self._y.nonlinearity.apply(sent.imag, before.imag),
        )
        # The varying delay is applied to first order, so that its mean stays that of the model.
        command = self._effective_m_s2 - extra_delay_s / dt * (self._effective_m_s2 - before)
        thrust_m_s2, heading = self._thrust.step(command), cmath.rect(1, self.heading_rad)
        self.roll_rad, self.pitch_rad = tilt_for(thrust_m_s2)
        start, end = self._last_forcing_m_s2, thrust_m_s2 + disturbance_m_s2
        self._last_forcing_m_s2 = end
        # The integrator takes one drag, that of x. The extra drag of y is held over the period.
        drag_per_s = self._x.drag_per_s
        sideways_m_s = ((self.velocity_m_s - wind_m_s) / heading).imag
        sideways_drag = -1j * (self._y.drag_per_s - drag_per_s) * sideways_m_s
        held = sideways_drag + velocity_slip + self._velocity_slip.step(command)
        forcing = [
            heading * (value + held) + drag_per_s * wind_m_s
            for value in (start, (start + end) / 2, end)
        ]
        self.translate(forcing, drag_per_s, dt)
        self.position_m += dt * heading * (position_slip + self._position_slip.step(command))
        airspeed_m_s = (self.velocity_m_s - wind_m_s) / heading
        self._measured_m_s2 = end + sideways_drag - drag_per_s * airspeed_m_s

    def observed(self, noise: np.random.Generator) -> Observation:
        """Return the observation that the loop gets."""
        if not self._reports_estimates:
            return super().observed(noise)
        pose = Pose(self.position_m, self.height_m, self.roll_rad, self.pitch_rad, self.heading_rad)
        return Observation(
            pose, 0.0, velocity_m_s=self.velocity_m_s, acceleration_m_s2=self._measured_m_s2
        )
