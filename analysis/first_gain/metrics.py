"""The models and the metrics of the first method."""

from dataclasses import replace

import numpy as np

from analysis.first_gain.saturation import small_signal_factors
from analysis.heading import find_sideways
from analysis.identification.model import DRAWS, Model, fit_model, may_have_drag
from analysis.identification.search import search_sample
from analysis.plausibility import doubts_about
from analysis.results import PerAxis, Unsupported, per_axis
from analysis.signals import axis_signals
from analysis.spectrum import measured_response
from flight.conventions import PERIOD_S, RATE_HZ, Complexes
from flight.log import FlightLog

POSTERIOR_QUANTILE, MODEL_MARGIN = 0.99, 1.05
MAX_RELATIVE_STD, MIN_BAND_RATIO, MAX_RISE_PER_OCTAVE = 0.1, 3.0, 1.15


def identify_each_axis(log: FlightLog) -> PerAxis[Model]:
    """Model each axis alone, by output error."""
    sideways = find_sideways(log)

    def identify(axis: str) -> Model:
        signals = axis_signals(log, axis)
        if sideways:
            raise Unsupported(sideways.describe(axis))
        return fit_model(signals, may_have_drag(log))

    return per_axis(identify)


def first_method_metrics(log: FlightLog, models: PerAxis[Model]) -> dict[str, float]:
    """Return the metrics that the stage `gamma` gave for the controller that flew."""
    found = models.derive(lambda _, model: _axis_metrics(model)).found
    metrics = {f"{key}_{axis}": value for axis in found for key, value in found[axis].items()}
    if not found or log.is_twin:
        return metrics
    settings = log.controller
    limit = 1 / max(values["gamma_upper"] for values in found.values())
    plausible = not any(doubt.grave for axis in found for doubt in doubts_about(models.found[axis]))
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
    trusted = in_band | (std <= MAX_RELATIVE_STD * np.maximum(gain, excited_peak))
    trusted &= grid_hz <= signals.max_hz
    peak = int(np.argmax(np.where(trusted, gain, 0.0)))
    beyond = np.abs(np.log2(grid_hz / grid_hz[peak])) <= 1
    still_rises = gain[beyond].max() > MAX_RISE_PER_OCTAVE * gain[peak]
    if still_rises or band.high_hz < MIN_BAND_RATIO * band.low_hz:
        raise Unsupported("has too narrow a band")
    bounds = [
        _upper_bound(best.response_draws(grid_hz[trusted], DRAWS)),
        _upper_bound(model.response_draws(band.frequencies_hz)),
    ]
    errors = signals.response - best.mean.simulate(signals.command)
    left = measured_response(replace(signals, response=errors))
    direct_gain = np.abs(left.ratio + best.response(left.frequencies_hz))
    missed = direct_gain - 4 * left.std > max(bounds)
    bounds += (direct_gain + 2 * left.std)[missed].tolist()
    sample = search_sample(model.signals)
    likeliest, largest = small_signal_factors(sample, best.mean, model.direct.whitening)
    return {
        "gamma": likeliest * float(direct_gain[missed].max(initial=gain[peak])),
        "gamma_upper": MODEL_MARGIN * largest * max(bounds),
        "gamma_peak_hz": float(grid_hz[peak]),
        "gamma_band_low_hz": band.low_hz,
        "gamma_band_high_hz": band.high_hz,
    }
