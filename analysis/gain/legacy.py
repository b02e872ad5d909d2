"""The model and γ of older dataset releases: axis by axis, and constant in time.

That γ can be below the truth, so it certifies nothing. `lipflight release reproduce` computes it
where a published figure differs from today's, to show that the method is the cause.

The constants are those that the releases were made with, and must not follow today's.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import signal

from analysis.identification.model import Model, check_plausibility, fit_model, may_have_drag
from analysis.identification.output_error import LEAD_IN_SAMPLES, Fit, solve
from analysis.identification.prediction_error import DRAWS, variance_inflation
from analysis.identification.structure import search_subset
from analysis.results import PerAxis, Unsupported, per_axis
from analysis.signals.checks import find_sideways
from analysis.signals.segments import Signals, axis_signals
from analysis.signals.spectra import measured_response
from flight.conventions import PERIOD_S, RATE_HZ, Complexes, Floats
from flight.log import FlightLog

LIMIT_QUANTILES = (0.3, 0.45, 0.6, 0.7, 0.8, 0.88, 0.95, 0.99)
# In units of χ²: what a saturation must explain, and how much worse a rival one may be.
MIN_CHI_SQUARED, MAX_RIVAL_GAP = 12.0, 6.0
# A saturation that explains less of the squared error than this is ignored.
MIN_ERROR_SHARE = 0.02
SATURATIONS: tuple[Callable[[Floats], Floats], ...] = (lambda x: np.clip(x, -1, 1), np.tanh)

POSTERIOR_QUANTILE, MODEL_MARGIN = 0.99, 1.05
MAX_RELATIVE_STD, MIN_BAND_RATIO, MAX_RISE_PER_OCTAVE = 0.1, 3.0, 1.15


def _limited_responses(command: Floats, fit: Fit, sizes: tuple[Floats, Floats]) -> Iterator[Floats]:
    """Yield the linear response, and then those with a limit before or after the dynamics."""
    linear = fit.simulate(command)
    yield linear
    for shape in SATURATIONS:
        for before, after in zip(*sizes, strict=True):
            yield fit.simulate(before * shape(command / before))
            yield after * shape(linear / after)


def _small_signal_factors(signals: Signals, fit: Fit, whitening: Floats) -> tuple[float, float]:
    """Return the small-signal gain over the linear fit's: the most probable, and the largest.

    Both are 1 unless the data shows a saturation. A command of only two levels cannot show one.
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
        scores[0] < MIN_CHI_SQUARED
        or costs[best] > (1 - MIN_ERROR_SHARE) * costs[0]
        or math.isclose(gains[0], 0)
    ):
        return 1.0, 1.0
    factors = np.maximum(1.0, gains / gains[0])
    return float(factors[best]), float(factors[scores <= MAX_RIVAL_GAP].max())


def identify_each_axis(log: FlightLog) -> PerAxis[Model]:
    """Model each axis alone, by output error."""
    sideways = find_sideways(log)

    def identify(axis: str) -> Model:
        signals = axis_signals(log, axis)
        if sideways:
            raise Unsupported(sideways.describe(axis))
        return fit_model(signals, may_have_drag(log))

    return per_axis(identify)


def legacy_metrics(log: FlightLog, models: PerAxis[Model]) -> dict[str, float]:
    """Return the metrics of the stage `gamma` in those releases, for the logged controller."""
    found = models.derive(lambda _, model: _axis_metrics(model)).found
    metrics = {f"{key}_{axis}": value for axis in found for key, value in found[axis].items()}
    if not found or log.is_twin:
        return metrics
    settings = log.controller
    limit = 1 / max(values["gamma_upper"] for values in found.values())
    plausible = not any(
        doubt.is_fatal for axis in found for doubt in check_plausibility(models.found[axis])
    )
    return metrics | {
        "lipschitz_max": limit,
        "lipschitz_checked": settings.lipschitz,
        "certified": float(plausible and settings.is_bounded and settings.lipschitz < limit),
        "gamma_plausible": float(plausible),
        "gamma_axes": len(found),
    }


def _upper_bound(draws: Complexes) -> float:
    return float(np.quantile(np.abs(draws).max(axis=1), POSTERIOR_QUANTILE))


def _axis_metrics(model: Model) -> dict[str, float]:
    band, best, signals = model.band, model.best, model.direct.signals
    resonances_hz = np.abs(np.angle(np.roots(best.mean.denominator))) / (2 * np.pi * PERIOD_S)
    grid_hz = np.geomspace(min(band.low_hz, 0.02), RATE_HZ / 2, 600)
    grid_hz = np.union1d(grid_hz, resonances_hz[resonances_hz > grid_hz[0]])
    gain, std = np.abs(best.response(grid_hz)), best.response_std(grid_hz)
    in_band = (grid_hz >= band.low_hz) & (grid_hz <= band.high_hz)
    excited_peak = np.abs(best.response(band.frequencies_hz)).max()
    reliable = in_band | (std <= MAX_RELATIVE_STD * np.maximum(gain, excited_peak))
    reliable &= grid_hz <= signals.max_hz
    peak = int(np.argmax(np.where(reliable, gain, 0.0)))
    beyond = np.abs(np.log2(grid_hz / grid_hz[peak])) <= 1
    still_rises = gain[beyond].max() > MAX_RISE_PER_OCTAVE * gain[peak]
    if still_rises or band.high_hz < MIN_BAND_RATIO * band.low_hz:
        raise Unsupported("has too narrow a band")
    bounds = [
        _upper_bound(best.response_draws(grid_hz[reliable], DRAWS)),
        _upper_bound(model.response_draws(band.frequencies_hz)),
    ]
    errors = signals.response - best.mean.simulate(signals.command)
    of_residuals = measured_response(replace(signals, response=errors))
    direct_gain = np.abs(of_residuals.ratio + best.response(of_residuals.frequencies_hz))
    missed = direct_gain - 4 * of_residuals.std > max(bounds)
    bounds += (direct_gain + 2 * of_residuals.std)[missed].tolist()
    sample = search_subset(model.signals)
    most_probable, largest = _small_signal_factors(sample, best.mean, model.direct.whitening)
    return {
        "gamma": most_probable * float(direct_gain[missed].max(initial=gain[peak])),
        "gamma_upper": MODEL_MARGIN * largest * max(bounds),
        "gamma_peak_hz": float(grid_hz[peak]),
        "gamma_band_low_hz": band.low_hz,
        "gamma_band_high_hz": band.high_hz,
    }
