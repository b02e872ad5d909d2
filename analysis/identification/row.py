"""One row of the 2×2 response: how one axis answers its own command and the other axis's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import ndimage, stats

from analysis.identification.output_error import Fit, Regression
from analysis.identification.prediction_error import (
    Posterior,
    errors_of,
    fit_with_noise,
    posterior_with_noise,
    variance_inflation,
)
from analysis.identification.structure import (
    ROUNDING_SHARE,
    SEARCH_CHUNK_S,
    Search,
    best_and_rivals,
    pilot_fit,
    search_sample,
)
from analysis.identification.validation import Support, support_of
from analysis.signals.segments import Signals
from analysis.signals.spectra import Band, excited_band
from flight.conventions import Floats, to_samples

# A glitch is an error that stands out of this many samples, by this many standard deviations,
# and by this share of the response. Anything longer or smaller may be the vehicle's doing.
GLITCH_WINDOW_SAMPLES, GLITCH_DEVIATIONS, GLITCH_RESPONSE_SHARE = 7, 5.0, 0.25
# A pole that hardly decays lets an initial state, or the noise, stand in for a line of a multisine.
# Such a model scores well, but its simulation has many times the errors of its rivals.
MAX_ERROR_RATIO = 2.0
# More would cost memory, and hardly tighten a bound. The drift is judged on all of a flight.
MAX_FITTED_S = 1200.0


def without_glitches(signals: Signals, fit: Fit) -> Signals:
    """Replace the samples in which the measurement jumps away and straight back."""
    errors, excess = errors_of(fit, signals), np.zeros(len(signals.response))
    for part in signals.segments:
        usual = ndimage.median_filter(errors[part], GLITCH_WINDOW_SAMPLES, mode="mirror")
        excess[part] = errors[part] - usual
    good = signals.good
    limit = max(
        GLITCH_DEVIATIONS * stats.median_abs_deviation(excess[good], scale="normal"),
        GLITCH_RESPONSE_SHARE * float((signals.response - excess)[good].std()),
    )
    return replace(signals, response=signals.response - excess * (np.abs(excess) > limit))


@dataclass(frozen=True)
class RowFit:
    """A model of one row, and the filter that whitens its errors."""

    signals: Signals
    whitening: Floats
    fit: Fit

    @cached_property
    def band(self) -> Band:
        """The frequencies at which the axis's own command is strong."""
        return excited_band(self.signals)


@dataclass(frozen=True)
class Row:
    """The best model of a row and its rivals, each with its uncertainty."""

    rough: RowFit
    models: tuple[Posterior, ...]
    odds: Floats
    support: Support


def first_fit(signals: Signals) -> Fit:
    """Return a model of low order to start from."""
    return pilot_fit(Regression(search_sample(signals)))


def refit(signals: Signals, start: Fit) -> RowFit:
    """Fit a model of the same shape as `start`, and its noise."""
    sample = search_sample(signals)
    fit, noise = fit_with_noise(start, sample, excited_band(sample).high_hz)
    return RowFit(signals, noise.whitening, fit)


def _thinned(signals: Signals) -> Signals:
    """Of a very long flight, keep the pieces that the search saw and others spread evenly."""
    size, every = to_samples(SEARCH_CHUNK_S), math.ceil(signals.duration_s / MAX_FITTED_S)
    if every == 1:
        return signals
    starts = range(signals.segments[0].start, signals.segments[-1].stop, every * size)
    spread = [part for start in starts for part in signals.between(start, start + size).segments]
    by_start = {part.start: part for part in (*spread, *search_sample(signals).segments)}
    return replace(signals, segments=tuple(by_start[start] for start in sorted(by_start)))


def choose_model(rough: RowFit, unwanted: Callable[[Fit], bool] = lambda _: False) -> Row:
    """Choose the order and the delay, and fit the model and its rivals."""
    signals, sample = _thinned(rough.signals), search_sample(rough.signals)
    regression = Regression(sample, rough.whitening)
    search = Search(regression, variance_inflation(regression.linearise(rough.fit)))
    return fit_row(rough, *best_and_rivals(search, signals, unwanted), unwanted)


def fit_row(
    rough: RowFit, starts: Sequence[Fit], odds: Floats, unwanted: Callable[[Fit], bool]
) -> Row:
    """Fit models of these shapes together with their noise. An `unwanted` one is a last resort."""
    signals = _thinned(rough.signals)
    fitted = [fit_with_noise(fit, signals, rough.band.high_hz) for fit in starts]
    errors = np.array([errors_of(fit, signals)[signals.good].std() for fit, _ in fitted])
    # Without noise, the processor's rounding would pick the model.
    rounding = math.sqrt(ROUNDING_SHARE) * signals.response[signals.good].std()
    sound = errors <= max(MAX_ERROR_RATIO * errors.min(), rounding)
    wanted = sound & ~np.array([unwanted(fit) for fit, _ in fitted])
    sound = wanted if wanted.any() else sound
    fitted, odds = list(compress(fitted, sound)), odds[sound] / odds[sound].sum()
    models = tuple(posterior_with_noise(fit, signals, noise) for fit, noise in fitted)
    best, noise = fitted[0]
    return Row(
        RowFit(rough.signals, noise.whitening, best), models, odds, support_of(best, signals)
    )
