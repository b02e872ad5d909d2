"""The summary K, τ and delay of a[k+1] = b·a[k] + K(1−b)·cmd[k−d], with b = exp(−T/τ).

Drag makes a steady tilt's acceleration fade, which a first-order model would book as less gain and
less lag. Where the data shows it, a factor s/(s + drag) is fitted beside K and τ.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from analysis.identification.noise import variance_inflation
from analysis.identification.posterior import bayesian_regression
from analysis.identification.regression import Fit, Regression, Structure, lagged, solve
from analysis.identification.search import MAX_DELAY_SAMPLES, RIVAL_SCORE_GAP, ROUNDING_SHARE
from flight.conventions import PERIOD_S, Floats

LAG_RANGE_S = (0.002, 5.0)
DRAG_RANGE_PER_S = (0.03, 1.5)
START_DRAG_PER_S = 0.3


@dataclass(frozen=True)
class FirstOrder:
    """The summary. Its deviations include the other delays that fit about as well."""

    gain: float
    gain_std: float
    lag_s: float
    lag_std_s: float
    delay_samples: int
    drag_per_s: float | None
    fit: Fit


def drag_numerator(pole: float) -> Floats:
    """Return the numerator of the sampled s/(s + drag), whose pole is exp(−T·drag)."""
    return (1 + pole) / 2 * np.array([1.0, -1.0])


def _unit_gain(rates: Floats, delay_samples: int) -> Fit:
    """Return the model with K = 1, for (1/τ,) or (1/τ, drag)."""
    poles = np.exp(-PERIOD_S * rates)
    numerator, denominator = np.array([1 - poles[0]]), np.array([1.0, -poles[0]])
    if len(poles) == 2:
        numerator = numerator * drag_numerator(poles[1])
        denominator = np.convolve(denominator, [1.0, -poles[1]])
    return Fit(delay_samples, numerator, denominator, math.nan)


def _fit_gain(regression: Regression, rates: Floats, delay_samples: int) -> Fit:
    unit = _unit_gain(rates, delay_samples)
    blocks = [
        lagged(unit.simulate(command), [0]) + lagged(response, [0])
        for command, response in regression.segments
    ]
    reduced = regression.reduce(unit.denominator, range(0), blocks)
    gain, cost = solve(reduced[:, :1], reduced[:, 1])
    return Fit(delay_samples, gain * unit.numerator, unit.denominator, cost)


def _coefficients(parameters: Floats) -> Floats:
    """Map (K, 1/τ) or (K, 1/τ, drag) to the coefficients (B, F)."""
    unit = _unit_gain(parameters[1:], 0)
    return np.asarray(np.r_[parameters[0] * unit.numerator, unit.denominator[1:]])


def _fit_at_delay(regression: Regression, rates: Floats, delay: int) -> tuple[FirstOrder, float]:
    """Return the summary at one delay, and its variance inflation."""
    lower = np.log([1 / LAG_RANGE_S[1], DRAG_RANGE_PER_S[0]])[: len(rates)]
    upper = np.log([1 / LAG_RANGE_S[0], DRAG_RANGE_PER_S[1]])[: len(rates)]

    def errors(log_rates: Floats) -> Floats:
        fit = _fit_gain(regression, np.exp(log_rates), delay)
        return np.concatenate([block[:, -1] for block in regression.linearise(fit)])

    start = np.clip(np.log(rates), lower, upper)
    rates = np.exp(least_squares(errors, start, bounds=(lower, upper), ftol=1e-6, max_nfev=20).x)
    fit = _fit_gain(regression, rates, delay)
    parameters = np.r_[fit.numerator[0] / _unit_gain(rates, delay).numerator[0], rates]
    nudges = 1e-6 * np.eye(len(parameters))
    chain = np.array(
        [_coefficients(parameters + n) - _coefficients(parameters - n) for n in nudges]
    )
    blocks = [
        np.column_stack([block[:, :-1] @ chain.T / 2e-6, block[:, -1]])
        for block in regression.linearise(fit)
    ]
    inflation = variance_inflation(blocks)
    std = np.linalg.norm(bayesian_regression(np.concatenate(blocks), inflation)[1], axis=1)
    summary = FirstOrder(
        gain=float(parameters[0]),
        gain_std=float(std[0]),
        lag_s=float(1 / rates[0]),
        lag_std_s=float(std[1] / rates[0] ** 2),
        delay_samples=delay,
        drag_per_s=float(rates[1]) if len(rates) == 2 else None,
        fit=fit,
    )
    return summary, inflation


def _coarse_scan(regression: Regression) -> tuple[float, int]:
    """Return the best 1/τ and delay on a grid."""
    costs = {}
    ages = Structure(1, MAX_DELAY_SAMPLES + 1, 0).lags
    for lag_s in np.geomspace(0.02, 2.0, 12):
        denominator = np.array([1.0, -math.exp(-PERIOD_S / lag_s)])
        reduced = regression.reduce(denominator, ages, regression.responses)
        for delay in range(len(ages)):
            costs[1 / lag_s, delay] = solve(reduced[:, [delay]], reduced[:, -1])[1]
    return min(costs, key=lambda key: costs[key])


def summarise(regression: Regression, may_have_drag: bool) -> FirstOrder:
    """Fit the summary, with drag if the data shows it."""
    rate, start = _coarse_scan(regression)
    fits = {
        (with_drag, start): _fit_at_delay(regression, np.array(rates), start)
        for with_drag, rates in ((False, [rate]), (True, [rate, START_DRAG_PER_S]))
        if may_have_drag or not with_drag
    }
    inflation = fits[may_have_drag, start][1]

    def score(key: tuple[bool, int]) -> float:
        share = fits[key][0].fit.cost / regression.cost_without_model + ROUNDING_SHARE
        return regression.count / inflation * math.log(share) + key[0] * math.log(regression.count)

    for with_drag, _ in list(fits):
        for direction in (-1, 1):
            key = (with_drag, start)
            while 0 <= key[1] + direction <= MAX_DELAY_SAMPLES:
                last = fits[key][0]
                rates = [1 / last.lag_s, last.drag_per_s][: 1 + with_drag]
                previous, key = key, (with_drag, key[1] + direction)
                fits[key] = _fit_at_delay(regression, np.array(rates), key[1])
                if score(key) > max(score(previous), min(map(score, fits)) + RIVAL_SCORE_GAP):
                    break
    best = fits[min(fits, key=score)][0]
    summaries = [summary for summary, _ in fits.values()]
    scores = np.array([score(key) for key in fits])
    weights = np.exp((scores.min() - scores) / 2)
    gain_variances = [s.gain_std**2 + (s.gain - best.gain) ** 2 for s in summaries]
    lag_variances = [min(s.lag_std_s, 1.0) ** 2 + (s.lag_s - best.lag_s) ** 2 for s in summaries]
    return replace(
        best,
        gain_std=math.sqrt(np.average(gain_variances, weights=weights)),
        lag_std_s=math.sqrt(np.average(lag_variances, weights=weights)),
    )


def refined(rough: FirstOrder, regression: Regression) -> FirstOrder:
    """Fit a summary again on more data. Its delay was chosen on less, so its deviations stay."""
    rates = [1 / rough.lag_s, *([rough.drag_per_s] if rough.drag_per_s else [])]
    summary, _ = _fit_at_delay(regression, np.array(rates), rough.delay_samples)
    return replace(summary, gain_std=rough.gain_std, lag_std_s=rough.lag_std_s)
