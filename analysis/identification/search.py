"""Chooses the order and the delay by the Bayesian information criterion (BIC)."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from analysis.coherence import follows_without_model
from analysis.identification.kernels import poles_lie_within
from analysis.identification.noise import variance_inflation
from analysis.identification.regression import (
    LEAD_IN_SAMPLES,
    Fit,
    Regression,
    Structure,
    all_pole,
    lagged,
    solve_rows,
)
from analysis.results import Unsupported
from analysis.signals import Signals
from flight.conventions import PERIOD_S, Floats, to_samples

MAX_ORDER = 6
MAX_DELAY_SAMPLES = 25
# In units of the BIC: odds of about 150 to 1.
RIVAL_SCORE_GAP = 10.0
# A lag of about 0.1 s.
TYPICAL_POLE = 0.8
STEIGLITZ_MCBRIDE_ITERATIONS = 4
MAX_START_RADIUS = 0.998
# Errors below this share of the response's variance are rounding, and decide nothing.
ROUNDING_SHARE = 1e-8
MAX_RIVALS = 5
MIN_EVIDENCE = 20.0
SEARCH_CHUNK_S, SEARCH_CHUNKS = 30.0, 6


def _stabilised(denominator: Floats) -> Floats:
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
    """Return poles and a delay to start from, trying every delay in each iteration."""
    structures = [Structure(order, order, delay) for delay in range(MAX_DELAY_SAMPLES + 1)]
    ages = range(LEAD_IN_SAMPLES + 1)
    # The last is the target.
    by_response = range(-order - 1, 0)
    first_columns = [len(ages) * index for index in range(regression.command_count)]
    columns = {
        structure.delay_samples: np.array(
            [*(first + lag for first in first_columns for lag in structure.lags), *by_response]
        )
        for structure in filter(_allowed, structures)
    }
    for _ in range(STEIGLITZ_MCBRIDE_ITERATIONS):
        responses = [
            lagged(all_pole(prefilter, response), [*range(1, order + 1), 0])
            for _, response in regression.segments
        ]
        rows = np.ascontiguousarray(regression.reduce(prefilter, ages, responses).T)
        solutions = {delay: solve_rows(rows[chosen]) for delay, chosen in columns.items()}
        delay = min(solutions, key=lambda d: solutions[d][1])
        prefilter = _stabilised(np.r_[1.0, -solutions[delay][0][-order:]])
    return prefilter, delay


class Search:
    """Fits models of growing order until two orders in a row bring nothing.

    Args:
        regression: The data.
        inflation: By how much correlated errors overstate the evidence of each sample.
    """

    def __init__(self, regression: Regression, inflation: float) -> None:
        self._regression = regression
        self._independent_count = regression.count / inflation
        self._fits: dict[Structure, Fit] = {}

    def score(self, fit: Fit) -> float:
        """Return the BIC, relative to a model in which the command does nothing."""
        share = fit.cost / self._regression.cost_without_model + ROUNDING_SHARE
        # Each pole also brings an initial state to each segment.
        segments = len(self._regression.segments)
        terms = fit.structure.terms * self._regression.command_count
        parameters = fit.structure.order * (1 + segments / 2) + terms
        count = self._independent_count
        return count * math.log(share) + parameters * math.log(self._regression.count)

    def run(self, max_order: int = MAX_ORDER) -> list[Fit]:
        """Return every model that was tried, best first."""
        best_by_order: list[Fit] = []
        for order in range(1, max_order + 1):
            best_by_order.append(self._best_of_order(order, best_by_order[-1:]))
            if order - min(best_by_order, key=self.score).structure.order >= 2:
                break
        # A model may owe its lead to frequencies where the noise is strong. Judge it by those.
        for _ in range(3):
            best = min(self._fits.values(), key=self.score)
            count = self._regression.count / variance_inflation(self._regression.linearise(best))
            self._independent_count = min(self._independent_count, count)
            if min(self._fits.values(), key=self.score) is best:
                break
        return sorted(self._fits.values(), key=self.score)

    def _best_of_order(self, order: int, simpler: list[Fit]) -> Fit:
        prefilters = [np.poly([TYPICAL_POLE] * min(order, 2)), *(f.denominator for f in simpler)]
        starts = [_steiglitz_mcbride(self._regression, start, order) for start in prefilters]
        starts += [(np.convolve(f.denominator, [1, -0.5]), f.delay_samples) for f in simpler]
        trials = [
            self._regression.fit_numerator(poles, structure)
            for poles, delay in starts
            if _allowed(structure := Structure(order, order, delay))
        ]
        trials = sorted(trials, key=self.score)[:2]
        best = min((self._fit(t.denominator, t.structure) for t in trials), key=self.score)
        if simpler and self.score(best) > self.score(simpler[0]) + RIVAL_SCORE_GAP:
            return best
        while True:
            _, terms, delay = best.structure
            moves = [(0, -1), (0, 1), (-1, 0), (-1, 1), (1, 0), (1, -1)]
            near = [Structure(order, terms + more, delay + later) for more, later in moves]
            fits = [
                self._fit(best.denominator, s) for s in near if _allowed(s) and s not in self._fits
            ]
            challenger = min([best, *fits], key=self.score)
            if challenger is best:
                return best
            best = challenger

    def _fit(self, denominator: Floats, structure: Structure) -> Fit:
        fit = self._regression.refine(denominator, structure)
        if structure not in self._fits or fit.cost < self._fits[structure].cost:
            self._fits[structure] = fit
        return self._fits[structure]


def search_sample(signals: Signals) -> Signals:
    """Of a long flight, keep the liveliest piece of each sixth, so the search's cost is bounded."""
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


def pilot_fit(regression: Regression) -> Fit:
    """Return a quick model of low order, from whose errors the noise can be judged."""
    if regression.cost_without_model < 1e-12 * regression.count:
        raise Unsupported("has a measured acceleration that never changes; check the mapping")
    return Search(regression, inflation=1.0).run(max_order=2)[0]


def best_and_rivals(
    search: Search, signals: Signals, unwanted: Callable[[Fit], bool] = lambda _: False
) -> tuple[list[Fit], Floats]:
    """Run the search. Return the models that the data cannot rule out, best first, and odds."""
    fits = search.run()
    if search.score(fits[0]) > -MIN_EVIDENCE:
        raise Unsupported(
            follows_without_model(signals)
            or f"shows no response to its command within {MAX_DELAY_SAMPLES * PERIOD_S:g} s; "
            "check the mapping's fields, up axis and clocks"
        )
    fits = [fit for fit in fits if not unwanted(fit)] or fits
    worst_score = search.score(fits[0]) + RIVAL_SCORE_GAP
    fits = [fit for fit in fits if search.score(fit) <= worst_score][: MAX_RIVALS + 1]
    # Half as sharp as the BIC's own odds: none of the models is the vehicle.
    odds = np.exp([(search.score(fits[0]) - search.score(fit)) / 4 for fit in fits])
    return fits, odds / odds.sum()
