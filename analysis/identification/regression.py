"""Least squares on the output error of a = B(q)/F(q)·u[k−d−1].

The regressors are the filtered command, never the measured acceleration, so noise on the
measurement cannot bias the fit. Each segment has its own offset, drift and initial state,
which are projected out. If the other axis's command v is given, C(q)/F(q)·v[k−d−1] is fitted too.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from analysis.identification import kernels
from analysis.identification.kernels import LEAD_IN_SAMPLES as LEAD_IN_SAMPLES
from analysis.identification.kernels import all_pole as all_pole
from analysis.signals import Signals, detrended
from flight.conventions import Floats

MAX_POLE_RADIUS = 0.9995
MAX_ITERATIONS = 25
# For a matrix of a few dozen columns, LAPACK is quickest in small blocks.
QR_BLOCK_COLUMNS = 4


class Structure(NamedTuple):
    """The numbers of poles and of numerator coefficients, and the delay d."""

    order: int
    terms: int
    delay_samples: int

    @property
    def lags(self) -> range:
        """The ages of the commands that the numerator weighs."""
        return range(self.delay_samples + 1, self.delay_samples + 1 + self.terms)


@dataclass(frozen=True)
class Fit:
    """A model and its sum of squared errors. `denominator` starts with 1."""

    delay_samples: int
    numerator: Floats
    denominator: Floats
    cost: float
    cross_numerator: Floats = field(default_factory=lambda: np.zeros(0))
    """C, which is empty unless the other axis's command was fitted."""

    @property
    def cross(self) -> "Fit":
        """The model from the other axis's command."""
        return Fit(self.delay_samples, self.cross_numerator, self.denominator, self.cost)

    @property
    def structure(self) -> Structure:
        """The model's shape."""
        return Structure(len(self.denominator) - 1, len(self.numerator), self.delay_samples)

    def moved(self, step: Floats) -> "Fit":
        """Return the model with a step added to its coefficients: B, then any C, then F."""
        own, cross, poles = np.split(step, [len(self.numerator), len(step) - self.structure.order])
        return replace(
            self,
            numerator=self.numerator + own,
            cross_numerator=self.cross_numerator + cross,
            denominator=self.denominator + np.r_[0.0, poles],
        )

    def simulate(self, command: Floats) -> Floats:
        """Return the response from rest, taking a missing command as zero."""
        delayed = np.concatenate([np.zeros(self.delay_samples + 1), self.numerator])
        known = command if np.isfinite(command).all() else np.nan_to_num(command)
        return np.asarray(signal.lfilter(delayed, self.denominator, known))


def lagged(values: Floats, lags: Sequence[int]) -> list[Floats]:
    """Return values[k − lag] for each lag, over the samples that are fitted."""
    return [values[LEAD_IN_SAMPLES - lag : len(values) - lag] for lag in lags]


def is_stable(denominator: Floats) -> bool:
    """Whether every pole decays within the time that a flight can show."""
    return kernels.poles_lie_within(denominator, MAX_POLE_RADIUS)


def solve_rows(rows: Floats) -> tuple[Floats, float]:
    """Regress the last row on the others; return the coefficients and the sum of squared errors."""
    coefficients, cost, is_determined = kernels.least_squares(rows.copy())
    if is_determined:
        return coefficients, cost
    coefficients = np.linalg.lstsq(rows[:-1].T, rows[-1], rcond=1e-12)[0]
    return coefficients, float(np.sum((rows[-1] - coefficients @ rows[:-1]) ** 2))


def solve(matrix: Floats, target: Floats) -> tuple[Floats, float]:
    """Do the same for a target and the columns of a matrix."""
    return solve_rows(np.vstack([matrix.T, target]))


def _triangle(denominator: Floats, rows: Floats) -> Floats:
    """Return the triangle R of the rows that follow the nuisance, once that is projected out."""
    packed = linalg.lapack.dgeqrt(min(QR_BLOCK_COLUMNS, *rows.shape), rows.T, overwrite_a=True)[0]
    skipped = kernels.TREND_ROWS + len(denominator) - 1
    square = packed[skipped : len(rows), skipped:]
    return np.asarray(square * _upper_ones(*square.shape))


@cache
def _upper_ones(rows: int, columns: int) -> Floats:
    return np.triu(np.ones((rows, columns)))


