"""The hybrid law of one axis. It is our own, and not the paper's; docs/method.md explains it."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from flight.control.feedforward import Features, Terms, emphasised_command
from flight.control.filtered_gradient import FilteredGradient
from flight.control.gain_filter import GAIN, TERMS, GainFilter, weighted_sum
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


def cold_weights(drawn: Sequence[Floats]) -> list[Floats]:
    """Return the LipNet's layers and then θ as a row, such that δu starts at zero."""
    return [*silenced(drawn), np.zeros((1, TERMS))]


class HybridLaw:
    """δu = θᵀφ + T(a, x_m, 4·s + 8·q), where both parts learn on e[k] = x_m[k−d] − a[k].

    θ stays in a box and T is L-Lipschitz, so only T's slope acts on the measurement. Call `adjust`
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
        self._smooth_gradient, self._smooth_error = np.zeros(TERMS + 1), 0.0
        self._command = self._network_part = self._error = 0.0
        self._error_power = self._slow_power = self._gain_error = self._peak_norm = 0.0
        self._chatter_share = 0.0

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

    def learn(self, sent_m_s2: float) -> None:
        """Finish the sample, given what the vehicle was sent."""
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
        elif abs(self._error) < ABSURD_M_S2:
            renewal = 1 - SMOOTHING_POLE
            self._smooth_error += renewal * (self._present_error() - self._smooth_error)
            self._smooth_gradient += renewal * (self._linear_gradient.value - self._smooth_gradient)
            self._learn_from(self._smooth_error, self._smooth_gradient)

    def _present_error(self) -> float:
        """Return the error that the present weights would have left, with no tilt limit.

        The measured error is due to older weights, and to the command as it was cut. Learning
        from that would overshoot, and wind up. So swap, through the rough model, what was sent for
        what would be asked now. T ignores the scale of W, so each gradient is at right angles to
        the W of its time, and zᵀW is what T has changed by since.
        """
        filtered = self._linear_gradient.value
        linear_change = weighted_sum(self._linear.gains, filtered) - float(filtered[TERMS])
        network_change = weighted_sum(self._network.flat_weights, self._network_gradient.value)
        return self._error - linear_change - network_change

    def _learn_from(self, error: float, gradient: Floats) -> None:
        slow = float(gradient[GAIN])
        self._slow_power += ACTIVITY_RENEWAL * (slow * slow - self._slow_power)
        activity = (math.sqrt(self._slow_power) - QUIET_M_S2) / (LIVELY_M_S2 - QUIET_M_S2)
        slow_share = min(1.0, max(0.0, activity))

        variance = max(self._error_power, MIN_NOISE_M_S2 * MIN_NOISE_M_S2)
        self._error_power += NOISE_RENEWAL * (error * error - self._error_power)
        largest = OUTLIER_SIGMAS * math.sqrt(variance)
        error, noise = min(largest, max(-largest, error)), variance / self._pace

        self._gain_error += GAIN_ERROR_RENEWAL * (error * slow - self._gain_error)
        gain_change = self._gain_error / (self._slow_power + QUIET_M_S2 * QUIET_M_S2)
        self._linear.spread(slow_share, GAIN_CHANGE_RATE_PER_S * gain_change * gain_change)
        left = self._linear.correct(gradient, error, noise, slow_share)
        self._smoothen(noise, slow_share)
        self._move_network(left, noise, slow_share)

    def _smoothen(self, noise: float, slow_share: float) -> None:
        """Learn that θᵀφ should not jump. Unlike the error, this needs no model of the vehicle."""
        change = self._row - self._row_before
        jump = weighted_sum(self._linear.gains, change)
        chatters = abs(jump) > CHATTER_M_S2
        self._chatter_share += ACTIVITY_RENEWAL * (chatters - self._chatter_share)
        squared_share = self._chatter_share * self._chatter_share
        cost = ROUGHNESS_COST + CHATTER_COST * squared_share * squared_share
        self._linear.correct(change, -jump, noise / cost, slow_share)

    def _move_network(self, error: float, noise: float, share: float) -> None:
        """Take a normalised gradient step on the error that θ has left.

        T scales with its input. The normaliser remembers the largest gradient for some 10 s, so
        that a slope learned from small commands cannot spoil the next large one.
        """
        direction = self._network_gradient.value
        norm = weighted_sum(direction, direction)
        self._peak_norm = max(norm, self._peak_norm + PEAK_RENEWAL * (norm - self._peak_norm))
        floor = NETWORK_NORM_FLOOR * noise / (MIN_NOISE_M_S2 * MIN_NOISE_M_S2)
        step = share * NETWORK_STEP * error / (floor + self._peak_norm)
        if share and math.isfinite(step * norm):
            self._network.move(direction, step, share * NETWORK_LEAK * min(1.0, self._pace))
