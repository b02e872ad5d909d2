"""Model validation [Ljung1999]: the fit on held-out data, and the analysis of residuals.

A poor fit alone does not refute a model, because wind also spoils the fit of a right one. Residuals
that are correlated with the command do refute it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from analysis.identification.output_error import LEAD_IN_SAMPLES, Fit
from analysis.identification.prediction_error import (
    Posterior,
    simulated_response,
    variance_inflation,
)
from analysis.results import Unsupported
from analysis.signals.segments import MIN_COMMAND_STD_M_S2, Signals
from analysis.signals.spectra import EXCITED_POWER_RATIO, frame_spectra, frame_starts
from flight.conventions import Flags, Floats, to_samples

# These two were chosen by judgement.
# This share of a flight is fitted, and the rest is held out.
TRAINING_SHARE = 0.7
# Below this fit in %, either the model is poor or the data is mostly noise.
POOR_FIT_PERCENT = 50.0

# The residual analysis was tuned with the bound on γ, on the vehicles of tests/planar_plants.py.
# The length of Welch's frames, and how many of them cover each sample.
FRAME_S, OVERLAP = 4.0, 4
# The mismatch that refutes a model. The second holds if the residuals exceed the model's response.
MAX_MISMATCH, MAX_MISMATCH_IF_POOR = 0.6, 0.25
# Above this `reacting_share`, the command is mostly feedback on disturbances.
MAX_REACTING_SHARE = 0.3
# A smaller mismatch is ignored: without noise, rounding errors correlate with the command too.
NEGLIGIBLE_MISMATCH = 0.02


@dataclass(frozen=True)
class Validation:
    """A free simulation by a model that was chosen and fitted without the held-out samples."""

    fit_percent: float
    """100·(1 − ‖a − â‖ / ‖a − mean(a)‖) on the held-out samples, where â is `simulated`."""
    simulated: Floats
    held_out: Flags
    coverage: float
    """The share of the held-out samples that lie in the 95 % predictive interval."""


def settled_samples(signals: Signals) -> Flags:
    """Return the good samples that no longer respond to commands from before their segment."""
    flags = signals.good
    for segment in signals.segments:
        flags[segment.start : segment.start + LEAD_IN_SAMPLES] = False
    return flags


def validate(signals: Signals, estimator: Callable[[Signals], Posterior]) -> Validation | None:
    """Fit by `estimator` on the start of the flight, and simulate its end."""
    good = np.flatnonzero(signals.good)
    split = int(good[int(TRAINING_SHARE * len(good))])
    training = signals.between(0, split)
    held_out = settled_samples(signals) & (np.arange(len(signals.command)) >= split)
    if not training.segments or not held_out.any():
        return None
    actual = signals.response[held_out]
    if min(signals.command[held_out].std(), actual.std()) < MIN_COMMAND_STD_M_S2 / 2:
        return None
    try:
        trained = estimator(training)
    except Unsupported:
        return None
    simulated = simulated_response(trained.mean, signals)
    errors = (signals.response - simulated)[settled_samples(training)]
    simulated += errors.mean()
    # Correlated residuals count as fewer independent samples.
    count = len(errors) / variance_inflation(
        [np.column_stack([np.ones_like(errors), errors - errors.mean()])]
    )
    degrees_of_freedom = max(2.0, count - 1)
    variance = (
        errors.var() * (1 + 2 / degrees_of_freedom)
        + trained.own.simulation_variance(signals.command)[held_out]
    )
    inside = np.abs(actual - simulated[held_out]) <= stats.t.ppf(
        0.975, degrees_of_freedom
    ) * np.sqrt(variance)
    misfit = np.linalg.norm(actual - simulated[held_out]) / np.linalg.norm(actual - actual.mean())
    return Validation(float(100 * (1 - misfit)), simulated, held_out, float(inside.mean()))


@dataclass(frozen=True)
class ResidualAnalysis:
    """How a model's residuals relate to its simulated response.

    Each figure covers the frequencies at which the model responds.
    """

    unexplained: float
    """The RMS of the residuals over that of the model's response."""
    mismatch: float
    """The relative difference between Welch's estimate of the response and the model's."""
    reacting_share: float
    """The share of the model's response that is coherent with the residuals, beyond chance."""

    @property
    def is_refuted(self) -> bool:
        """Whether the model fails to explain the flight."""
        return self.mismatch > (MAX_MISMATCH_IF_POOR if self.unexplained > 1 else MAX_MISMATCH)

    @property
    def only_reacts(self) -> bool:
        """Whether the command is mostly feedback on disturbances, with little excitation."""
        return self.reacting_share > MAX_REACTING_SHARE and self.mismatch > NEGLIGIBLE_MISMATCH


def analyse_residuals(fit: Fit, signals: Signals) -> ResidualAnalysis:
    """Compare the residuals with the model's response, by Welch's method [Welch1967]."""
    parts = [slice(part.start + LEAD_IN_SAMPLES, part.stop) for part in signals.segments]
    size = min(to_samples(FRAME_S), max(part.stop - part.start for part in parts))
    starts = frame_starts(parts, size, size // OVERLAP)
    response = simulated_response(fit, signals)
    modelled, errors = (
        frame_spectra(values, starts, size, "linear")[:, 1:]
        for values in (response, signals.response - response)
    )
    power = np.sum(np.abs(modelled) ** 2, axis=0) + 1e-300
    kept = power >= EXCITED_POWER_RATIO * power.max()
    products, power = (errors * modelled.conj())[:, kept], power[kept]
    error_power = np.sum(np.abs(errors[:, kept]) ** 2, axis=0) + 1e-300
    cross_power = np.abs(products.sum(axis=0)) ** 2
    # Its expected value without any correlation. The overlap of the frames about doubles it.
    chance_power = 2 * np.sum(np.abs(products) ** 2, axis=0)
    return ResidualAnalysis(
        unexplained=float(np.sqrt(error_power.sum() / power.sum())),
        mismatch=float(np.sqrt(np.sum(cross_power / power) / power.sum())),
        reacting_share=max(
            0.0, float(np.sum((cross_power - chance_power) / error_power) / power.sum())
        ),
    )
