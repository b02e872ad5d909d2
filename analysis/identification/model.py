"""From signals to a model, with the rivals that the data cannot rule out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from analysis.coherence import follows_without_model
from analysis.heading import find_sideways
from analysis.identification.first_order import FirstOrder, refined, summarise
from analysis.identification.instrument import (
    MIN_SHARE,
    OPEN_LOOP_SHARE,
    explained_command,
    without_feedback,
)
from analysis.identification.noise import variance_inflation, whitening_filter
from analysis.identification.posterior import Posterior, posterior
from analysis.identification.regression import Fit, Regression, is_stable
from analysis.identification.search import MAX_DELAY_SAMPLES, RIVAL_SCORE_GAP, Search
from analysis.results import PerAxis, Unsupported, per_axis
from analysis.signals import Signals, axis_signals
from analysis.spectrum import Band, excited_band
from analysis.threads import one_thread
from flight.conventions import PERIOD_S, Complexes, Floats, to_samples
from flight.log import FlightLog

MAX_RIVALS = 5
DRAWS, MAX_DRAW_ATTEMPTS = 2000, 100
MIN_EVIDENCE = 20.0
SEARCH_CHUNK_S, SEARCH_CHUNKS = 30.0, 6


@dataclass(frozen=True)
class Model:
    """The best model of one axis, its rivals, and the data that they rest on."""

    best: Posterior
    rivals: tuple[Posterior, ...]
    odds: Floats
    """Of the best model and then of each rival; they sum to one."""
    signals: Signals
    fitted: Signals
    """The signals without what feedback added, if there is an instrument."""
    instrument_share: float | None
    whitening: Floats
    regression: Regression
    band: Band
    may_have_drag: bool

    def response_draws(self, frequencies_hz: Floats) -> Complexes:
        """Return draws of the response (draws × frequencies) from all the models, by their odds."""
        counts = np.ceil(DRAWS * self.odds).astype(int)
        models = zip((self.best, *self.rivals), counts, strict=True)
        return np.concatenate([m.response_draws(frequencies_hz, count) for m, count in models])

    def draw(self, rng: np.random.Generator) -> Fit:
        """Return a stable model from the posterior, rivals included."""
        chosen = (self.best, *self.rivals)[rng.choice(len(self.odds), p=self.odds)]
        mean, terms = chosen.mean, chosen.mean.structure.terms
        for _ in range(MAX_DRAW_ATTEMPTS):
            step = chosen.root @ rng.standard_normal(len(chosen.root))
            denominator = mean.denominator + np.r_[0.0, step[terms:]]
            if is_stable(denominator):
                return replace(
                    mean, numerator=mean.numerator + step[:terms], denominator=denominator
                )
        return mean

    @cached_property
    def summary(self) -> FirstOrder:
        """K, τ and the delay."""
        sample = search_sample(self.fitted)
        rough = summarise(Regression(sample, self.whitening), self.may_have_drag)
        return rough if sample is self.fitted else refined(rough, self.regression)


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


def best_and_rivals(search: Search, signals: Signals) -> tuple[list[Fit], Floats]:
    """Run the search. Return the models that the data cannot rule out, best first, and odds."""
    fits = search.run()
    if search.score(fits[0]) > -MIN_EVIDENCE:
        raise Unsupported(
            follows_without_model(signals)
            or f"shows no response to its command within {MAX_DELAY_SAMPLES * PERIOD_S:g} s; "
            "check the mapping's fields, up axis and clocks"
        )
    worst_score = search.score(fits[0]) + RIVAL_SCORE_GAP
    fits = [fit for fit in fits if search.score(fit) <= worst_score][: MAX_RIVALS + 1]
    # Half as sharp as the BIC's own odds: none of the models is the vehicle.
    odds = np.exp([(search.score(fits[0]) - search.score(fit)) / 4 for fit in fits])
    return fits, odds / odds.sum()


def fit_model(signals: Signals, may_have_drag: bool = True) -> Model:
    """Choose the order and the delay, and fit them on all the segments."""
    sample = search_sample(signals)
    plain = Regression(sample)
    pilot = pilot_fit(plain)
    fitted, share = signals, None
    if signals.instrument is not None:
        explained, share = explained_command(signals)
        if MIN_SHARE <= share < OPEN_LOOP_SHARE:
            fitted = without_feedback(signals, explained, pilot)
            sample = replace(fitted, segments=sample.segments)
            plain = Regression(sample)
    whitening = whitening_filter(plain.linearise(pilot))
    whitened = Regression(sample, whitening)
    search = Search(whitened, variance_inflation(whitened.linearise(pilot)))
    fits, odds = best_and_rivals(search, signals)
    regression = Regression(fitted, whitening)
    if sample.segments != signals.segments:
        fits = [regression.refine(fit.denominator, fit.structure) for fit in fits]
    best, *rivals = (posterior(regression, fit) for fit in fits)
    return Model(
        best,
        tuple(rivals),
        odds,
        signals,
        fitted,
        share,
        whitening,
        regression,
        excited_band(fitted),
        may_have_drag,
    )


@one_thread
def identify_vehicle(log: FlightLog, rough: bool = False) -> PerAxis[Model]:
    """Model each axis from what was sent to what was measured; if `rough`, from three minutes."""
    source = log.metadata.source
    may_have_drag = source is None or source.acceleration_from != "tilt"
    sideways = find_sideways(log)

    def identify(axis: str) -> Model:
        signals = axis_signals(log, axis)
        if sideways:
            raise Unsupported(sideways.describe(axis))
        return fit_model(search_sample(signals) if rough else signals, may_have_drag)

    return per_axis(identify)
