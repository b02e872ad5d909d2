"""The hybrid law of one axis. It is our own, and not the paper's; docs/method.md explains it."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flight.control.compiled import compiled
from flight.control.lipnet import LipNet
from flight.control.mrac import FirstOrderReference
from flight.conventions import PERIOD_S, Floats
from flight.settings import ControllerSettings

# --------------------------------------------------------------------------------------------------
# The hybrid law's linear part θᵀφ. φ is of the command, and θ learns from the measurement.
# --------------------------------------------------------------------------------------------------

# Without a leak, the velocity that a steady command adds up to would have no bound.
VELOCITY_LEAK_PER_S = 0.3
CURVATURE_POLE = 0.35
# The LipNet's slope is at most L, so a plain u would leave it too weak to straighten a dead zone.
SLOW_EMPHASIS, QUICK_EMPHASIS = 4.0, 8.0


class Terms(NamedTuple):
    """One number for each term of θᵀφ, named for what the term makes up for."""

    gain: float
    lag: float
    curvature: float
    drag: float
    offset: float


# θ is kept in this box. It serves vehicles with a third to three times the wanted gain, several
# times the wanted lag, a drag of up to 1.5 /s, and wind or trim of up to 3 m/s².
LOWEST = Terms(gain=-0.7, lag=-1.0, curvature=-4.0, drag=-0.5, offset=-3.0)
HIGHEST = Terms(gain=2.0, lag=6.0, curvature=4.0, drag=1.5, offset=3.0)


class Features:
    """Splits the command u into a slow part s and a quick part q = u − s.

    s is u through the reference model's pole β, with a gain of one. Then
    φ = (s, q, q less its own recent mean, the leaky integral of s, 1).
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


def emphasised_command(features: Terms) -> float:
    """Return what the hybrid's LipNet sees in place of u: 4·s + 8·q."""
    return SLOW_EMPHASIS * features.gain + QUICK_EMPHASIS * features.lag


# --------------------------------------------------------------------------------------------------
# Turns the gradient of a command into that of the acceleration, as in filtered-x LMS.
# --------------------------------------------------------------------------------------------------

# A lag of 0.09 s. Learning converges while this model's phase is within 90° of the vehicle's.
ROUGH_POLE = 0.8


@compiled
def _step(value: Floats, oldest: Floats, newest: Floats, scale: float) -> None:
    for k in range(len(value)):
        value[k] = ROUGH_POLE * value[k] + (1 - ROUGH_POLE) * oldest[k]
        oldest[k] = scale * newest[k] if scale else 0.0


class FilteredGradient:
    """z[k] = 0.8·z[k−1] + 0.2·g[k−d−1]: a vector g through a rough model of the vehicle."""

    def __init__(self, size: int, delay_samples: int) -> None:
        self.value = np.zeros(size)
        self._queued = list(np.zeros((delay_samples + 1, size)))
        self._steps = 0

    def step(self, gradient: Floats, scale: float) -> None:
        """Queue g[k] = scale·gradient, and make `value` z[k]. A scale of zero queues zeros."""
        _step(self.value, self._queued[self._steps % len(self._queued)], gradient, scale)
        self._steps += 1


# --------------------------------------------------------------------------------------------------
# Learns the feedforward's θ by a Kalman filter, and keeps it in its box.
# --------------------------------------------------------------------------------------------------

# How far θ may be from where it starts. The filter never gets less sure than this.
PRIOR_STD = Terms(gain=0.3, lag=1.0, curvature=0.5, drag=0.4, offset=0.1)
# How quickly θ may change: a random walk, per √s.
WALK = Terms(gain=0.01, lag=0.07, curvature=0.05, drag=0.02, offset=0.04)
TERMS = len(Terms._fields)
GAIN, DRAG, OFFSET = map(Terms._fields.index, ("gain", "drag", "offset"))


@compiled
def _share(term: int, slow_share: float) -> float:
    return slow_share if term in (GAIN, DRAG) else 1.0


@compiled
def spread(covariance: Floats, slow_share: float, gain_doubt: float) -> None:
    """Grow less sure over one period; the gain's variance by `gain_doubt` a second more."""
    for i in range(TERMS):
        if covariance[i, i] < PRIOR_STD[i] * PRIOR_STD[i]:
            rate = WALK[i] * WALK[i] + (gain_doubt if i == GAIN else 0.0)
            covariance[i, i] += _share(i, slow_share) * rate * PERIOD_S


