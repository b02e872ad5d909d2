"""Estimates a ν-gap from test tones, choosing each tone from what the earlier ones showed.

The paper only cites its iterative estimator; this one is our own. A Gaussian process models the
chordal distance over log frequency. The next tone goes where its upper confidence bound is
highest, until no frequency could plausibly beat the peak found so far.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from analysis.nugap.estimate import Gap, chordal_distance
from flight.conventions import PERIOD_S, Complexes, Floats

FIRST_TONES, MAX_TONES = 5, 14
GRID_POINTS = 97
TOLERANCE = 0.01
# A handful of points cannot support a free fit of the kernel, so the likeliest of these is used.
LENGTH_SCALES = (0.25, 0.6, 1.5)
MIN_PRIOR_STD = 0.05

Tone = Callable[[float], tuple[complex, float]]


@dataclass(frozen=True)
class ActiveGap:
    """The estimate, its distances on `frequencies_hz`, and the tones in the order flown."""

    gap: Gap
    frequencies_hz: Floats
    tones_hz: Floats


def tone_response(command: Floats, response: Floats, frequency_hz: float) -> tuple[complex, float]:
    """Return response / command at one frequency, and the standard error of its real part."""
    phase = 2 * np.pi * frequency_hz * PERIOD_S * np.arange(len(command))
    basis = np.column_stack([np.cos(phase), -np.sin(phase), np.ones_like(phase), phase])
    weights, errors, *_ = np.linalg.lstsq(basis, np.column_stack([command, response]))
    sent, measured = weights[0] + 1j * weights[1]
    return complex(measured / sent), float(np.sqrt(2 * errors[1]) / len(phase) / abs(sent))


def _fit(points: Floats, distances: Floats, variances: Floats) -> GaussianProcessRegressor:
    amplitude = ConstantKernel(max(2 * distances.std(), MIN_PRIOR_STD) ** 2)
    processes = [
        GaussianProcessRegressor(amplitude * Matern(scale, nu=2.5), alpha=variances, optimizer=None)
        for scale in LENGTH_SCALES
    ]
    for process in processes:
        process.fit(points, distances - distances.mean())
    return max(processes, key=lambda process: process.log_marginal_likelihood_value_)


def estimate_actively(
    fly_tone: Tone, reference: Callable[[Floats], Complexes], band_hz: tuple[float, float]
) -> ActiveGap:
    """Return the peak chordal distance on a band.

    Args:
        fly_tone: Tests one frequency in Hz, and returns what `tone_response` does.
        reference: The reference model's response at given frequencies.
        band_hz: The lowest and the highest frequency.

    Notes:
        A resonance much narrower than the spacing of the first five tones can be missed.
    """
    grid_hz = np.geomspace(*band_hz, GRID_POINTS)
    grid, wanted = np.log(grid_hz)[:, None], reference(grid_hz)
    tones: list[int] = []
    distances, variances = [], []
    due = np.linspace(0, GRID_POINTS - 1, FIRST_TONES).astype(int).tolist()
    while due:
        tones.append(index := due.pop(0))
        response, std = fly_tone(float(grid_hz[index]))
        distances.append(float(chordal_distance(np.asarray(response), wanted[index])))
        variances.append((std / (1 + abs(response) ** 2)) ** 2 + 1e-8)
        if due:
            continue
        process = _fit(grid[tones], np.array(distances), np.array(variances))
        mean, covariance = process.predict(grid, return_cov=True)
        mean, spread = mean + np.mean(distances), np.sqrt(np.diag(covariance).clip(0))
        hopeful = mean + 3 * spread
        if len(tones) < MAX_TONES and hopeful.max() > hopeful[tones].max() + TOLERANCE:
            due.append(int(hopeful.argmax()))
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 500, method="eigh")
    peaks = draws.max(axis=1).clip(0, 1)
    gap = Gap(float(peaks.mean()), float(peaks.std()), mean, spread)
    return ActiveGap(gap, grid_hz, grid_hz[tones])
