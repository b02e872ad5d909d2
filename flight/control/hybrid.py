"""The hybrid law of one axis: adaptive linear feedforward plus a LipNet. It is not in the paper.

    δu = θᵀφ + T(a, x_m, 4·s + 8·q)

s and q are the slow and the quick part of the command u, and φ holds five features of u. T is the
paper's LipNet. Both parts learn from the measured error e[k] = x_m[k−d] − a[k]:

- A change of δu shows in a only later. So each gradient first passes through a rough model of the
  vehicle, as in filtered-x LMS [Kuo1996], where that model is called the secondary path.
- θ is the state of a Kalman filter [Kalman1960], and is projected into a box [Ioannou1996].
- T takes a normalised gradient step with leakage [Ioannou1996], on the error that θ leaves.

docs/method.md has the stability bound and its limits.

The constants in this module were tuned on the five built-in plants, on some thirty other simulated
ones, and on real logs. So results on those are not held-out results. No physical vehicle has flown
the law.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flight.control.compiled import compiled
from flight.control.lipnet import LipNet
from flight.control.mrac import FirstOrderReference
from flight.conventions import MAX_VALID_M_S2, PERIOD_S, Floats
from flight.settings import ControllerSettings

# --------------------------------------------------------------------------------------------------
# Features of the command
# --------------------------------------------------------------------------------------------------

# The velocity feature is a leaky integral, so that it stays bounded under a steady command.
VELOCITY_LEAK_PER_S = 0.3
# The pole of the low-pass filter whose output the curvature feature subtracts from q.
CURVATURE_POLE = 0.35
# The LipNet's slope is at most L. With u itself as its input, it could not cancel a dead zone.
SLOW_INPUT_SCALE, QUICK_INPUT_SCALE = 4.0, 8.0


class Terms(NamedTuple):
    """One number for each term of θᵀφ, such as its feature, its gain or a bound on that gain.

    Each term is named for what it compensates. In φ, the values are:

    Attributes:
        gain: s, for a wrong static gain.
        lag: q, for a wrong lag.
        curvature: q through a high-pass filter, for a second-order response.
        drag: The leaky integral of s, which stands for the velocity.
        offset: 1, for wind and trim.
    """

    gain: float
    lag: float
    curvature: float
    drag: float
    offset: float


# θ is kept in this box. It serves vehicles with a third to three times the wanted gain, several
# times the wanted lag, a drag of up to 1.5 /s, and wind or trim of up to 3 m/s².
LOWER_BOUNDS = Terms(gain=-0.7, lag=-1.0, curvature=-4.0, drag=-0.5, offset=-3.0)
UPPER_BOUNDS = Terms(gain=2.0, lag=6.0, curvature=4.0, drag=1.5, offset=3.0)


class Features:
    """Computes φ from the command u.

    The slow part s is u through the reference model's pole: s[k+1] = β·s[k] + (1 − β)·u[k]. The
    quick part is q = u − s.
    """

    def __init__(self, beta: float) -> None:
        self._beta = beta
        self._slow_m_s2 = self._recent_quick_m_s2 = self._velocity_m_s = 0.0

    def step(self, command_m_s2: float) -> Terms:
        """Return φ[k] for u[k], and advance one sample."""
        slow, velocity = self._slow_m_s2, self._velocity_m_s
        quick = command_m_s2 - slow
        curvature = quick - self._recent_quick_m_s2
        self._slow_m_s2 += (1 - self._beta) * quick
        self._recent_quick_m_s2 += (1 - CURVATURE_POLE) * curvature
        self._velocity_m_s += PERIOD_S * (slow - VELOCITY_LEAK_PER_S * velocity)
        return Terms(slow, quick, curvature, velocity, 1.0)


def scaled_command(features: Terms) -> float:
    """Return the LipNet's last input, 4·s + 8·q, which takes the place of u."""
    return SLOW_INPUT_SCALE * features.gain + QUICK_INPUT_SCALE * features.lag


