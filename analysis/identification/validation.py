"""Model validation: whether a model holds on data that it was not fitted to."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal, stats

from analysis.identification.output_error import LEAD_IN_SAMPLES, Fit
from analysis.identification.prediction_error import (
    Posterior,
    simulated_response,
    variance_inflation,
)
from analysis.results import Unsupported
from analysis.signals.segments import MIN_COMMAND_STD_M_S2, Signals
from analysis.signals.spectra import EXCITED_POWER_RATIO
from flight.conventions import Complexes, Flags, Floats, to_samples

# --------------------------------------------------------------------------------------------------
# Tries a method of identification on data that it was not given.
# --------------------------------------------------------------------------------------------------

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
    simulated = simulated_response(trained.mean, signals)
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


# --------------------------------------------------------------------------------------------------
# Whether a flight bears its model out.
#
# A poor fit alone proves nothing, for wind spoils the fit of a right model. Errors that move with
# the command do: then the spectra show another response than the model does.
# --------------------------------------------------------------------------------------------------

FRAME_S, OVERLAP = 4.0, 4
# A model is refuted by this mismatch, or by the smaller one if it leaves more than it explains.
MAX_MISMATCH, MAX_MISMATCH_IF_POOR = 0.6, 0.25
# From this share on, the command is mostly a reaction to the disturbances.
REACTING_SHARE = 0.3
# In a log without noise, rounding errors move with the command too.
NEGLIGIBLE_MISMATCH = 0.02


@dataclass(frozen=True)
class Support:
    """Each figure is over the frequencies at which the model responds."""

    unexplained: float
    """The errors' RMS over that of the model's response."""
    mismatch: float
    """How far the spectra's response lies from the model's, as a share of the model's."""
    reacting_share: float
    """The share of the model's response that moves with the errors, beyond chance."""

    @property
    def is_refuted(self) -> bool:
        """Whether the model fails to explain the flight."""
        return self.mismatch > (MAX_MISMATCH_IF_POOR if self.unexplained > 1 else MAX_MISMATCH)

    @property
    def only_reacts(self) -> bool:
        """Whether the flight has next to no excitation of its own."""
        return self.reacting_share > REACTING_SHARE and self.mismatch > NEGLIGIBLE_MISMATCH


def support_of(fit: Fit, signals: Signals) -> Support:
    """Compare the spectra of a row's errors and of its model's response."""
    parts = [slice(part.start + LEAD_IN_SAMPLES, part.stop) for part in signals.segments]
    size = min(to_samples(FRAME_S), max(part.stop - part.start for part in parts))

    def spectra(values: Floats) -> Complexes:
        long_enough = (values[part] for part in parts if part.stop - part.start >= size)
        frames = [sliding_window_view(one, size)[:: size // OVERLAP] for one in long_enough]
        tapered = signal.detrend(np.concatenate(frames)) * signal.get_window("hann", size)
        return np.fft.rfft(tapered)[:, 1:]

    response = simulated_response(fit, signals)
    modelled, errors = spectra(response), spectra(signals.response - response)
    power = np.sum(np.abs(modelled) ** 2, axis=0) + 1e-300
    kept = power >= EXCITED_POWER_RATIO * power.max()
    products, power = (errors * modelled.conj())[:, kept], power[kept]
    error_power = np.sum(np.abs(errors[:, kept]) ** 2, axis=0) + 1e-300
    shared = np.abs(products.sum(axis=0)) ** 2
    # Frames that overlap by three quarters count about half.
    chance = 2 * np.sum(np.abs(products) ** 2, axis=0)
    return Support(
        unexplained=float(np.sqrt(error_power.sum() / power.sum())),
        mismatch=float(np.sqrt(np.sum(shared / power) / power.sum())),
        reacting_share=max(0.0, float(np.sum((shared - chance) / error_power) / power.sum())),
    )
