"""One row of the 2×2 response: the model of one acceleration from both commands.

A row is identified in four steps: an initial fit, the removal of outliers, the choice of a
structure by the BIC, and a prediction-error fit of the best model and its rivals.
"""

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
    fit_prediction_error,
    prediction_error_posterior,
    residuals_of,
    variance_inflation,
)
from analysis.identification.structure import (
    ROUNDING_SHARE,
    SEARCH_CHUNK_S,
    StructureSearch,
    initial_fit,
    search_subset,
    select_models,
)
from analysis.identification.validation import ResidualAnalysis, analyse_residuals
from analysis.signals.segments import Signals
from analysis.signals.spectra import Band, excited_band
from flight.conventions import Floats, to_samples

# An outlier is a residual that differs from the median of this many samples by this many robust
# standard deviations, and by this share of the response's RMS. Anything longer or smaller may be
# real motion. They were tuned with the bound on γ, on the vehicles of tests/planar_plants.py.
OUTLIER_WINDOW_SAMPLES, OUTLIER_DEVIATIONS, OUTLIER_RESPONSE_SHARE = 7, 5.0, 0.25
# With a barely damped pole, an initial state or the noise model can imitate a line of a multisine.
# Such a model has a good BIC, but it simulates badly. So a model is dropped if its residuals are
# over this many times the smallest. The ratio was chosen by judgement.
MAX_ERROR_RATIO = 2.0
# Fitting more would cost memory, and hardly tighten a bound. The drift uses the whole flight.
MAX_FITTED_S = 1200.0


def without_outliers(signals: Signals, fit: Fit) -> Signals:
    """Return the signals with short spikes removed from the response, by a median filter."""
    errors, excess = residuals_of(fit, signals), np.zeros(len(signals.response))
    for part in signals.segments:
        median = ndimage.median_filter(errors[part], OUTLIER_WINDOW_SAMPLES, mode="mirror")
        excess[part] = errors[part] - median
    good = signals.good
    limit = max(
        OUTLIER_DEVIATIONS * stats.median_abs_deviation(excess[good], scale="normal"),
        OUTLIER_RESPONSE_SHARE * float((signals.response - excess)[good].std()),
    )
    return replace(signals, response=signals.response - excess * (np.abs(excess) > limit))


@dataclass(frozen=True)
class RowFit:
    """A point estimate of one row, its data, and the filter that whitens its residuals."""

    signals: Signals
    whitening: Floats
    fit: Fit

    @cached_property
    def band(self) -> Band:
        """The frequencies at which the axis's own command is strong."""
        return excited_band(self.signals)


@dataclass(frozen=True)
class Row:
    """An identified row: the best model and its rivals, each with its posterior."""

    nominal: RowFit
    """The best model as a point estimate."""
    models: tuple[Posterior, ...]
    """Best first."""
    probabilities: Floats
    residual_analysis: ResidualAnalysis


def initial_row_fit(signals: Signals) -> Fit:
    """Return a model of low order to start from."""
    return initial_fit(Regression(search_subset(signals)))


def refit(signals: Signals, start: Fit) -> RowFit:
    """Fit a model with the structure of `start`, by the prediction-error method."""
    sample = search_subset(signals)
    fit, noise = fit_prediction_error(start, sample, excited_band(sample).high_hz)
    return RowFit(signals, noise.whitening, fit)


def _fitted_subset(signals: Signals) -> Signals:
    """Of a very long flight, keep the pieces that the search used, and others spread evenly."""
    size, every = to_samples(SEARCH_CHUNK_S), math.ceil(signals.duration_s / MAX_FITTED_S)
    if every == 1:
        return signals
    starts = range(signals.segments[0].start, signals.segments[-1].stop, every * size)
    spread = [part for start in starts for part in signals.between(start, start + size).segments]
    by_start = {part.start: part for part in (*spread, *search_subset(signals).segments)}
    return replace(signals, segments=tuple(by_start[start] for start in sorted(by_start)))


def choose_model(nominal: RowFit, unwanted: Callable[[Fit], bool] = lambda _: False) -> Row:
    """Choose the order and the delay, and fit the model and its rivals."""
    signals, sample = _fitted_subset(nominal.signals), search_subset(nominal.signals)
    regression = Regression(sample, nominal.whitening)
    search = StructureSearch(regression, variance_inflation(regression.linearise(nominal.fit)))
    return fit_row(nominal, *select_models(search, signals, unwanted), unwanted)


def fit_row(
    nominal: RowFit, starts: Sequence[Fit], probabilities: Floats, unwanted: Callable[[Fit], bool]
) -> Row:
    """Fit each of `starts` by the prediction-error method, and return the row.

    Models that simulate badly are dropped. So are `unwanted` ones, unless no other is left.
    """
    signals = _fitted_subset(nominal.signals)
    fitted = [fit_prediction_error(fit, signals, nominal.band.high_hz) for fit in starts]
    errors = np.array([residuals_of(fit, signals)[signals.good].std() for fit, _ in fitted])
    # Without noise, the processor's rounding would pick the model.
    rounding = math.sqrt(ROUNDING_SHARE) * signals.response[signals.good].std()
    kept = errors <= max(MAX_ERROR_RATIO * errors.min(), rounding)
    wanted = kept & ~np.array([unwanted(fit) for fit, _ in fitted])
    kept = wanted if wanted.any() else kept
    fitted, probabilities = (
        list(compress(fitted, kept)),
        probabilities[kept] / probabilities[kept].sum(),
    )
    models = tuple(prediction_error_posterior(fit, signals, noise) for fit, noise in fitted)
    best, noise = fitted[0]
    return Row(
        RowFit(nominal.signals, noise.whitening, best),
        models,
        probabilities,
        analyse_residuals(best, signals),
    )
