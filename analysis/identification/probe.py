"""Asks what a change to one command would explain of a row's errors."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from analysis.identification.averaging import Evidence
from analysis.identification.noise import variance_inflation
from analysis.identification.posterior import Posterior
from analysis.identification.prediction import errors_of
from analysis.identification.regression import Fit, Regression
from analysis.identification.row import RowFit
from analysis.identification.search import search_sample
from analysis.spectrum import Band
from flight.conventions import Floats

# Errors below this share of the response's variance are no evidence, even in a log without noise.
MIN_NOISE_SHARE = 1e-4


@dataclass(frozen=True)
class Path:
    """The way from one command to the axis that answers it most."""

    row: RowFit
    is_own: bool
    band: Band
    """The command's."""

    @property
    def fit(self) -> Fit:
        """The path's model."""
        return self.row.fit if self.is_own else self.row.fit.cross

    @property
    def command(self) -> Floats:
        """What the model was fitted with as this path's input."""
        signals = self.row.signals
        return (
            signals.command
            if self.is_own or signals.other_command is None
            else signals.other_command
        )


class Probe:
    """A regression of a row's errors on further features, beside the model's own coefficients."""

    def __init__(self, path: Path) -> None:
        row = path.row
        self._denominator = row.fit.denominator
        self._regression = Regression(search_sample(row.signals), row.whitening)
        self._errors = errors_of(row.fit, row.signals)
        sensitivities = np.concatenate(self._regression.linearise(row.fit))[:, :-1]
        self._basis, sizes, rotation = np.linalg.svd(sensitivities, full_matrices=False)
        by_basis = Posterior(row.fit, rotation.T / np.maximum(sizes, 1e-10 * sizes[0]))
        entry = by_basis.own if path.is_own else by_basis.cross
        response, moves = entry.linearised(path.band.frequencies_hz)
        peak = np.abs(response).argmax()
        self._peak_moves = (moves[peak] / response[peak]).real

    def prepare(self, responses: Iterable[Floats]) -> Floats:
        """Return a column for each addition to the response, as the other methods take them."""
        return self._regression.prepare(self._denominator, responses)

    def booked_gains(self, columns: Floats) -> Floats:
        """Return by what share each column, added to the response, would raise the fitted peak."""
        return np.asarray(self._peak_moves @ (self._basis.T @ columns))

    def evidence(self, features: Floats, gains: Floats, taken_out: Floats) -> Evidence:
        """Return what the data says of the features.

        Args:
            features: A column for what each feature adds to the response.
            gains: See `Evidence`.
            taken_out: A column for what these features explain already, which is judged afresh.
        """
        columns = np.hstack([features, taken_out, self.prepare([self._errors])])
        columns -= self._basis @ (self._basis.T @ columns)
        regressors, errors = columns[:, :-2], columns[:, -1]
        floor = MIN_NOISE_SHARE * self._regression.cost_without_model / len(errors)
        variance = _noise_variance(regressors, errors) + floor
        score = regressors.T @ (errors + columns[:, -2])
        return Evidence(regressors.T @ regressors / variance, score / variance, gains)


def _noise_variance(regressors: Floats, errors: Floats) -> float:
    """Return the variance of white noise that would mislead a fit as much as these errors do.

    A real vehicle's errors are largest in its hardest manoeuvres, which is where the features are.
    """
    sizes = np.linalg.norm(regressors, axis=0)
    scaled = regressors / np.maximum(sizes, 1e-6 * sizes.max() + 1e-300)
    leverage = np.sum(scaled**2, axis=1) + 1e-300
    variance = max(errors.var(), float(np.average(errors**2, weights=leverage)))
    some = scaled[:, :: 1 + scaled.shape[1] // 4]
    return float(variance * variance_inflation([np.column_stack([some, errors])]))
