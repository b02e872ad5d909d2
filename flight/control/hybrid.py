"""The hybrid law of one axis. It is our own, and not the paper's; docs/method.md explains it."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from flight.control.compiled import compiled
from flight.control.feedforward import Features, Terms, emphasised_command
from flight.control.filtered_gradient import FilteredGradient
from flight.control.gain_filter import GAIN, TERMS, GainFilter, correct, spread, weighted_sum
from flight.control.hybrid_network import HybridNetwork, silenced
from flight.control.reference import FirstOrderReference
from flight.conventions import Floats
from flight.settings import ControllerSettings

# The constants below hold at this λ. A sample counts for more in proportion to λ.
NOMINAL_LEARNING_RATE = 0.8
# The error's running variance stands for the noise, but is never taken as less than this.
MIN_NOISE_M_S2 = 0.06
OUTLIER_SIGMAS = 4.0
# The error and θ's gradient go through a low-pass filter with this pole, at about 5 Hz. Above that
# the rough model has the wrong phase, and learning would feed a vibration of the frame.
SMOOTHING_POLE = 0.5
# A jump of δu from one sample to the next costs this share of an error of the same size squared.
ROUGHNESS_COST = 0.03
# δu that jumps by this much at most samples is chattering, as it does when the outer loop rings.
# The cost rises by this factor of the fourth power of their share, which spares a step command.
CHATTER_M_S2, CHATTER_COST = 0.5, 10.0
# A slow command that is weaker than the first is feedback on noise, and says nothing about gain,
# drag or the LipNet. From the second on it counts in full.
QUIET_M_S2, LIVELY_M_S2 = 0.1, 0.2
# An error that keeps the sign of the command means a new gain. This share of its square goes into
# the gain's variance each second.
GAIN_CHANGE_RATE_PER_S = 0.3
# The LipNet's normalised step, what its normaliser is at least, and its leak for each sample.
NETWORK_STEP, NETWORK_NORM_FLOOR, NETWORK_LEAK = 0.3, 0.4, 2e-4
# The share of each running mean that one sample renews.
NOISE_RENEWAL, ACTIVITY_RENEWAL, GAIN_ERROR_RENEWAL, PEAK_RENEWAL = 0.07, 0.02, 0.04, 0.002
# No vehicle does this. Learning from it could overflow.
ABSURD_M_S2 = 1e6
# Where each running mean lies in the array that the kernels keep them in.
RUNNING_MEANS = 6
SMOOTH_ERROR, ERROR_POWER, SLOW_POWER, GAIN_ERROR, CHATTER_SHARE, PEAK_NORM = range(RUNNING_MEANS)


def cold_weights(drawn: Sequence[Floats]) -> list[Floats]:
    """Return the LipNet's layers and then θ as a row, such that δu starts at zero."""
    return [*silenced(drawn), np.zeros((1, TERMS))]


@compiled
def _present_error(
    error: float, gains: Floats, gradient: Floats, weights: Floats, direction: Floats
) -> float:
    """Return the error that the present weights would have left, with no tilt limit.

    The measured error is due to older weights, and to the command as it was cut. Learning
    from that would overshoot, and wind up. So swap, through the rough model, what was sent for
    what would be asked now. T ignores the scale of W, so each gradient is at right angles to
    the W of its time, and zᵀW is what T has changed by since.
    """
    linear_change = weighted_sum(gains, gradient) - float(gradient[TERMS])
    return error - linear_change - weighted_sum(weights, direction)


@compiled
def _roughness_cost(means: Floats, jump: float) -> float:
    """Return what a jump of θᵀφ costs. Unlike the error, it needs no model of the vehicle."""
    chatters = 1.0 if abs(jump) > CHATTER_M_S2 else 0.0
    means[CHATTER_SHARE] += ACTIVITY_RENEWAL * (chatters - means[CHATTER_SHARE])
    squared_share = float(means[CHATTER_SHARE] * means[CHATTER_SHARE])
    return ROUGHNESS_COST + CHATTER_COST * squared_share * squared_share


@compiled
def _network_step(
    means: Floats, direction: Floats, error: float, noise: float, share: float
) -> float:
    """Return the normalised gradient step on the error that θ has left, or NaN for none.

    T scales with its input. The normaliser remembers the largest gradient for some 10 s, so
    that a slope learned from small commands cannot spoil the next large one.
    """
    norm = weighted_sum(direction, direction)
    means[PEAK_NORM] = max(norm, means[PEAK_NORM] + PEAK_RENEWAL * (norm - means[PEAK_NORM]))
    floor = NETWORK_NORM_FLOOR * noise / (MIN_NOISE_M_S2 * MIN_NOISE_M_S2)
    step = share * NETWORK_STEP * error / (floor + float(means[PEAK_NORM]))
    return step if share and math.isfinite(step * norm) else math.nan