# --------------------------------------------------------------------------------------------------
# Filtered-x gradients
# --------------------------------------------------------------------------------------------------

# The secondary path is the delay and a lag of 0.09 s. Learning converges while its phase is within
# 90° of the vehicle's.
SECONDARY_PATH_POLE = 0.8


@compiled
def _filter_step(value: Floats, oldest: Floats, newest: Floats, scale: float) -> None:
    for k in range(len(value)):
        value[k] = SECONDARY_PATH_POLE * value[k] + (1 - SECONDARY_PATH_POLE) * oldest[k]
        oldest[k] = scale * newest[k] if scale else 0.0


class FilteredGradient:
    """A gradient g through the secondary path: z[k] = 0.8·z[k−1] + 0.2·g[k−d−1].

    If g is the gradient of δu, then z approximates that of the acceleration [Kuo1996].
    """

    def __init__(self, size: int, delay_samples: int) -> None:
        self.value = np.zeros(size)
        self._queued = list(np.zeros((delay_samples + 1, size)))
        self._steps = 0

    def step(self, gradient: Floats, scale: float) -> None:
        """Queue g[k] = scale·gradient, and set `value` to z[k]. A scale of zero queues zeros."""
        _filter_step(self.value, self._queued[self._steps % len(self._queued)], gradient, scale)
        self._steps += 1


# --------------------------------------------------------------------------------------------------
# The Kalman filter for θ
# --------------------------------------------------------------------------------------------------

# θ's standard deviation at the start. Process noise is added only while a term is below it.
PRIOR_STD = Terms(gain=0.3, lag=1.0, curvature=0.5, drag=0.4, offset=0.1)
# The process noise: θ is modelled as a random walk with this standard deviation per √s.
RANDOM_WALK_STD = Terms(gain=0.01, lag=0.07, curvature=0.05, drag=0.02, offset=0.04)
TERMS = len(Terms._fields)
GAIN, DRAG, OFFSET = map(Terms._fields.index, ("gain", "drag", "offset"))


@compiled
def _update_share(term: int, excitation: float) -> float:
    """Return the share of an update that a term takes. Gain and drag need a slow command."""
    return excitation if term in (GAIN, DRAG) else 1.0


@compiled
def _time_update(covariance: Floats, excitation: float, extra_gain_variance: float) -> None:
    """Add one period's process noise. `extra_gain_variance` is per second, for the gain alone."""
    for i in range(TERMS):
        if covariance[i, i] < PRIOR_STD[i] * PRIOR_STD[i]:
            rate = RANDOM_WALK_STD[i] * RANDOM_WALK_STD[i] + (
                extra_gain_variance if i == GAIN else 0.0
            )
            covariance[i, i] += _update_share(i, excitation) * rate * PERIOD_S


@compiled
def _predicted_variance(covariance: Floats, regressor: Floats, cross_covariance: Floats) -> float:
    """Return zᵀ·P·z for the regressor z, and leave P·z in `cross_covariance`."""
    variance = 0.0
    for i in range(TERMS):
        cross_covariance[i] = 0.0
        for j in range(TERMS):
            cross_covariance[i] += covariance[i, j] * regressor[j]
        variance += regressor[i] * cross_covariance[i]
    return max(0.0, variance)


@compiled
def _project(gains: Floats, covariance: Floats) -> None:
    """Project θ into its box.

    A term that is beyond its bound first passes its excess to the terms that correlate with it.
    """
    for i in range(TERMS):
        excess = gains[i] - min(UPPER_BOUNDS[i], max(LOWER_BOUNDS[i], gains[i]))
        if excess != 0.0 and covariance[i, i] > 0.0:
            for j in range(TERMS):
                gains[j] -= excess * covariance[j, i] / covariance[i, i]
    for i in range(TERMS):
        # Written so that a NaN would end in the box too.
        gains[i] = min(UPPER_BOUNDS[i], gains[i]) if gains[i] > LOWER_BOUNDS[i] else LOWER_BOUNDS[i]


