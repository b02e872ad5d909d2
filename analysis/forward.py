"""The forward model, from the command that was sent to the measured acceleration.

For each axis it gives the identified model, a first-order summary (gain K, time constant τ and
delay), the fit on held-out data, and K and τ in sliding windows.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from analysis.identification.model import Model, identify_vehicle
from analysis.identification.output_error import all_pole
from analysis.identification.prediction_error import (
    Posterior,
    bayesian_regression,
    variance_inflation,
)
from analysis.identification.structure import FirstOrder
from analysis.identification.validation import Validation, settled_samples
from analysis.results import PerAxis
from analysis.signals.segments import MIN_COMMAND_STD_M_S2, Signals
from analysis.threads import one_thread
from flight.conventions import PERIOD_S, Floats, to_samples
from flight.log import FlightLog

__all__ = ["fit_forward_model"]

# The thresholds in this module were chosen by judgement.
# K is reported only if its standard deviation is below this share of it.
MAX_RELATIVE_GAIN_STD = 0.25
# The summary is poor if the full model explains this much more of the response's variance.
MAX_SUMMARY_LOSS = 0.05
# The length of the sliding windows, and roughly their largest number.
WINDOW_S = 4.0
MAX_WINDOWS = 200


@dataclass(frozen=True)
class LocalModels:
    """K and τ in sliding windows, with their standard deviations."""

    times_s: Floats
    gain: Floats
    gain_std: Floats
    lag_s: Floats
    lag_std_s: Floats


@dataclass(frozen=True)
class AxisForward:
    """One axis's model. `summary` and `validation` are None if the data cannot support them."""

    posterior: Posterior
    signals: Signals
    summary: FirstOrder | None
    summary_is_poor: bool
    """Whether the full model explains clearly more than the first-order summary."""
    validation: Validation | None
    local: LocalModels | None

    @property
    def relative_degree(self) -> int:
        """The samples from a command to its first effect, the delay included."""
        return self.posterior.mean.delay_samples + 1


@one_thread
def fit_forward_model(
    log: FlightLog, *, models: PerAxis[Model] | None = None
) -> PerAxis[AxisForward]:
    """Model each axis from the command that was sent to the measured acceleration.

    Args:
        log: The flight.
        models: The log's identified models, if they are at hand.

    Returns:
        By axis, the model, and its summary K, τ in s and delay in samples.
        An axis that the data cannot support is in `skipped`, with the reason.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
        >>> fit_forward_model(log).found["x"].summary.delay_samples
        4
    """
    return (models or identify_vehicle(log)).derive(lambda _, model: _axis_forward(model))


def _axis_forward(model: Model) -> AxisForward:
    summary = model.summary
    determined = summary.gain_std <= MAX_RELATIVE_GAIN_STD * abs(summary.gain)
    full = model.regression.fit_numerator(model.best.mean.denominator, model.best.mean.structure)
    summary_loss = (summary.fit.cost - full.cost) / model.regression.cost_without_model
    return AxisForward(
        posterior=model.best,
        signals=model.signals,
        summary=summary if determined else None,
        summary_is_poor=summary_loss > MAX_SUMMARY_LOSS,
        validation=model.validation,
        local=_local_models(model.direct.signals, summary) if determined else None,
    )


def _local_models(signals: Signals, summary: FirstOrder) -> LocalModels | None:
    """Fit K and τ in each window by Bayesian linear regression [Bishop2006].

    The regressors are the summary's simulated response and its derivative with respect to τ.
    Neither contains measurement noise.
    """
    fit = summary.fit
    unit = replace(fit, numerator=fit.numerator / summary.gain).simulate(signals.command)
    pole = math.exp(-PERIOD_S / summary.lag_s)
    pole_sensitivity = -all_pole(np.array([1.0, -pole]), np.diff(unit, prepend=0.0)) / (1 - pole)
    lag_sensitivity = pole_sensitivity * pole * PERIOD_S / summary.lag_s**2
    size, is_settled = to_samples(WINDOW_S), settled_samples(signals)
    rows = []
    for start in range(0, len(unit) - size + 1, max(size // 4, len(unit) // MAX_WINDOWS)):
        window = slice(start, start + size)
        if not is_settled[window].all() or signals.command[window].std() < MIN_COMMAND_STD_M_S2:
            continue
        columns = np.column_stack([unit[window], lag_sensitivity[window], signals.response[window]])
        columns -= columns.mean(axis=0)
        (gain, shift), root = bayesian_regression(columns, inflation=1.0)
        columns[:, -1] -= columns[:, :-1] @ [gain, shift]
        gain_std, shift_std = np.linalg.norm(root, axis=1) * math.sqrt(
            variance_inflation([columns])
        )
        if gain_std < MAX_RELATIVE_GAIN_STD * abs(gain):
            lag_s, lag_std_s = summary.lag_s + shift / gain, shift_std / abs(gain)
            rows.append(((start + size / 2) * PERIOD_S, gain, gain_std, lag_s, lag_std_s))
    return LocalModels(*np.array(rows).T) if rows else None
