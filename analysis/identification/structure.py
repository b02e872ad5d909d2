"""Model structure: the choice of order and delay, and the nearest first-order model.

Output-error models of rising order are compared by the Bayesian information criterion (BIC)
[Schwarz1978]. Models whose BIC is nearly as good as the best one's are called its rivals. They are
kept, so that the uncertainty includes that of the structure.

The thresholds here were chosen by judgement. benchmarks/calibration.py measures the result on
random plants.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from analysis.identification.output_error import (
    LEAD_IN_SAMPLES,
    Fit,
    Regression,
    Structure,
    all_pole,
    lagged,
    poles_lie_within,
    solve,
    solve_rows,
)
from analysis.identification.prediction_error import bayesian_regression, variance_inflation
from analysis.results import Unsupported
from analysis.signals.segments import Signals
from analysis.signals.spectra import follows_without_model
from flight.conventions import PERIOD_S, Floats, to_samples

# --------------------------------------------------------------------------------------------------
# Order and delay
# --------------------------------------------------------------------------------------------------

MAX_ORDER = 6
MAX_DELAY_SAMPLES = 25
# A rival's BIC is within this of the best, which means odds of about 150 to 1.
MAX_RIVAL_BIC_GAP = 10.0
# The first prefilter's pole: a time constant of about 0.1 s.
TYPICAL_POLE = 0.8
STEIGLITZ_MCBRIDE_ITERATIONS = 4
MAX_START_RADIUS = 0.998
# Errors below this share of the response's variance are rounding, and decide nothing.
ROUNDING_SHARE = 1e-8
MAX_RIVALS = 5
# An axis responds only if a model lowers the BIC by this much, against no response at all.
MIN_BIC_IMPROVEMENT = 20.0
# Of a long flight, the search uses this many pieces of this length.
SEARCH_CHUNK_S, SEARCH_CHUNKS = 30.0, 6


def _stabilised(denominator: Floats) -> Floats:
    """Return the polynomial with its unstable roots mirrored into the unit circle."""
    if poles_lie_within(denominator, MAX_START_RADIUS):
        return denominator
    poles = np.roots(denominator)
    radius = np.maximum(np.abs(poles), 1e-9)
    return np.ascontiguousarray(
        np.poly(poles / radius * np.minimum(MAX_START_RADIUS, np.minimum(radius, 1 / radius))).real
    )


def _allowed(structure: Structure) -> bool:
    return (
        1 <= structure.terms <= structure.order + 1
        and 0 <= structure.delay_samples <= MAX_DELAY_SAMPLES
        and structure.lags[-1] <= LEAD_IN_SAMPLES
    )


def _steiglitz_mcbride(regression: Regression, prefilter: Floats, order: int) -> tuple[Floats, int]:
    """Return a starting denominator and delay by the Steiglitz-McBride method [Steiglitz1965].

    Each iteration tries every delay, and keeps the best.
    """
    structures = [Structure(order, order, delay) for delay in range(MAX_DELAY_SAMPLES + 1)]
    all_lags = range(LEAD_IN_SAMPLES + 1)
    # The columns of the lagged response. The last of them is the target.
    response_columns = range(-order - 1, 0)
    first_columns = [len(all_lags) * index for index in range(regression.command_count)]
    columns = {
        structure.delay_samples: np.array(
            [*(first + lag for first in first_columns for lag in structure.lags), *response_columns]
        )
        for structure in filter(_allowed, structures)
    }
    for _ in range(STEIGLITZ_MCBRIDE_ITERATIONS):
        responses = [
            lagged(all_pole(prefilter, response), [*range(1, order + 1), 0])
            for _, response in regression.segments
        ]
        rows = np.ascontiguousarray(regression.reduce(prefilter, all_lags, responses).T)
        solutions = {delay: solve_rows(rows[chosen]) for delay, chosen in columns.items()}
        delay = min(solutions, key=lambda d: solutions[d][1])
        prefilter = _stabilised(np.r_[1.0, -solutions[delay][0][-order:]])
    return prefilter, delay


class StructureSearch:
    """Fits models of rising order, until two orders in a row do not lower the BIC.

    Args:
        regression: The data.
        inflation: The residuals' `variance_inflation`. The number of samples is divided by it.
    """

    def __init__(self, regression: Regression, inflation: float) -> None:
        self._regression = regression
        self._effective_count = regression.count / inflation
        self._fits: dict[Structure, Fit] = {}

    def bic(self, fit: Fit) -> float:
        """Return the BIC, relative to a model with no response. Lower is better."""
        share = fit.cost / self._regression.cost_without_model + ROUNDING_SHARE
        # Each pole also brings an initial state to each segment.
        segments = len(self._regression.segments)
        terms = fit.structure.terms * self._regression.command_count
        parameters = fit.structure.order * (1 + segments / 2) + terms
        count = self._effective_count
        return count * math.log(share) + parameters * math.log(self._regression.count)

    def run(self, max_order: int = MAX_ORDER) -> list[Fit]:
        """Return every model that was tried, best first."""
        best_by_order: list[Fit] = []
        for order in range(1, max_order + 1):
            best_by_order.append(self._best_of_order(order, best_by_order[-1:]))
            if order - min(best_by_order, key=self.bic).structure.order >= 2:
                break
        # The best model may owe its lead to frequencies where the noise is strong. So the effective
        # number of samples is lowered to what its own residuals allow.
        for _ in range(3):
            best = min(self._fits.values(), key=self.bic)
            count = self._regression.count / variance_inflation(self._regression.linearise(best))
            self._effective_count = min(self._effective_count, count)
            if min(self._fits.values(), key=self.bic) is best:
                break
        return sorted(self._fits.values(), key=self.bic)

    def _best_of_order(self, order: int, simpler: list[Fit]) -> Fit:
        """Fit one order from several starts, then try nearby delays and numerator lengths."""
        prefilters = [np.poly([TYPICAL_POLE] * min(order, 2)), *(f.denominator for f in simpler)]
        starts = [_steiglitz_mcbride(self._regression, start, order) for start in prefilters]
        starts += [(np.convolve(f.denominator, [1, -0.5]), f.delay_samples) for f in simpler]
        trials = [
            self._regression.fit_numerator(poles, structure)
            for poles, delay in starts
            if _allowed(structure := Structure(order, order, delay))
        ]
        trials = sorted(trials, key=self.bic)[:2]
        best = min((self._fit(t.denominator, t.structure) for t in trials), key=self.bic)
        if simpler and self.bic(best) > self.bic(simpler[0]) + MAX_RIVAL_BIC_GAP:
            return best
        while True:
            _, terms, delay = best.structure
            moves = [(0, -1), (0, 1), (-1, 0), (-1, 1), (1, 0), (1, -1)]
            near = [Structure(order, terms + more, delay + later) for more, later in moves]
            fits = [
                self._fit(best.denominator, s) for s in near if _allowed(s) and s not in self._fits
            ]
            challenger = min([best, *fits], key=self.bic)
            if challenger is best:
                return best
            best = challenger

    def _fit(self, denominator: Floats, structure: Structure) -> Fit:
        fit = self._regression.refine(denominator, structure)
        if structure not in self._fits or fit.cost < self._fits[structure].cost:
            self._fits[structure] = fit
        return self._fits[structure]


def search_subset(signals: Signals) -> Signals:
    """Keep three minutes of a long flight: the best-excited 30 s of each sixth.

    This bounds the cost of the search. A shorter flight is returned unchanged.
    """
    if signals.duration_s <= SEARCH_CHUNK_S * SEARCH_CHUNKS:
        return signals
    size = to_samples(SEARCH_CHUNK_S)
    starts = range(signals.segments[0].start, signals.segments[-1].stop, size)
    chunks = [chunk for start in starts if (chunk := signals.between(start, start + size)).segments]
    energy = np.array(
        [sum(c.command[s].var() * (s.stop - s.start) for s in c.segments) for c in chunks]
    )
    groups = np.array_split(np.arange(len(chunks)), SEARCH_CHUNKS)
    kept = [chunks[group[energy[group].argmax()]] for group in groups if len(group)]
    return replace(signals, segments=tuple(s for c in kept for s in c.segments))


def initial_fit(regression: Regression) -> Fit:
    """Return a quick model of at most second order, whose residuals give a first noise model."""
    if regression.cost_without_model < 1e-12 * regression.count:
        raise Unsupported("has a measured acceleration that never changes; check the mapping")
    return StructureSearch(regression, inflation=1.0).run(max_order=2)[0]


def select_models(
    search: StructureSearch, signals: Signals, unwanted: Callable[[Fit], bool] = lambda _: False
) -> tuple[list[Fit], Floats]:
    """Run the search. Return the best model and then its rivals, and the probability of each.

    Models that are `unwanted` are left out, unless all are.
    """
    fits = search.run()
    if search.bic(fits[0]) > -MIN_BIC_IMPROVEMENT:
        raise Unsupported(
            follows_without_model(signals)
            or f"shows no response to its command within {MAX_DELAY_SAMPLES * PERIOD_S:g} s; "
            "check the mapping's fields, up axis and clocks"
        )
    fits = [fit for fit in fits if not unwanted(fit)] or fits
    worst_bic = search.bic(fits[0]) + MAX_RIVAL_BIC_GAP
    fits = [fit for fit in fits if search.bic(fit) <= worst_bic][: MAX_RIVALS + 1]
    # The BIC's own weights are exp(−BIC/2). These are flatter, since no model is exactly right.
    probabilities = np.exp([(search.bic(fits[0]) - search.bic(fit)) / 4 for fit in fits])
    return fits, probabilities / probabilities.sum()


# --------------------------------------------------------------------------------------------------
# The first-order summary
# --------------------------------------------------------------------------------------------------

# The bounds on τ and on the drag.
LAG_RANGE_S = (0.002, 5.0)
DRAG_RANGE_PER_S = (0.03, 1.5)
START_DRAG_PER_S = 0.3


@dataclass(frozen=True)
class FirstOrder:
    """The first-order summary a[k+1] = b·a[k] + K(1−b)·u[k−d], with b = exp(−T/τ).

    K is `gain`, τ is `lag_s`, and T is the sampling period. The standard deviations include the
    spread over other delays that fit about as well.

    Drag makes the acceleration of a steady tilt fade, which a first-order model would mistake for a
    lower gain and a shorter lag. Where the data shows drag, a factor s/(s + drag) is fitted too.
    """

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
    """Return the model with the best K for these rates and this delay."""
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
    steps = 1e-6 * np.eye(len(parameters))
    jacobian = np.array(
        [_coefficients(parameters + n) - _coefficients(parameters - n) for n in steps]
    )
    blocks = [
        np.column_stack([block[:, :-1] @ jacobian.T / 2e-6, block[:, -1]])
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
    all_lags = Structure(1, MAX_DELAY_SAMPLES + 1, 0).lags
    for lag_s in np.geomspace(0.02, 2.0, 12):
        denominator = np.array([1.0, -math.exp(-PERIOD_S / lag_s)])
        reduced = regression.reduce(denominator, all_lags, regression.responses)
        for delay in range(len(all_lags)):
            costs[1 / lag_s, delay] = solve(reduced[:, [delay]], reduced[:, -1])[1]
    return min(costs, key=lambda key: costs[key])


def fit_first_order(regression: Regression, may_have_drag: bool) -> FirstOrder:
    """Fit the first-order summary. The BIC chooses its delay, and whether it has drag."""
    rate, start = _coarse_scan(regression)
    fits = {
        (with_drag, start): _fit_at_delay(regression, np.array(rates), start)
        for with_drag, rates in ((False, [rate]), (True, [rate, START_DRAG_PER_S]))
        if may_have_drag or not with_drag
    }
    inflation = fits[may_have_drag, start][1]

    def bic(key: tuple[bool, int]) -> float:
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
                if bic(key) > max(bic(previous), min(map(bic, fits)) + MAX_RIVAL_BIC_GAP):
                    break
    best = fits[min(fits, key=bic)][0]
    summaries = [summary for summary, _ in fits.values()]
    bics = np.array([bic(key) for key in fits])
    weights = np.exp((bics.min() - bics) / 2)
    gain_variances = [s.gain_std**2 + (s.gain - best.gain) ** 2 for s in summaries]
    lag_variances = [min(s.lag_std_s, 1.0) ** 2 + (s.lag_s - best.lag_s) ** 2 for s in summaries]
    return replace(
        best,
        gain_std=math.sqrt(np.average(gain_variances, weights=weights)),
        lag_std_s=math.sqrt(np.average(lag_variances, weights=weights)),
    )


def refine_first_order(on_subset: FirstOrder, regression: Regression) -> FirstOrder:
    """Fit a summary again on more data, at the same delay.

    The standard deviations are kept, because the delay was chosen on less data.
    """
    rates = [1 / on_subset.lag_s, *([on_subset.drag_per_s] if on_subset.drag_per_s else [])]
    summary, _ = _fit_at_delay(regression, np.array(rates), on_subset.delay_samples)
    return replace(summary, gain_std=on_subset.gain_std, lag_std_s=on_subset.lag_std_s)
