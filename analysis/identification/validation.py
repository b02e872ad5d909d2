"""Tries a method of identification on data that it was not given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from analysis.identification import prediction
from analysis.identification.noise import variance_inflation
from analysis.identification.posterior import Posterior
from analysis.identification.regression import LEAD_IN_SAMPLES
from analysis.results import Unsupported
from analysis.signals import MIN_COMMAND_STD_M_S2, Signals
from flight.conventions import Flags, Floats

TRAINING_SHARE = 0.7
# Below this fit in %, either the model is poor or the data is mostly noise.
POOR_FIT_PERCENT = 50.0


@dataclass(frozen=True)
class Validation:
    """A free simulation by a model that was chosen and fitted without the held-out samples."""

    fit_percent: float
    simulated: Floats
    held_out: Flags
    coverage: float
    """The share of the held-out samples that lie in the 95 % predictive interval."""


def settled(signals: Signals) -> Flags:
    """Return the good samples that no longer respond to commands from before their segment."""
    flags = signals.good
    for segment in signals.segments:
        flags[segment.start : segment.start + LEAD_IN_SAMPLES] = False
    return flags


def validate(signals: Signals, method: Callable[[Signals], Posterior]) -> Validation | None:
    """Fit by `method` on the start of the flight, and simulate its end."""
    good = np.flatnonzero(signals.good)
    split = int(good[int(TRAINING_SHARE * len(good))])
    training = signals.between(0, split)
    held_out = settled(signals) & (np.arange(len(signals.command)) >= split)
    if not training.segments or not held_out.any():
        return None
    actual = signals.response[held_out]
    if min(signals.command[held_out].std(), actual.std()) < MIN_COMMAND_STD_M_S2 / 2:
        return None
    try:
        trained = method(training)
    except Unsupported:
        return None
    simulated = prediction.simulated(trained.mean, signals)
    errors = (signals.response - simulated)[settled(training)]
    simulated += errors.mean()
    # Correlated errors say less about their own mean and size than their number suggests.
    count = len(errors) / variance_inflation(
        [np.column_stack([np.ones_like(errors), errors - errors.mean()])]
    )
    freedom = max(2.0, count - 1)
    variance = (
        errors.var() * (1 + 2 / freedom)
        + trained.own.simulation_variance(signals.command)[held_out]
    )
    inside = np.abs(actual - simulated[held_out]) <= stats.t.ppf(0.975, freedom) * np.sqrt(variance)
    misfit = np.linalg.norm(actual - simulated[held_out]) / np.linalg.norm(actual - actual.mean())
    return Validation(float(100 * (1 - misfit)), simulated, held_out, float(inside.mean()))