@compiled
def _learn(
    means: Floats,
    gains: Floats,
    covariance: Floats,
    along: Floats,
    row: Floats,
    row_before: Floats,
    change: Floats,
    gradient: Floats,
    smooth_gradient: Floats,
    weights: Floats,
    direction: Floats,
    measured_error: float,
    pace: float,
) -> tuple[float, float]:
    """Correct θ, and return the LipNet's step along `direction` and its leak.

    `gradient` and `direction` are the filtered gradients of θ and of the LipNet's `weights`.
    `along` and `change` are scratch space.
    """
    present_error = _present_error(measured_error, gains, gradient, weights, direction)
    means[SMOOTH_ERROR] += (1 - SMOOTHING_POLE) * (present_error - means[SMOOTH_ERROR])
    for k in range(len(row)):
        smooth_gradient[k] += (1 - SMOOTHING_POLE) * (gradient[k] - smooth_gradient[k])
        change[k] = row[k] - row_before[k]
    error, slow = means[SMOOTH_ERROR], smooth_gradient[GAIN]

    means[SLOW_POWER] += ACTIVITY_RENEWAL * (slow * slow - means[SLOW_POWER])
    activity = (math.sqrt(means[SLOW_POWER]) - QUIET_M_S2) / (LIVELY_M_S2 - QUIET_M_S2)
    slow_share = min(1.0, max(0.0, activity))

    variance = max(means[ERROR_POWER], MIN_NOISE_M_S2 * MIN_NOISE_M_S2)
    means[ERROR_POWER] += NOISE_RENEWAL * (error * error - means[ERROR_POWER])
    largest = OUTLIER_SIGMAS * math.sqrt(variance)
    error, noise = min(largest, max(-largest, error)), variance / pace

    means[GAIN_ERROR] += GAIN_ERROR_RENEWAL * (error * slow - means[GAIN_ERROR])
    gain_change = means[GAIN_ERROR] / (means[SLOW_POWER] + QUIET_M_S2 * QUIET_M_S2)
    spread(covariance, slow_share, GAIN_CHANGE_RATE_PER_S * gain_change * gain_change)
    left = correct(gains, covariance, along, smooth_gradient, error, noise, slow_share)

    jump = weighted_sum(gains, change)
    correct(
        gains, covariance, along, change, -jump, noise / _roughness_cost(means, jump), slow_share
    )
    leak = slow_share * NETWORK_LEAK * min(1.0, pace)
    return _network_step(means, direction, left, noise, slow_share), leak


class HybridLaw:
    """δu = θᵀφ + T(a, x_m, 4·s + 8·q), where both parts learn on e[k] = x_m[k−d] − a[k].

    θ stays in a box and T is L-Lipschitz, so δu is bounded. But θ learns from the measurement, so
    it is a feedback that L does not bound, and it can upset a vehicle whatever L is. Call `adjust`
    and then `learn` once a sample. `learn` advances the reference model.

    A lost measurement teaches nothing. T then sees x_m[k−d] in its place, so δu does not jump.
    A command that is not finite counts as zero, and gets δu = 0.
    """

    def __init__(
        self,
        settings: ControllerSettings,
        reference: FirstOrderReference,
        weights: Sequence[Floats],
        delay_samples: int,
    ) -> None:
        *layers, gains = weights
        if np.shape(gains) != (1, TERMS) or not np.isfinite(gains).all():
            raise ValueError(f"the hybrid's last weights must be one row of {TERMS} finite gains")
        self._reference, self._features = reference, Features(reference.beta)
        self._lipschitz = settings.lipschitz
        self._pace = settings.learning_rate / NOMINAL_LEARNING_RATE
        self._network = HybridNetwork(layers, settings.lipschitz, settings.group_size or None)
        self._linear = GainFilter(Terms(*gains[0].tolist()))
        self._models = deque([0.0] * (delay_samples + 1), maxlen=delay_samples + 1)
        # φ, and then what was sent beyond u + T. The same filter serves both.
        self._row, self._row_before = np.zeros(TERMS + 1), np.zeros(TERMS + 1)
        self._linear_gradient = FilteredGradient(TERMS + 1, delay_samples)
        self._network_gradient = FilteredGradient(len(self._network.flat_weights), delay_samples)
        self._smooth_gradient, self._change = np.zeros(TERMS + 1), np.zeros(TERMS + 1)
        self._command = self._network_part = self._error = 0.0
        self._means = np.zeros(RUNNING_MEANS)

    @property
    def weights(self) -> list[Floats]:
        """A copy of the LipNet's raw weights, and then of θ."""
        return [*self._network.weights, self._linear.gains[None].copy()]

    def adjust(self, measured_m_s2: float, command_m_s2: float) -> float:
        """Return δu for this sample."""
        commanded = math.isfinite(command_m_s2)
        self._command = command_m_s2 if commanded else 0.0
        model = self._reference.output
        self._models.append(model)
        expected = self._models[0]
        self._error = expected - measured_m_s2 if commanded else math.nan
        features = self._features.step(self._command)
        self._row, self._row_before = self._row_before, self._row
        self._row[:TERMS] = features
        seen = measured_m_s2 if math.isfinite(measured_m_s2) else expected
        inputs = np.array([seen, model, emphasised_command(features)])
        self._network_part = self._network.evaluate(inputs)
        adjustment = weighted_sum(self._linear.gains, self._row) + self._network_part
        return adjustment if commanded else 0.0

    def learn(self, sent_m_s2: float, frozen: bool = False) -> None:
        """Finish the sample, given what the vehicle was sent. If `frozen`, no weight changes."""
        self._reference.step(self._command)
        if not self._pace:
            return
        self._row[TERMS] = sent_m_s2 - self._command - self._network_part
        size = weighted_sum(self._row, self._row) + self._network_part * self._network_part
        sane = size < ABSURD_M_S2 * ABSURD_M_S2
        self._linear_gradient.step(self._row, float(sane))
        self._network_gradient.step(self._network.last_gradient(), self._lipschitz * sane)
        if not sane:
            self._row[:] = 0.0
        elif abs(self._error) < ABSURD_M_S2 and not frozen:
            step, leak = _learn(
                self._means,
                self._linear.gains,
                self._linear.covariance,
                self._linear.along,
                self._row,
                self._row_before,
                self._change,
                self._linear_gradient.value,
                self._smooth_gradient,
                self._network.flat_weights,
                self._network_gradient.value,
                self._error,
                self._pace,
            )
            if math.isfinite(step):
                self._network.move(self._network_gradient.value, step, leak)
