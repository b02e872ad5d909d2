"""The guard: a monitor that fades δu out in flight when adaptation makes the vehicle oscillate.

It compares the error e = x_m − a with e + P·δu, an estimate of the error without adaptation. P is
a model of the vehicle. Both errors are high-pass filtered, so a steady offset does not count. The
*power* of a signal is its running mean square.

A *swing* is a large acceleration together with a large error. An unstable law can upset a vehicle
within half a second, which leaves no time to be sure of the cause. So at a swing the guard only
*holds* δu at zero for a moment. After three holds close together it *trips*: δu stays zero for
the rest of the flight. docs/rehearsal.md says what the guard does not catch.
"""

import cmath
import math
from collections import deque
from typing import NamedTuple

from flight.conventions import MAX_VALID_M_S2, PERIOD_S, Planar, to_samples

# These constants were tuned on simulated vehicles from the random family of
# tests/vehicle_family.py. benchmarks/rehearsal.py measures the guard on other draws. No physical
# vehicle has tested them.

# The time constants of the high-pass filter and of the running mean squares.
HIGH_PASS_S, AVERAGING_S = 0.15, 0.06

# The limit on √(RMS of a · RMS of the error): as measured, and as predicted one delay ahead.
MAX_SWING_M_S2, MAX_PREDICTED_SWING_M_S2 = 1.6, 1.7
# A δu that has been large for some time is not diverging, so it raises that limit. At this RMS of
# the high-passed δu, the limit's fourth power doubles.
SUSTAINED_ADJUSTMENT_M_S2 = 0.5
SUSTAINED_AVERAGING_S = 1.5
# A swing counts only if the high-passed δu has at least this RMS.
MIN_ADJUSTMENT_M_S2 = 0.2
# It also needs the error to have at least this share of the power that it would have without δu.
MIN_ERROR_POWER_RATIO = 0.5

# A hold lasts HOLD_S, which includes its fade-out. The fade-in follows.
FADE_OUT_S, HOLD_S, FADE_IN_S = 0.06, 0.5, 1.0
# Each hold adds one to a count, which decays with this time constant.
HOLD_COUNT_DECAY_S = 10.0
# Above this count, δu comes back only in part.
FULL_SHARE_HOLD_COUNT = 0.5
# Above this count, the guard trips.
MAX_HOLD_COUNT = 2.5

# With a model, a lasting vibration trips the guard too. That is an error whose RMS is this many
# times the RMS without δu, and is also above MIN_VIBRATION_M_S2.
VIBRATION_RMS_RATIO = 3.0
MIN_VIBRATION_M_S2 = 1.0
VIBRATION_AVERAGING_S = 4.0


class GuardModel(NamedTuple):
    """A vehicle as a second-order system behind a delay: K·ω²/(s² + 2·ζ·ω·s + ω²).

    The fields are K, ω in rad/s, ζ, and the delay in s.
    """

    gain: float
    rad_s: float
    damping: float
    delay_s: float

    @property
    def coefficients(self) -> tuple[float, float, float]:
        """(b, c₁, c₂) of a[k] = b·u[k−d−1] + c₁·a[k−1] + c₂·a[k−2]."""
        root = cmath.sqrt(self.damping**2 - 1)
        one, other = (
            cmath.exp(PERIOD_S * self.rad_s * (sign * root - self.damping)) for sign in (1, -1)
        )
        first, second = (one + other).real, -(one * other).real
        return self.gain * (1 - first - second), first, second


# Used if no model is given: a lag of about 0.1 s, behind the delay that the law was given.
DEFAULT_MODEL = GuardModel(gain=1.0, rad_s=24.0, damping=1.2, delay_s=0.0)


def _delay_line(samples: int) -> deque[Planar]:
    return deque([0j] * (samples + 1), maxlen=samples + 1)


class _ModelResponse:
    """The model's response. `outputs[n]` is n samples from now, up to the model's delay."""

    def __init__(self, model: GuardModel) -> None:
        self._b, self._c1, self._c2 = model.coefficients
        self.outputs, self._second_last = _delay_line(to_samples(model.delay_s)), 0j

    def step(self, command_m_s2: Planar) -> None:
        last = self.outputs[-1]
        valid_command = command_m_s2 if abs(command_m_s2) < MAX_VALID_M_S2 else 0j
        self.outputs.append(
            self._b * valid_command + self._c1 * last + self._c2 * self._second_last
        )
        self._second_last = last


class _MeanSquare:
    """An exponential moving average of a signal's square, by default after a high-pass filter."""

    def __init__(self, time_s: float = AVERAGING_S, high_pass: bool = True) -> None:
        self._weight = -math.expm1(-PERIOD_S / time_s)
        self._low_pass_weight = -math.expm1(-PERIOD_S / HIGH_PASS_S) if high_pass else 0.0
        self._low_passed, self._mean_square = 0j, 0.0

    def add(self, value: Planar) -> float:
        self._low_passed += self._low_pass_weight * (value - self._low_passed)
        self._mean_square += self._weight * (abs(value - self._low_passed) ** 2 - self._mean_square)
        return self._mean_square


