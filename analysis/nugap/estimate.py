"""The ν-gap between a flight's response and the reference model, on the excited band."""

from dataclasses import dataclass

import numpy as np

from analysis.alignment import alignment_samples
from analysis.identification.model import Model, fit_model, identify_vehicle
from analysis.metrics import convergence_sample
from analysis.results import PerAxis
from analysis.signals import axis_signals, measured, model_error, rms
from analysis.spectrum import Band
from analysis.threads import one_thread
from flight.control.planar import reference_coefficients
from flight.conventions import PERIOD_S, Complexes, Floats
from flight.log import FlightLog
from flight.settings import ControllerSettings


@dataclass(frozen=True)
class Gap:
    """The peak of the chordal distance, and the distance at each excited frequency."""

    value: float
    std: float
    distance: Floats
    distance_std: Floats

    @property
    def bounds(self) -> tuple[float, float]:
        """The 3σ interval."""
        return max(0.0, self.value - 3 * self.std), min(1.0, self.value + 3 * self.std)


@dataclass(frozen=True)
class AxisGap:
    """One axis's ν-gap, with the delay taken out (`aligned`) and left in (`raw`)."""

    aligned: Gap
    raw: Gap
    band: Band
    delay_samples: int
    start_s: float


def chordal_distance(first: Complexes, second: Complexes) -> Floats:
    """Return |P1 − P2| / √((1 + |P1|²)(1 + |P2|²))."""
    return np.asarray(np.abs(first - second) / np.hypot(1, abs(first)) / np.hypot(1, abs(second)))


def reference_response(alpha: float, beta: float, frequencies_hz: Floats, delay: int) -> Complexes:
    """Return the frequency response of α/(z − β), `delay` samples late."""
    z = np.exp(2j * np.pi * PERIOD_S * frequencies_hz)
    return np.asarray(alpha / (z - beta) / z**delay)


@one_thread
def estimate_nu_gap(
    log: FlightLog,
    settings: ControllerSettings | None = None,
    *,
    models: PerAxis[Model] | None = None,
) -> PerAxis[AxisGap]:
    """Estimate the ν-gap from the reference model to the response from u to a.

    Args:
        log: The flight.
        settings: Gives the reference model for a log without adaptation; by default the log's.
        models: The log's identified models, if they are at hand.

    Notes:
        Data from a band cannot check the winding condition or the other frequencies, so the ν-gap
        over all frequencies may be larger. An adapted vehicle is not linear: the figure is that of
        its best linear model after convergence.

    Returns:
        By axis, the ν-gap in [0, 1] with the delay taken out (`aligned`) and left in (`raw`).
        An axis that the data cannot support is in `skipped`, with the reason.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
        >>> round(estimate_nu_gap(log).found["x"].aligned.value, 1)
        0.4
    """
    models = models or identify_vehicle(log)
    delays = alignment_samples(log, models)
    adapted = log.controller.adapt != "none"
    followed = log.controller if adapted or settings is None else settings

    return models.derive(lambda axis, model: axis_gap(log, axis, followed, delays[axis], model))


def axis_gap(
    log: FlightLog,
    axis: str,
    followed: ControllerSettings,
    delay_samples: int,
    vehicle: Model | None = None,
) -> AxisGap:
    """Return one axis's ν-gap. The model of the `vehicle` saves a fit where u is the command."""
    start, model, command = 0, vehicle, log.column(f"u_{axis}")
    if model is None or not np.array_equal(command, log.column(f"cmd_a{axis}"), equal_nan=True):
        response, wanted = measured(log, axis), log.column(f"model_a{axis}")
        if log.controller.adapt != "none":
            start = convergence_sample(model_error(response, wanted, delay_samples), wanted) or 0
        model = fit_model(axis_signals(log, axis, "u_{}", start))
    coefficients = reference_coefficients(followed, axis)
    aligned, raw = (
        _gap(model, reference_response(*coefficients, model.band.frequencies_hz, delay))
        for delay in (delay_samples, 0)
    )
    return AxisGap(aligned, raw, model.band, delay_samples, start * PERIOD_S)


def _gap(model: Model, reference: Complexes) -> Gap:
    frequencies_hz = model.band.frequencies_hz
    distance = chordal_distance(model.best.response(frequencies_hz), reference)
    draws = chordal_distance(model.response_draws(frequencies_hz), reference)
    # About the reported value, so that the rivals' disagreement counts.
    spread = np.sqrt(np.mean((draws - distance) ** 2, axis=0))
    return Gap(float(distance.max()), rms(draws.max(axis=1) - distance.max()), distance, spread)
