"""Least squares on the output error of a = B(q)/F(q)·u[k−d−1].

The regressors are the filtered command, never the measured acceleration, so noise on the
measurement cannot bias the fit. Each segment has its own offset, drift and initial state,
which are projected out. If the other axis's command v is given, C(q)/F(q)·v[k−d−1] is fitted too.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from analysis.signals import Signals
from flight.conventions import Floats

# The first samples of a segment respond to commands from before it, and are not fitted.
LEAD_IN_SAMPLES = 30
MAX_POLE_RADIUS = 0.9995
MAX_ITERATIONS = 25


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

    def simulate(self, command: Floats) -> Floats:
        """Return the response from rest, taking a missing command as zero."""
        delayed = np.r_[np.zeros(self.delay_samples + 1), self.numerator]
        return np.asarray(signal.lfilter(delayed, self.denominator, np.nan_to_num(command)))


def lagged(values: Floats, lags: Sequence[int]) -> list[Floats]:
    """Return values[k − lag] for each lag, over the samples that are fitted."""
    return [values[LEAD_IN_SAMPLES - lag : len(values) - lag] for lag in lags]


def all_pole(denominator: Floats, values: Floats) -> Floats:
    """Filter by 1/F."""
    return np.asarray(signal.lfilter([1.0], denominator, values))


def is_stable(denominator: Floats) -> bool:
    """Whether every pole decays within the time that a flight can show."""
    return bool(np.abs(np.roots(denominator)).max() <= MAX_POLE_RADIUS)


def solve(matrix: Floats, target: Floats) -> tuple[Floats, float]:
    """Return the least-squares coefficients and the sum of squared errors."""
    coefficients = np.linalg.lstsq(matrix, target, rcond=1e-12)[0]
    return coefficients, float(np.sum((target - matrix @ coefficients) ** 2))


def _nuisance(denominator: Floats, length: int) -> list[Floats]:
    """Return columns that span a segment's offset, its drift and its free response."""
    # Not quite zero: a response that decays into subnormal numbers is very slow to compute.
    impulse = np.full(length, 1e-100)
    impulse[LEAD_IN_SAMPLES] = 1.0
    free = lagged(all_pole(denominator, impulse), range(len(denominator) - 1))
    ramp = np.linspace(-1, 1, length - LEAD_IN_SAMPLES)
    return [np.ones_like(ramp), ramp, *free]


def _triangle(columns: list[Floats]) -> Floats:
    packed = linalg.lapack.dgeqrf(np.array(columns).T, overwrite_a=True)[0]
    return np.triu(packed[: len(columns)])


class Regression:
    """The segments of one axis, after a filter that whitens their noise."""

    def __init__(self, signals: Signals, whitening: Sequence[float] | Floats = (1.0,)) -> None:
        self._parts, self._whitening = signals.segments, whitening
        self.segments = [
            (
                np.convolve(signals.command[part], whitening, "valid"),
                np.convolve(signals.response[part], whitening, "valid"),
            )
            for part in signals.segments
        ]
        commands = [c for c in (signals.command, signals.other_command) if c is not None]
        self.command_count = len(commands)
        self._commands = [
            [np.convolve(command[part], whitening, "valid") for command in commands]
            for part in signals.segments
        ]
        fitted = [response[LEAD_IN_SAMPLES:] for _, response in self.segments]
        self.count = sum(map(len, fitted))
        self.cost_without_model = float(sum(np.sum(signal.detrend(part) ** 2) for part in fitted))

    def filtered_commands(self, denominator: Floats, lags: Sequence[int]) -> list[list[Floats]]:
        """Return, for each segment, each command through 1/F at each lag."""
        return [
            [column for one in commands for column in lagged(all_pole(denominator, one), lags)]
            for commands in self._commands
        ]

    def reduce(self, denominator: Floats, blocks: list[list[Floats]]) -> Floats:
        """Return a small matrix whose columns have the inner products of the given ones.

        `blocks` has a list of columns for each segment. The nuisance is projected out first.
        """
        skip = len(denominator) + 1
        return np.concatenate(
            [
                _triangle(_nuisance(denominator, len(command)) + columns)[skip:, skip:]
                for (command, _), columns in zip(self.segments, blocks, strict=True)
            ]
        )

    def prepare(self, denominator: Floats, series: Iterable[Floats]) -> Floats:
        """Treat series that span the whole log as the response is treated, and return columns.

        They are taken one at a time, so that a long log never has them all in memory.
        """
        pieces = [[values[part].copy() for part in self._parts] for values in series]
        parts = []
        for rows, (command, _) in zip(zip(*pieces, strict=True), self.segments, strict=True):
            whitened = signal.lfilter(self._whitening, 1.0, np.array(rows))
            columns = whitened[:, len(self._whitening) - 1 + LEAD_IN_SAMPLES :].T
            nuisance = np.array(_nuisance(denominator, len(command))).T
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
        regressors = self.filtered_commands(denominator, structure.lags)
        blocks = [
            [*columns, *lagged(response, [0])]
            for columns, (_, response) in zip(regressors, self.segments, strict=True)
        ]
        reduced = self.reduce(denominator, blocks)
        numerators, cost = solve(reduced[:, :-1], reduced[:, -1])
        own, cross = np.split(numerators, [structure.terms])
        return Fit(structure.delay_samples, own, denominator, cost, cross)

    def linearise(self, fit: Fit) -> list[Floats]:
        """Return, for each segment, the columns ∂â/∂B, ∂â/∂C, ∂â/∂F and the error a − â."""
        blocks = []
        regressors = self.filtered_commands(fit.denominator, fit.structure.lags)
        for by_numerator, (command, response) in zip(regressors, self.segments, strict=True):
            forced = np.r_[fit.numerator, fit.cross_numerator] @ by_numerator
            nuisance = np.array(_nuisance(fit.denominator, len(command))).T
            error = response[LEAD_IN_SAMPLES:] - forced
            weights, _ = solve(nuisance, error)
            dynamic = np.r_[np.zeros(LEAD_IN_SAMPLES), forced + nuisance[:, 2:] @ weights[2:]]
            ages = range(1, len(fit.denominator))
            by_denominator = lagged(-all_pole(fit.denominator, dynamic), ages)
            columns = np.array([*by_numerator, *by_denominator, error]).T
            basis = linalg.qr(nuisance, mode="economic", check_finite=False)[0]
            blocks.append(columns - basis @ (basis.T @ columns))
        return blocks

    def refine(self, denominator: Floats, structure: Structure) -> Fit:
        """Move the poles by Gauss-Newton steps from `denominator`, keeping them stable."""
        fit = self.fit_numerator(denominator, structure)
        for _ in range(MAX_ITERATIONS):
            columns = np.concatenate(self.linearise(fit))
            step, promised_cost = solve(columns[:, :-1], columns[:, -1])
            # Less than a tenth of one sample's error: far inside the estimate's own uncertainty.
            negligible = 0.1 * fit.cost / self.count + 1e-14 * self.cost_without_model
            if fit.cost - promised_cost < negligible:
                break
            better = self._descend(fit, np.r_[0.0, step[-structure.order :]])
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