class Guard:
    """Call `monitor` before each sample's δu is applied, and `record_sent` with what was then sent.

    Args:
        delay_samples: The delay that the law was given.
        model: P. Given one, the guard predicts a delay ahead, from the commands that have not acted
            yet. It then also trips on a lasting vibration.

    Attributes:
        share: The share of δu to apply, from 0 to 1.
        has_tripped: Whether it has switched adaptation off for the rest of the flight.
    """

    def __init__(self, delay_samples: int, model: GuardModel | None = None) -> None:
        self.share, self.has_tripped = 1.0, False
        self._has_model = model is not None
        model = model or DEFAULT_MODEL._replace(delay_s=delay_samples * PERIOD_S)
        self._sent_response = _ModelResponse(model)
        self._adjustment_response = _ModelResponse(model)
        self._horizon = min(delay_samples, to_samples(model.delay_s)) if self._has_model else 0
        self._references, self._adjustment = _delay_line(delay_samples), 0j
        self._acceleration_power = _MeanSquare(high_pass=False)
        self._adjustment_power = _MeanSquare()
        self._sustained_power = _MeanSquare(SUSTAINED_AVERAGING_S)
        self._error_power, self._unadapted_power = _MeanSquare(), _MeanSquare()
        self._vibration = _MeanSquare(VIBRATION_AVERAGING_S)
        self._unadapted_vibration = _MeanSquare(VIBRATION_AVERAGING_S)
        self._held_samples, self._hold_count = 0, 0.0

    @property
    def columns(self) -> dict[str, float]:
        """The guard's columns of the log, for this sample."""
        return {"guard_share": self.share, "guard_tripped": self.has_tripped}

    def monitor(self, measured_m_s2: Planar, model_m_s2: Planar) -> None:
        """Test this sample, and update `share`. A lost measurement is not tested."""
        self._references.append(model_m_s2)
        is_valid = abs(self._references[self._horizon] - measured_m_s2) < MAX_VALID_M_S2
        if is_valid and not self.has_tripped:
            self._detect(measured_m_s2)
        self._hold_count *= 1 - PERIOD_S / HOLD_COUNT_DECAY_S
        if self.has_tripped or self._held_samples:
            self._held_samples = max(0, self._held_samples - 1)
            self.share = max(0.0, self.share - PERIOD_S / FADE_OUT_S)
        else:
            max_share = 1 / (1 + max(0.0, self._hold_count - FULL_SHARE_HOLD_COUNT))
            self.share = min(max_share, self.share + PERIOD_S / FADE_IN_S)

    def record_sent(self, command_m_s2: Planar, sent_m_s2: Planar) -> None:
        """Finish the sample, given the outer loop's command and what the vehicle was sent."""
        adjustment = sent_m_s2 - command_m_s2
        self._adjustment = adjustment if abs(adjustment) < MAX_VALID_M_S2 else 0j
        self._adjustment_response.step(self._adjustment)
        if self._has_model:
            self._sent_response.step(sent_m_s2)

    def _detect(self, measured_m_s2: Planar) -> None:
        """Start a hold at a swing that adaptation caused, and trip if that is due."""
        horizon, outputs = self._horizon, self._sent_response.outputs
        acceleration = measured_m_s2 + outputs[horizon] - outputs[0]
        error = self._references[horizon] - acceleration
        unadapted_error = error + self._adjustment_response.outputs[horizon]
        error_power = self._error_power.add(error)
        unadapted_power = self._unadapted_power.add(unadapted_error)
        adjustment_power = self._adjustment_power.add(self._adjustment)
        sustained_power = self._sustained_power.add(self._adjustment)
        limit_m_s2 = MAX_PREDICTED_SWING_M_S2 if horizon else MAX_SWING_M_S2
        allowed = limit_m_s2**4 * (1 + sustained_power / SUSTAINED_ADJUSTMENT_M_S2**2)
        is_swing = error_power * self._acceleration_power.add(acceleration) > allowed
        is_from_adaptation = (
            adjustment_power > MIN_ADJUSTMENT_M_S2**2
            and error_power > MIN_ERROR_POWER_RATIO * unadapted_power
        )
        if is_swing and is_from_adaptation and not self._held_samples:
            self._held_samples = to_samples(HOLD_S)
            self._hold_count += 1
            self.has_tripped = self._hold_count > MAX_HOLD_COUNT
        if self._has_model:
            max_power = VIBRATION_RMS_RATIO**2 * self._unadapted_vibration.add(unadapted_error)
            self.has_tripped |= self._vibration.add(error) > max(max_power, MIN_VIBRATION_M_S2**2)