@compiled
def measurement_update(
    gains: Floats,
    covariance: Floats,
    cross_covariance: Floats,
    regressor: Floats,
    error: float,
    noise_variance: float,
    excitation: float,
) -> float:
    """Correct θ and its covariance with one scalar measurement, and project θ into its box.

    Args:
        gains: θ, which is changed in place.
        covariance: Its covariance P, likewise.
        cross_covariance: Scratch space, for P·regressor.
        regressor: The measurement is of regressorᵀθ.
        error: The innovation: the measured value less the predicted one.
        noise_variance: The variance of the measurement.
        excitation: From 0 to 1, the share of their update that gain and drag take.

    Returns:
        The error that a full update would leave.
    """
    variance = noise_variance + _predicted_variance(covariance, regressor, cross_covariance)
    for i in range(TERMS):
        share_i = _update_share(i, excitation)
        gains[i] += share_i * cross_covariance[i] * error / variance
        for j in range(TERMS):
            # The covariance after a partial update, as in the Schmidt-Kalman filter.
            share_j = _update_share(j, excitation)
            covariance[i, j] -= (
                (share_i + share_j - share_i * share_j)
                * (cross_covariance[i] * cross_covariance[j])
                / variance
            )
    _project(gains, covariance)
    return error * noise_variance / variance


@compiled
def _dot(weights: Floats, values: Floats) -> float:
    """Return Σ weights·values over the length of `weights`, rounded alike on every processor."""
    total = 0.0
    for k in range(len(weights)):
        total += weights[k] * values[k]
    return total


class GainEstimate:
    """The Kalman filter's state: θ and its covariance, which the kernels update in place."""

    def __init__(self, start: Terms) -> None:
        self.gains = np.clip(np.array(start, dtype=np.float64), LOWER_BOUNDS, UPPER_BOUNDS)
        self.covariance = np.diag(np.square(PRIOR_STD))
        self.cross_covariance = np.zeros(TERMS)


# --------------------------------------------------------------------------------------------------
# The hybrid's LipNet
# --------------------------------------------------------------------------------------------------

# Larger raw weights learn more slowly. The first layer is slowed, since it mostly learns a linear
# map, which θ learns better.
FIRST_LAYER_SCALE = 3.0


def _zero_output_weights(drawn: Sequence[Floats]) -> list[Floats]:
    """Return weights near the drawn ones for which T is zero everywhere, but its gradient is not.

    The first layer's outputs sum to zero. Sorting and the hidden layers keep that sum, and the last
    layer returns it. There are no such weights for a network with no hidden layer, or with no more
    units than inputs. Its weights stay as they were drawn.
    """
    first, *later = drawn
    width, inputs = first.shape
    if not later or width <= inputs:
        return list(drawn)

    def centred(matrix: Floats, axis: int) -> Floats:
        return np.asarray(matrix - matrix.mean(axis=axis, keepdims=True))

    hidden = [centred(centred(matrix, 0), 1) + 1 / math.sqrt(width) for matrix in later[:-1]]
    return [FIRST_LAYER_SCALE * centred(first, 0), *hidden, np.ones((1, width))]


@compiled
def _leaky_step(
    weights: Floats, direction: Floats, step: float, start: Floats, leak: float
) -> None:
    for k in range(len(weights)):
        weights[k] += step * direction[k] + leak * (start[k] - weights[k])


class HybridNetwork(LipNet):
    """A `LipNet` that steps along a given direction. Weights and gradient are flat vectors."""

    def __init__(self, weights: Sequence[Floats], lipschitz: float, group_size: int | None) -> None:
        super().__init__(weights, lipschitz, group_size)
        self.flat_weights = self._columns.reshape(-1)
        self._flat_gradient = self._gradients.reshape(-1)
        self._start = self.flat_weights.copy()

    def last_gradient(self) -> Floats:
        """Return (∂T/∂W)/L at the input that was evaluated last. The array is reused."""
        self._backward()
        return self._flat_gradient

    def move(self, direction: Floats, step: float, leak: float) -> None:
        """Add step·direction + leak·(initial weights − weights) to the weights."""
        _leaky_step(self.flat_weights, direction, step, self._start, leak)
        self._updates += 1
        self._decompose()


