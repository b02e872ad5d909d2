"""Learns the feedforward's θ by a Kalman filter, and keeps it in its box."""

import numpy as np

from flight.control.compiled import compiled
from flight.control.feedforward import HIGHEST, LOWEST, Terms
from flight.conventions import PERIOD_S, Floats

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
