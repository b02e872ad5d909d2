"""A vehicle that saturates has more gain for small signals than a linear fit shows."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import signal

from analysis.identification.noise import variance_inflation
from analysis.identification.regression import LEAD_IN_SAMPLES, Fit, solve
from analysis.signals import Signals
from flight.conventions import Floats

LIMIT_QUANTILES = (0.3, 0.45, 0.6, 0.7, 0.8, 0.88, 0.95, 0.99)
# In units of χ²: what a limit must explain, and how much worse a rival limit may be.
MIN_EVIDENCE, RIVAL_GAP = 12.0, 6.0
# A limit that explains less of the error than this is only one of a linear model's many flaws.
MIN_ERROR_SHARE = 0.02
SHAPES: tuple[Callable[[Floats], Floats], ...] = (lambda x: np.clip(x, -1, 1), np.tanh)


def _limited_responses(command: Floats, fit: Fit, sizes: tuple[Floats, Floats]) -> Iterator[Floats]:
    """Yield the linear response, and then those with a limit before or after the dynamics."""
    linear = fit.simulate(command)
    yield linear
    for shape in SHAPES:
        for before, after in zip(*sizes, strict=True):
            yield fit.simulate(before * shape(command / before))
            yield after * shape(linear / after)


def small_signal_factors(signals: Signals, fit: Fit, whitening: Floats) -> tuple[float, float]:
    """Return the gain for small signals over the linear fit's: the likeliest, and the largest.

    Both are 1 unless the data shows a limit. A command of only two levels cannot show one.
    """
    good = signals.good
    sizes = (
        np.quantile(np.abs(signals.command[good]), LIMIT_QUANTILES) + 1e-9,
        np.quantile(np.abs(fit.simulate(signals.command)[good]), LIMIT_QUANTILES) + 1e-9,
    )

    def prepared(command: Floats, response: Floats) -> Floats:
        columns = np.array([response, *_limited_responses(command, fit, sizes)])
        return np.asarray(
            signal.detrend(signal.lfilter(whitening, 1, columns)[:, LEAD_IN_SAMPLES:])
        )

    parts = [prepared(signals.command[part], signals.response[part]) for part in signals.segments]
    response, *candidates = np.concatenate(parts, axis=1)
    # The slope lets each candidate shift a little in time.
    fits = [solve(np.column_stack([c, np.gradient(c)]), response) for c in candidates]
    gains, costs = np.array([(weights[0], cost + 1e-12) for weights, cost in fits]).T
    best = int(costs.argmin())
    error = response - gains[best] * candidates[best]
    count = len(error) / variance_inflation(
        [np.column_stack([candidates[best] - candidates[0] + 1e-12, error])]
    )
    scores = count * np.log(costs / costs[best])
    if (
        scores[0] < MIN_EVIDENCE
        or costs[best] > (1 - MIN_ERROR_SHARE) * costs[0]
        or math.isclose(gains[0], 0)
    ):
        return 1.0, 1.0
    factors = np.maximum(1.0, gains / gains[0])
    return float(factors[best]), float(factors[scores <= RIVAL_GAP].max())
