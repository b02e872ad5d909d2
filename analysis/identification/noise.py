"""Coloured noise: how to weigh it down, and how much it widens the uncertainty."""

import numpy as np
from scipy import linalg, signal

from flight.conventions import Floats

WHITENING_ORDER = 6
# A little white noise is assumed on top. Resampled logs have almost none at high frequencies,
# and full whitening would then fit the interpolation instead of the vehicle.
WHITE_FLOOR = 0.2
CORRELATION_SAMPLES = 100


def _autocorrelation(errors: list[Floats], lags: int) -> Floats:
    padding = np.zeros(lags - 1)
    sums = np.sum([np.correlate(np.concatenate([e, padding]), e) for e in errors], axis=0)
    return np.asarray(sums / sums[0] if sums[0] > 0 else np.eye(1, lags)[0])


def whitening_filter(blocks: list[Floats]) -> Floats:
    """Return the Yule-Walker filter for the errors of `Regression.linearise`."""
    correlation = _autocorrelation([block[:, -1] for block in blocks], WHITENING_ORDER + 1)
    correlation[0] += WHITE_FLOOR
    return np.asarray(np.r_[1.0, -linalg.solve_toeplitz(correlation[:-1], correlation[1:])])


def variance_inflation(blocks: list[Floats]) -> float:
    """Return by how much correlated errors can raise a parameter's variance, at least 1.

    It is the largest eigenvalue of the sandwich covariance relative to that for white errors.
    """
    correlation = _autocorrelation([block[:, -1] for block in blocks], CORRELATION_SAMPLES)
    kernel = np.r_[correlation[:0:-1], correlation]
    kernel *= signal.windows.bartlett(len(kernel))
    basis = linalg.orth(np.concatenate([block[:, :-1] for block in blocks]))
    sandwich = basis.T @ signal.fftconvolve(basis, kernel[:, None], "same", axes=0)
    return float(np.linalg.eigvalsh(sandwich).max(initial=1.0))
