"""From signals to a model, with the rivals that the data cannot rule out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from analysis.identification.first_order import FirstOrder, summarise
from analysis.identification.noise import variance_inflation, whitening_filter
from analysis.identification.posterior import Posterior, posterior
from analysis.identification.regression import Regression
from analysis.identification.search import MAX_DELAY_SAMPLES, RIVAL_SCORE_GAP, Search
from analysis.results import PerAxis, Unsupported, per_axis
from analysis.signals import Signals, excited_signals, measured
from analysis.spectrum import Band, excited_band
from flight.conventions import PERIOD_S, to_samples
from flight.log import FlightLog

MAX_RIVALS = 5
MIN_EVIDENCE = 20.0
SEARCH_CHUNK_S, SEARCH_CHUNKS = 30.0, 6


@dataclass(frozen=True)
class Model:
    """The best model of one axis, its rivals, and the data that they rest on."""

    best: Posterior
    rivals: tuple[Posterior, ...]
    signals: Signals
    regression: Regression
    band: Band

    @cached_property
    def summary(self) -> FirstOrder:
        """K, τ and the delay."""
        return summarise(self.regression)


def _search_sample(signals: Signals) -> Signals:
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
    return Signals(signals.command, signals.response, tuple(s for c in kept for s in c.segments))


def fit_model(signals: Signals) -> Model:
    """Choose the order and the delay, and fit them on all the segments."""
    sample = _search_sample(signals)
    plain = Regression(sample)
    if plain.cost_without_model < 1e-12 * plain.count:
        raise Unsupported("has a measured acceleration that never changes; check the mapping")
    pilot = Search(plain, inflation=1.0).run(max_order=2)[0]
    whitening = whitening_filter(plain.linearise(pilot))
    whitened = Regression(sample, whitening)
    search = Search(whitened, variance_inflation(whitened.linearise(pilot)))
    fits = search.run()
    if search.score(fits[0]) > -MIN_EVIDENCE:
        raise Unsupported(
            f"shows no response to its command within {MAX_DELAY_SAMPLES * PERIOD_S:g} s; "
            "check the mapping's fields and clocks"
        )
    worst_score = search.score(fits[0]) + RIVAL_SCORE_GAP
    fits = [fit for fit in fits if search.score(fit) <= worst_score][: MAX_RIVALS + 1]
    regression = Regression(signals, whitening)
    if sample is not signals:
        fits = [regression.refine(fit.denominator, fit.structure) for fit in fits]
    best, *rivals = (posterior(regression, fit) for fit in fits)
    return Model(best, tuple(rivals), signals, regression, excited_band(signals))


def identify_vehicle(log: FlightLog) -> PerAxis[Model]:
    """Model each axis from what the vehicle was sent to what was measured."""
    return per_axis(
        lambda axis: fit_model(excited_signals(log.column(f"cmd_a{axis}"), measured(log, axis)))
    )
