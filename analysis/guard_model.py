"""The second-order model that the guard flies with, fitted to a vehicle's twin."""

import numpy as np
from scipy import optimize

from analysis.twin import IdentifiedTwin
from flight.control.guard import GuardModel
from flight.conventions import PERIOD_S, Complexes, Floats

# An unstable law swings in this band.
FREQUENCIES_HZ = np.geomspace(0.3, 5.0, 40)
# Of the gain, the frequency in rad/s and the damping.
LOWEST, HIGHEST = (0.05, 2.0, 0.05), (10.0, 100.0, 10.0)
STARTS = ((1.0, 10.0, 0.4), (1.0, 30.0, 0.8))
SHORTER_DELAYS, LONGER_DELAYS = 4, 2
DIGITS = 3


def fit_guard_model(twins: IdentifiedTwin) -> GuardModel:
    """Return the model whose frequency response is nearest to the mean of both axes' thrusts."""
    thrusts = [source.thrusts[0].own for source in twins.sources.values()]
    wanted = np.mean([thrust.response(FREQUENCIES_HZ) for thrust in thrusts], axis=0)
    shift = np.exp(-2j * np.pi * PERIOD_S * FREQUENCIES_HZ)

    def errors(logarithms: Floats, delay_samples: int) -> Floats:
        gain, rad_s, damping = np.exp(logarithms)
        scale, first, second = GuardModel(gain, rad_s, damping, 0.0).coefficients
        response: Complexes = scale * shift ** (delay_samples + 1)
        missed = response / (1 - first * shift - second * shift**2) - wanted
        return np.concatenate([missed.real, missed.imag])

    known = [thrust.mean.delay_samples for thrust in thrusts]
    delays = range(max(0, min(known) - SHORTER_DELAYS), max(known) + LONGER_DELAYS + 1)
    bounds = np.log(LOWEST), np.log(HIGHEST)
    fits = [
        (optimize.least_squares(errors, np.log(start), bounds=bounds, args=(delay,)), delay)
        for delay in delays
        for start in STARTS
    ]
    best, delay = min(fits, key=lambda fit: fit[0].cost)
    values = (*np.exp(best.x), delay * PERIOD_S)
    return GuardModel(*(float(f"{value:.{DIGITS}g}") for value in values))