# --------------------------------------------------------------------------------------------------
# The learning rule
# --------------------------------------------------------------------------------------------------

# The constants below hold at this λ. At another, the noise variance is scaled by the ratio, so that
# a sample's weight is in proportion to λ.
NOMINAL_LEARNING_RATE = 0.8
# The measurement noise is taken to be the error's running RMS, but at least this.
MIN_NOISE_M_S2 = 0.06
# An error is clipped at this many times that RMS.
OUTLIER_SIGMAS = 4.0
# The error and θ's gradient go through a low-pass filter with this pole, at about 5 Hz. Above that,
# the secondary path has the wrong phase, and learning would excite a vibration of the frame.
SMOOTHING_POLE = 0.5
# The weight on the squared jump of θᵀφ between two samples, where that on the squared error is 1.
ROUGHNESS_COST = 0.03
# Larger jumps than this count as chatter, which comes when the outer loop oscillates. The weight
# then rises by CHATTER_COST·p⁴, where p is the share of recent samples with such a jump. The fourth
# power keeps a single step in the command from counting.
CHATTER_M_S2, CHATTER_COST = 0.5, 10.0
# Below this RMS of s, the command is only feedback on noise. Gain, drag and the LipNet then do not
# learn, since they would drift.
MIN_EXCITATION_M_S2 = 0.1
# From this RMS on, they learn at the full rate.
FULL_EXCITATION_M_S2 = 0.2
# An error that correlates with s shows that the vehicle's gain has changed. Each second, this share
# of the squared change is added to the gain's variance, so that the gain learns faster.
GAIN_CHANGE_RATE_PER_S = 0.3
# The LipNet's normalised step size, the floor of its normaliser, and its leakage per sample.
NETWORK_STEP, NETWORK_NORM_FLOOR, NETWORK_LEAK = 0.3, 0.4, 2e-4
# The weight of the newest sample in each exponential moving average.
NOISE_WEIGHT, ACTIVITY_WEIGHT, GAIN_ERROR_WEIGHT, PEAK_WEIGHT = 0.07, 0.02, 0.04, 0.002
# The kernels keep those averages in one array, `means`, at these indices.
RUNNING_MEANS = 6
SMOOTH_ERROR, ERROR_POWER, SLOW_POWER, GAIN_ERROR, CHATTER_SHARE, PEAK_NORM = range(RUNNING_MEANS)


def cold_start_weights(drawn: Sequence[Floats]) -> list[Floats]:
    """Return the LipNet's layers and then θ as a row, chosen so that δu starts at zero."""
    return [*_zero_output_weights(drawn), np.zeros((1, TERMS))]


@compiled
def _augmented_error(
    error: float, gains: Floats, linear_gradient: Floats, weights: Floats, network_gradient: Floats
) -> float:
    """Return the error that the present weights would have left, had there been no tilt limit.

    The measured error comes from older weights, and from a command that may have been clipped. To
    learn from it would cause overshoot and wind-up. So the response to what was sent is replaced by
    the response to what the law would ask for now, both through the secondary path.

    For T, that change is zᵀW, where z is its filtered gradient. T does not depend on the scale of
    W, so each past gradient is orthogonal to the W of its time, and only the change of W is left.
    """
    linear_change = _dot(gains, linear_gradient) - float(linear_gradient[TERMS])
    return error - linear_change - _dot(weights, network_gradient)


@compiled
def _roughness_cost(means: Floats, jump: float) -> float:
    """Return the weight on this jump of θᵀφ, and update the share of samples that chatter."""
    chatters = 1.0 if abs(jump) > CHATTER_M_S2 else 0.0
    means[CHATTER_SHARE] += ACTIVITY_WEIGHT * (chatters - means[CHATTER_SHARE])
    squared_share = float(means[CHATTER_SHARE] * means[CHATTER_SHARE])
    return ROUGHNESS_COST + CHATTER_COST * squared_share * squared_share


