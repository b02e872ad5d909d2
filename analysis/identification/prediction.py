"""Fits a model together with its noise, by the errors of predicting one sample ahead.

Under feedback the command reacts to the noise, and a fit is free of bias only if its errors are
white. The noise's model and the vehicle's can then stand in for each other in part, so the
vehicle is less certain than it would be if the noise were known (Ljung, System Identification,
chapter 13).
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from analysis.identification.noise import variance_inflation
from analysis.identification.posterior import Posterior, bayesian_regression
from analysis.identification.regression import LEAD_IN_SAMPLES, Fit, Regression, is_stable, solve
from analysis.signals import Signals, detrended
from flight.conventions import RATE_HZ, Floats

NOISE_ORDER = 16
# White noise of this share of the level in the band's top octave is assumed on top. Resampled logs
# have almost none at high frequencies, and full whitening would then fit the interpolation.
FLOOR_SHARE = 0.01
MAX_ITERATIONS = 12
STEP_SHARES = (1.0, 0.4, 0.1)


def simulated(fit: Fit, signals: Signals) -> Floats:
    """Return the model's response to both commands."""
    response = fit.simulate(signals.command)
    if signals.other_command is not None:
        response += fit.cross.simulate(signals.other_command)
    return response


def errors_of(fit: Fit, signals: Signals) -> Floats:
    """Return what the model leaves of the response."""
    return signals.response - simulated(fit, signals)


def _recent_errors(fit: Fit, signals: Signals) -> Floats:
    """Return a row for each fitted sample: its error, and then those before it."""
    errors = errors_of(fit, signals)
    settled = (detrended(errors[part][LEAD_IN_SAMPLES:]) for part in signals.segments)
    windows = [np.lib.stride_tricks.sliding_window_view(one, NOISE_ORDER + 1) for one in settled]
    return np.concatenate(windows)[:, ::-1]


@dataclass(frozen=True)
class Noise:
    """An autoregressive model of the errors."""

    whitening: Floats
    floor_variance: float
    cost: float
    """The sum of the squared errors of prediction, with what the floor adds."""


def _noise(fit: Fit, signals: Signals, floor_variance: float) -> Noise:
    recent = _recent_errors(fit, signals)
    products = recent.T @ recent + len(recent) * floor_variance * np.eye(NOISE_ORDER + 1)
    whitening = np.r_[1.0, -np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-13)[0]]
    return Noise(whitening, floor_variance, float(whitening @ products @ whitening))


def noise_of(fit: Fit, signals: Signals, top_hz: float) -> Noise:
    """Return the noise around a model whose band ends at `top_hz`."""
    bare = _noise(fit, signals, 0.0)
    response = signal.freqz(bare.whitening, 1, np.linspace(top_hz / 2, top_hz, 20), fs=RATE_HZ)[1]
    count = Regression(signals, bare.whitening).count
    level = bare.cost / count * float(np.median(np.abs(response) ** -2))
    return _noise(fit, signals, FLOOR_SHARE * abs(level))


def _beside_noise(blocks: list[Floats], fit: Fit, signals: Signals, noise: Noise) -> Floats:
    """Return the blocks of `Regression.linearise` without what another noise could explain."""
    columns, before = np.concatenate(blocks), _recent_errors(fit, signals)[:, 1:]
    floor = np.sqrt(len(before) * noise.floor_variance) * np.eye(NOISE_ORDER)
    floor_rows = np.zeros((NOISE_ORDER, columns.shape[1]))
    floor_rows[:, -1] = floor @ noise.whitening[1:]
    columns, before = np.vstack([columns, floor_rows]), np.vstack([before, floor])
    return np.asarray(columns - before @ np.linalg.lstsq(before, columns, rcond=1e-7)[0])


def fit_with_noise(fit: Fit, signals: Signals, top_hz: float) -> tuple[Fit, Noise]:
    """Improve a model and its noise by Gauss-Newton steps."""
    noise = noise_of(fit, signals, top_hz)
    fit = Regression(signals, noise.whitening).refine(fit.denominator, fit.structure)
    noise = noise_of(fit, signals, top_hz)
    for _ in range(MAX_ITERATIONS):
        regression = Regression(signals, noise.whitening)
        columns = _beside_noise(regression.linearise(fit), fit, signals, noise)
        step, promised_cost = solve(columns[:, :-1], columns[:, -1])
        # Less than a tenth of one sample's error: far inside the estimate's own uncertainty.
        if columns[:, -1] @ columns[:, -1] - promised_cost < 0.1 * noise.cost / regression.count:
            break
        for share in STEP_SHARES:
            trial = fit.moved(share * step)
            if is_stable(trial.denominator):
                trial_noise = _noise(trial, signals, noise.floor_variance)
                if trial_noise.cost < noise.cost:
                    fit, noise = trial, trial_noise
                    break
        else:
            break
    return fit, noise


def posterior_with_noise(fit: Fit, signals: Signals, noise: Noise) -> Posterior:
    """Return the posterior around a fit, with the noise's model unknown too."""
    blocks = Regression(signals, noise.whitening).linearise(fit)
    columns = _beside_noise(blocks, fit, signals, noise)
    return Posterior(fit, bayesian_regression(columns, variance_inflation(blocks))[1])
