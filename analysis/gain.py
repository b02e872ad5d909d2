"""The ℓ2 gain γ from command to acceleration, and the Lipschitz constant that it allows."""

from dataclasses import dataclass, replace

import numpy as np

from analysis.identification.model import DRAWS, Model, identify_vehicle
from analysis.plausibility import doubts_about
from analysis.results import PerAxis, Unsupported
from analysis.spectrum import Band, MeasuredResponse, measured_response
from flight.conventions import PERIOD_S, RATE_HZ, Complexes, Floats
from flight.log import FlightLog
from flight.settings import ControllerSettings

__all__ = ["estimate_gain"]

# Above 95 %, because the same data chose the model.
POSTERIOR_QUANTILE = 0.99
# For what no linear fit sees: at 25° of tilt, a simulated Bebop shows 4 % less than its true gain.
MODEL_MARGIN = 1.05
# Outside the band, the model counts only where it is at least this sure.
MAX_RELATIVE_STD = 0.1
MIN_BAND_RATIO = 3.0
MAX_RISE_PER_OCTAVE = 1.15


@dataclass(frozen=True)
class AxisGain:
    """γ of one axis, and the gain over frequency that it is the peak of."""

    gamma: float
    gamma_upper: float
    peak_hz: float
    band: Band
    frequencies_hz: Floats
    gain: Floats
    gain_std: Floats
    measured: MeasuredResponse
    small_signal_factor: float
    """What γ was raised by, because the vehicle saturates."""
    plausible: bool


@dataclass(frozen=True)
class GainResult:
    """γ by axis, and the certificate L·γ_upper < 1 for the axes that have one."""

    axes: PerAxis[AxisGain]
    settings: ControllerSettings
    of_twin: bool = False
    """A twin only repeats its model, without that model's uncertainty, so it certifies nothing."""

    @property
    def lipschitz_max(self) -> float | None:
        """1 / the largest upper bound. None without a γ, and for a twin."""
        if self.of_twin:
            return None
        return min((1 / axis.gamma_upper for axis in self.axes.found.values()), default=None)

    @property
    def plausible(self) -> bool:
        """Whether no axis suggests a mistake of sign or unit."""
        return all(axis.plausible for axis in self.axes.found.values())

    @property
    def certified(self) -> bool | None:
        """Whether the configured L is below `lipschitz_max`. Only a LipNet has an L."""
        if self.of_twin:
            return False
        if self.lipschitz_max is None:
            return None
        return (
            self.plausible
            and self.settings.is_bounded
            and self.settings.lipschitz < self.lipschitz_max
        )


def estimate_gain(
    log: FlightLog,
    settings: ControllerSettings | None = None,
    *,
    models: PerAxis[Model] | None = None,
) -> GainResult:
    """Estimate γ as the peak of the identified frequency response.

    Args:
        log: The flight.
        settings: The controller to certify; by default the one in the log.
        models: The log's identified models, if they are at hand.

    Notes:
        A resonance far outside the excited band leaves no trace in the data, and a command of
        only two levels cannot show that the vehicle saturates.
    """
    axes = (models or identify_vehicle(log)).derive(lambda _, model: _axis_gain(model))
    return GainResult(axes, settings or log.controller, log.is_twin)


def _upper_bound(draws: Complexes) -> float:
    return float(np.quantile(np.abs(draws).max(axis=1), POSTERIOR_QUANTILE))


def _measured_gain(model: Model) -> MeasuredResponse:
    """Return the model's response plus what its residual still owes to the command.

    Welch's method blurs peaks and is thrown by sweeps. On the residual alone, neither matters.
    """
    signals = model.fitted
    residual = signals.response - model.best.mean.simulate(signals.command)
    missed = measured_response(replace(signals, response=residual))
    return replace(missed, ratio=missed.ratio + model.best.response(missed.frequencies_hz))


def _axis_gain(model: Model) -> AxisGain:
    band, best = model.band, model.best
    if band.high_hz < MIN_BAND_RATIO * band.low_hz:
        raise Unsupported(f"was excited only in {band}, too narrow a band to bound its gain")
    resonances_hz = np.abs(np.angle(np.roots(best.mean.denominator))) / (2 * np.pi * PERIOD_S)
    grid_hz = np.geomspace(min(band.low_hz, 0.02), RATE_HZ / 2, 600)
    grid_hz = np.union1d(grid_hz, resonances_hz[resonances_hz > grid_hz[0]])
    gain, std = np.abs(best.response(grid_hz)), best.response_std(grid_hz)
    in_band = (grid_hz >= band.low_hz) & (grid_hz <= band.high_hz)
    excited_peak = np.abs(best.response(band.frequencies_hz)).max()
    trusted = in_band | (std <= MAX_RELATIVE_STD * np.maximum(gain, excited_peak))
    trusted &= grid_hz <= model.signals.max_hz
    peak = int(np.argmax(np.where(trusted, gain, 0.0)))
    beyond = np.abs(np.log2(grid_hz / grid_hz[peak])) <= 1
    if gain[beyond].max() > MAX_RISE_PER_OCTAVE * gain[peak]:
        raise Unsupported(f"has a gain that still rises at the edge of {band}; excite a wider band")
    bounds = [
        _upper_bound(best.response_draws(grid_hz[trusted], DRAWS)),
        _upper_bound(model.response_draws(band.frequencies_hz)),
    ]
    # A peak that the data shows clearly counts, even if no model caught it.
    direct = _measured_gain(model)
    direct_gain = np.abs(direct.ratio)
    missed = direct_gain - 4 * direct.std > max(bounds)
    bounds += (direct_gain + 2 * direct.std)[missed].tolist()
    likeliest, largest = model.small_signal_factors
    return AxisGain(
        gamma=likeliest * float(direct_gain[missed].max(initial=gain[peak])),
        gamma_upper=MODEL_MARGIN * largest * max(bounds),
        peak_hz=float(grid_hz[peak]),
        band=band,
        frequencies_hz=grid_hz,
        gain=np.where(trusted, gain, np.nan),
        gain_std=std,
        measured=direct,
        small_signal_factor=likeliest,
        plausible=not any(doubt.grave for doubt in doubts_about(model)),
    )