@compiled
def _network_step(
    means: Floats, network_gradient: Floats, error: float, noise_variance: float, excitation: float
) -> float:
    """Return the LipNet's normalised step size for the error that θ has left, or NaN for no step.

    T's gradient grows with its input. The normaliser holds the largest squared gradient for about
    10 s, so that a slope learned from small commands cannot spoil the next large command.
    """
    norm = _dot(network_gradient, network_gradient)
    means[PEAK_NORM] = max(norm, means[PEAK_NORM] + PEAK_WEIGHT * (norm - means[PEAK_NORM]))
    floor = NETWORK_NORM_FLOOR * noise_variance / (MIN_NOISE_M_S2 * MIN_NOISE_M_S2)
    step = excitation * NETWORK_STEP * error / (floor + float(means[PEAK_NORM]))
    return step if excitation and math.isfinite(step * norm) else math.nan


@compiled
def _learn(
    means: Floats,
    gains: Floats,
    covariance: Floats,
    cross_covariance: Floats,
    regressor: Floats,
    last_regressor: Floats,
    change: Floats,
    linear_gradient: Floats,
    smooth_gradient: Floats,
    weights: Floats,
    network_gradient: Floats,
    measured_error: float,
    relative_rate: float,
) -> tuple[float, float]:
    """Update θ, and return the LipNet's step size along `network_gradient`, and its leakage.

    `linear_gradient` and `network_gradient` are the filtered gradients for θ and for the LipNet's
    `weights`. `cross_covariance` and `change` are scratch space. `relative_rate` is λ over
    `NOMINAL_LEARNING_RATE`.
    """
    augmented_error = _augmented_error(
        measured_error, gains, linear_gradient, weights, network_gradient
    )
    means[SMOOTH_ERROR] += (1 - SMOOTHING_POLE) * (augmented_error - means[SMOOTH_ERROR])
    for k in range(len(regressor)):
        smooth_gradient[k] += (1 - SMOOTHING_POLE) * (linear_gradient[k] - smooth_gradient[k])
        change[k] = regressor[k] - last_regressor[k]
    error, slow = means[SMOOTH_ERROR], smooth_gradient[GAIN]

    means[SLOW_POWER] += ACTIVITY_WEIGHT * (slow * slow - means[SLOW_POWER])
    activity = (math.sqrt(means[SLOW_POWER]) - MIN_EXCITATION_M_S2) / (
        FULL_EXCITATION_M_S2 - MIN_EXCITATION_M_S2
    )
    excitation = min(1.0, max(0.0, activity))

    variance = max(means[ERROR_POWER], MIN_NOISE_M_S2 * MIN_NOISE_M_S2)
    means[ERROR_POWER] += NOISE_WEIGHT * (error * error - means[ERROR_POWER])
    largest = OUTLIER_SIGMAS * math.sqrt(variance)
    error, noise_variance = min(largest, max(-largest, error)), variance / relative_rate

    means[GAIN_ERROR] += GAIN_ERROR_WEIGHT * (error * slow - means[GAIN_ERROR])
    gain_change = means[GAIN_ERROR] / (
        means[SLOW_POWER] + MIN_EXCITATION_M_S2 * MIN_EXCITATION_M_S2
    )
    _time_update(covariance, excitation, GAIN_CHANGE_RATE_PER_S * gain_change * gain_change)
    residual = measurement_update(
        gains, covariance, cross_covariance, smooth_gradient, error, noise_variance, excitation
    )

    # The cost on jumps, as a pseudo-measurement that θᵀφ did not change. It needs no model.
    jump = _dot(gains, change)
    measurement_update(
        gains,
        covariance,
        cross_covariance,
        change,
        -jump,
        noise_variance / _roughness_cost(means, jump),
        excitation,
    )
    leak = excitation * NETWORK_LEAK * min(1.0, relative_rate)
    return _network_step(means, network_gradient, residual, noise_variance, excitation), leak