class Regression:
    """The segments of one axis, after a filter that whitens their noise."""

    def __init__(self, signals: Signals, whitening: Sequence[float] | Floats = (1.0,)) -> None:
        self._parts, self._whitening = signals.segments, whitening
        commands = [c for c in (signals.command, signals.other_command) if c is not None]
        self.command_count = len(commands)
        self._commands = [
            np.array([np.convolve(command[part], whitening, "valid") for command in commands])
            for part in signals.segments
        ]
        self.segments = [
            (whitened[0], np.convolve(signals.response[part], whitening, "valid"))
            for whitened, part in zip(self._commands, signals.segments, strict=True)
        ]
        self.count = sum(len(response[LEAD_IN_SAMPLES:]) for _, response in self.segments)

    @cached_property
    def cost_without_model(self) -> float:
        """The sum of squared errors if the command does nothing."""
        fitted = (response[LEAD_IN_SAMPLES:] for _, response in self.segments)
        return float(sum(np.sum(detrended(part) ** 2) for part in fitted))

    def reduce(self, denominator: Floats, lags: range, more: Sequence[Sequence[Floats]]) -> Floats:
        """Return a small matrix whose columns have the inner products of a regression's.

        Those are each command through 1/F at each lag, and then each segment's columns in `more`.
        The nuisance is projected out first.
        """
        triangles = []
        for commands, columns in zip(self._commands, more, strict=True):
            rows = kernels.regressors(denominator, commands, lags.start, len(lags), len(columns))
            for index, column in enumerate(columns, len(rows) - len(columns)):
                rows[index] = column
            triangles.append(_triangle(denominator, rows))
        return np.concatenate(triangles)

    @cached_property
    def responses(self) -> list[list[Floats]]:
        """Each segment's fitted response, as `reduce` takes a last column."""
        return [lagged(response, [0]) for _, response in self.segments]

    def prepare(self, denominator: Floats, series: Iterable[Floats]) -> Floats:
        """Treat series that span the whole log as the response is treated, and return columns.

        They are taken one at a time, so that a long log never has them all in memory.
        """
        pieces = [[values[part].copy() for part in self._parts] for values in series]
        parts = []
        for rows, (command, _) in zip(zip(*pieces, strict=True), self.segments, strict=True):
            whitened = np.array([np.convolve(row, self._whitening, "valid") for row in rows])
            columns = whitened[:, LEAD_IN_SAMPLES:].T
            nuisance = kernels.with_nuisance(denominator, len(command), 0).T
            basis = linalg.qr(nuisance, mode="economic", check_finite=False)[0]
            parts.append(columns - basis @ (basis.T @ columns))
        return np.concatenate(parts)

    @property
    def fitted_samples(self) -> np.ndarray:
        """The place in the log of each sample that is fitted."""
        skipped = len(self._whitening) - 1 + LEAD_IN_SAMPLES
        return np.concatenate([np.arange(part.start + skipped, part.stop) for part in self._parts])

    def fit_numerator(self, denominator: Floats, structure: Structure) -> Fit:
        """Return the best model with these poles."""
        reduced = self.reduce(denominator, structure.lags, self.responses)
        numerators, cost = solve_rows(reduced.T)
        own, cross = numerators[: structure.terms], numerators[structure.terms :]
        return Fit(structure.delay_samples, own, denominator, cost, cross)

    def linearise(self, fit: Fit) -> list[Floats]:
        """Return, for each segment, the columns ∂â/∂B, ∂â/∂C, ∂â/∂F and the error a − â."""
        numerators = np.concatenate([fit.numerator, fit.cross_numerator])
        first_lag = fit.delay_samples + 1
        return [
            kernels.sensitivities(fit.denominator, numerators, commands, response, first_lag).T
            for commands, (_, response) in zip(self._commands, self.segments, strict=True)
        ]

    def refine(self, denominator: Floats, structure: Structure) -> Fit:
        """Move the poles by Gauss-Newton steps from `denominator`, keeping them stable."""
        fit = self.fit_numerator(denominator, structure)
        for _ in range(MAX_ITERATIONS):
            step, promised_cost = solve_rows(np.concatenate(self.linearise(fit)).T)
            # Less than a tenth of one sample's error: far inside the estimate's own uncertainty.
            negligible = 0.1 * fit.cost / self.count + 1e-14 * self.cost_without_model
            if fit.cost - promised_cost < negligible:
                break
            better = self._descend(fit, np.concatenate([[0.0], step[-structure.order :]]))
            fit, saved = better, fit.cost - better.cost
            if saved < negligible:
                break
        return fit

    def _descend(self, fit: Fit, direction: Floats) -> Fit:
        for share in (1.0, 0.4, 0.1, 0.02):
            denominator = fit.denominator + share * direction
            if is_stable(denominator):
                trial = self.fit_numerator(denominator, fit.structure)
                if trial.cost < fit.cost:
                    return trial
        return fit