@compiled
def _variance(covariance: Floats, row: Floats, along: Floats) -> float:
    """Return rowᵀ·P·row, and leave P·row in `along`."""
    variance = 0.0
    for i in range(TERMS):
        along[i] = 0.0
        for j in range(TERMS):
            along[i] += covariance[i, j] * row[j]
        variance += row[i] * along[i]
    return max(0.0, variance)


@compiled
def _project(gains: Floats, covariance: Floats) -> None:
    # Terms that can stand in for one at its limit take over what it could not add.
    for i in range(TERMS):
        excess = gains[i] - min(HIGHEST[i], max(LOWEST[i], gains[i]))
        if excess != 0.0 and covariance[i, i] > 0.0:
            for j in range(TERMS):
                gains[j] -= excess * covariance[j, i] / covariance[i, i]
    for i in range(TERMS):
        # Written so that a NaN would end in the box too.
        gains[i] = min(HIGHEST[i], gains[i]) if gains[i] > LOWEST[i] else LOWEST[i]


@compiled
def correct(
    gains: Floats,
    covariance: Floats,
    along: Floats,
    row: Floats,
    error: float,
    noise: float,
    slow_share: float,
) -> float:
    """Learn that rowᵀθ should be `error` larger, give or take a variance of `noise`.

    Returns the error that is left after a full step. `along` is scratch space.
    """
    variance = noise + _variance(covariance, row, along)
    for i in range(TERMS):
        own = _share(i, slow_share)
        gains[i] += own * along[i] * error / variance
        for j in range(TERMS):
            # The covariance after a step that some terms take only a share of (Schmidt's filter).
            other = _share(j, slow_share)
            covariance[i, j] -= (own + other - own * other) * (along[i] * along[j]) / variance
    _project(gains, covariance)
    return error * noise / variance


@compiled
def weighted_sum(weights: Floats, values: Floats) -> float:
    """Return Σ weights·values over the weights' length, rounded alike on every processor."""
    total = 0.0
    for k in range(len(weights)):
        total += weights[k] * values[k]
    return total


class GainFilter:
    """θ and its covariance. `slow_share`, from 0 to 1, is how freely gain and drag may move."""

    def __init__(self, start: Terms) -> None:
        self.gains = np.clip(np.array(start, dtype=np.float64), LOWEST, HIGHEST)
        self.covariance = np.diag(np.square(PRIOR_STD))
        self.along = np.zeros(TERMS)

    def correct(self, row: Floats, error: float, noise: float, slow_share: float) -> float:
        """Call the kernel `correct` on this filter."""
        return correct(self.gains, self.covariance, self.along, row, error, noise, slow_share)


# --------------------------------------------------------------------------------------------------
# The LipNet as the hybrid law uses it: silent at first, and moved along a filtered gradient.
# --------------------------------------------------------------------------------------------------

# Larger raw weights turn more slowly. The first layer mostly learns what θ learns better.
FIRST_LAYER_SCALE = 3.0


def silenced(drawn: Sequence[Floats]) -> list[Floats]:
    """Return weights near the drawn ones for which T is zero everywhere, but its gradient is not.

    The first layer's units sum to zero, sorting and the hidden layers keep that sum, and the last
    layer returns it. A network with no hidden layer, or no more units than inputs, has no such
    weights, and stays as it was drawn.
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
def _move(weights: Floats, direction: Floats, step: float, start: Floats, leak: float) -> None:
    for k in range(len(weights)):
        weights[k] += step * direction[k] + leak * (start[k] - weights[k])


class HybridNetwork(LipNet):
    """A `LipNet` whose weights and gradient are also flat vectors, in the kernel's layout."""

    def __init__(self, weights: Sequence[Floats], lipschitz: float, group_size: int | None) -> None:
        super().__init__(weights, lipschitz, group_size)
        self.flat_weights = self._columns.reshape(-1)
        self._flat_gradient = self._gradients.reshape(-1)
        self._start = self.flat_weights.copy()

    def last_gradient(self) -> Floats:
        """Return ∂T/∂W over L at the input that was evaluated last. The array is reused."""
        self._backward()
        return self._flat_gradient

    def move(self, direction: Floats, step: float, leak: float) -> None:
        """Add step·direction to the weights, and go a share `leak` of the way back to the first."""
        _move(self.flat_weights, direction, step, self._start, leak)
        self._updates += 1
        self._decompose()


# --------------------------------------------------------------------------------------------------
# The hybrid
# --------------------------------------------------------------------------------------------------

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