class HybridLaw:
    """δu = θᵀφ + T(a, x_m, 4·s + 8·q), where both parts learn from e[k] = x_m[k−d] − a[k].

    θ stays in a box and T is L-Lipschitz, so δu is bounded. But θ learns from the measurement, so
    it is a feedback that L does not bound, and it can upset a vehicle whatever L is. Call `adjust`
    and then `learn` once a sample. `learn` advances the reference model.

    Nothing is learned from a lost measurement. T sees x_m[k−d] in its place, so δu does not jump.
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
        self._relative_rate = settings.learning_rate / NOMINAL_LEARNING_RATE
        self._network = HybridNetwork(layers, settings.lipschitz, settings.group_size or None)
        self._estimate = GainEstimate(Terms(*gains[0].tolist()))
        self._references = deque([0.0] * (delay_samples + 1), maxlen=delay_samples + 1)
        # The regressor is φ and one more entry, sent − u − T, which needs the same filter.
        self._regressor, self._last_regressor = np.zeros(TERMS + 1), np.zeros(TERMS + 1)
        self._linear_gradient = FilteredGradient(TERMS + 1, delay_samples)
        self._network_gradient = FilteredGradient(len(self._network.flat_weights), delay_samples)
        self._smooth_gradient, self._change = np.zeros(TERMS + 1), np.zeros(TERMS + 1)
        self._command = self._network_part = self._error = 0.0
        self._means = np.zeros(RUNNING_MEANS)

    @property
    def weights(self) -> list[Floats]:
        """A copy of the LipNet's raw weights, and then of θ."""
        return [*self._network.weights, self._estimate.gains[None].copy()]

    def adjust(self, measured_m_s2: float, command_m_s2: float) -> float:
        """Return δu for this sample."""
        has_command = math.isfinite(command_m_s2)
        self._command = command_m_s2 if has_command else 0.0
        model = self._reference.output
        self._references.append(model)
        expected = self._references[0]
        self._error = expected - measured_m_s2 if has_command else math.nan
        features = self._features.step(self._command)
        self._regressor, self._last_regressor = self._last_regressor, self._regressor
        self._regressor[:TERMS] = features
        acceleration = measured_m_s2 if math.isfinite(measured_m_s2) else expected
        inputs = np.array([acceleration, model, scaled_command(features)])
        self._network_part = self._network.evaluate(inputs)
        adjustment = _dot(self._estimate.gains, self._regressor) + self._network_part
        return adjustment if has_command else 0.0

    def learn(self, sent_m_s2: float, frozen: bool = False) -> None:
        """Finish the sample, given what the vehicle was sent. If `frozen`, no weight changes."""
        self._reference.step(self._command)
        if not self._relative_rate:
            return
        self._regressor[TERMS] = sent_m_s2 - self._command - self._network_part
        size = _dot(self._regressor, self._regressor) + self._network_part * self._network_part
        is_valid = size < MAX_VALID_M_S2 * MAX_VALID_M_S2
        self._linear_gradient.step(self._regressor, float(is_valid))
        self._network_gradient.step(self._network.last_gradient(), self._lipschitz * is_valid)
        if not is_valid:
            self._regressor[:] = 0.0
        elif abs(self._error) < MAX_VALID_M_S2 and not frozen:
            step, leak = _learn(
                self._means,
                self._estimate.gains,
                self._estimate.covariance,
                self._estimate.cross_covariance,
                self._regressor,
                self._last_regressor,
                self._change,
                self._linear_gradient.value,
                self._smooth_gradient,
                self._network.flat_weights,
                self._network_gradient.value,
                self._error,
                self._relative_rate,
            )
            if math.isfinite(step):
                self._network.move(self._network_gradient.value, step, leak)
