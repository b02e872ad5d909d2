"""Output-error identification: least squares on the simulated a = B(q)/F(q)·u[k−d−1]."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from analysis.signals.segments import Signals, detrended
from flight.control.compiled import vectorised
from flight.conventions import Floats

# --------------------------------------------------------------------------------------------------
# The inner loops of the search, which fits thousands of small models.
#
# In numpy, the calls would cost several times more than the arithmetic. Each row of an array here
# is one column of a regression, so that it lies in one piece of memory.
# --------------------------------------------------------------------------------------------------

# The first samples of a segment respond to commands from before it, and are not fitted.
LEAD_IN_SAMPLES = 30
# The offset and the drift.
TREND_ROWS = 2
# Not quite zero: a response that decays into subnormal numbers is very slow to compute.
AT_REST = 1e-100
# If a row adds less than this share to those before it, plain back-substitution is not safe.
MIN_PIVOT_SHARE = 1e-9


@vectorised
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@vectorised
def _add(target: Floats, weight: float, values: Floats) -> None:
    for k in range(len(target)):
        target[k] += weight * values[k]


@vectorised
def all_pole(denominator: Floats, values: Floats) -> Floats:
    """Filter by 1/F, from rest."""
    order = len(denominator) - 1
    padded = np.zeros(order + len(values))
    # The two newest outputs stay in registers, since each sample must wait for them.
    first, second = denominator[1], denominator[2] if order > 1 else 0.0
    last = before = 0.0
    for k in range(len(values)):
        older = values[k]
        for age in range(3, order + 1):
            older -= denominator[age] * padded[order + k - age]
        before, last = last, older - second * before - first * last
        padded[order + k] = last
    return padded[order:]


@vectorised
def _put_lags(rows: Floats, first_row: int, values: Floats, first_lag: int, count: int) -> None:
    for index in range(count):
        row, lagged = rows[first_row + index], values[LEAD_IN_SAMPLES - first_lag - index :]
        for k in range(len(row)):
            row[k] = lagged[k]


@vectorised
def with_nuisance(denominator: Floats, length: int, more_rows: int) -> Floats:
    """Return rows that span a segment's offset, drift and free response, and then empty ones."""
    order, count = len(denominator) - 1, length - LEAD_IN_SAMPLES
    rows, impulse = np.empty((TREND_ROWS + order + more_rows, count)), np.empty(length)
    for k in range(count):
        rows[0, k], rows[1, k] = 1.0, 2 * k / (count - 1) - 1
    for k in range(length):
        impulse[k] = AT_REST
    impulse[LEAD_IN_SAMPLES] = 1.0
    _put_lags(rows, TREND_ROWS, all_pole(denominator, impulse), 0, order)
    return rows


@vectorised
def regressors(
    denominator: Floats, commands: Floats, first_lag: int, terms: int, more_rows: int
) -> Floats:
    """Return the nuisance, each command through 1/F at each lag, and then empty rows."""
    first_row = TREND_ROWS + len(denominator) - 1
    rows = with_nuisance(denominator, commands.shape[1], len(commands) * terms + more_rows)
    for index in range(len(commands)):
        filtered = all_pole(denominator, commands[index])
        _put_lags(rows, first_row + index * terms, filtered, first_lag, terms)
    return rows


@vectorised
def _project_out(basis: Floats, row: Floats, shares: Floats) -> None:
    for index in range(len(basis)):
        shares[index] = _dot(basis[index], row)
        _add(row, -shares[index], basis[index])


@vectorised
def _orthonormalise(rows: Floats) -> Floats:
    """Do modified Gram-Schmidt in place, and return the transpose of its triangle R."""
    triangle = np.zeros((len(rows), len(rows)))
    for index in range(len(rows)):
        row = rows[index]
        _project_out(rows[:index], row, triangle[index])
        size = triangle[index, index] = np.sqrt(_dot(row, row))
        scale = 1 / size if size > 0 else 0.0
        for k in range(len(row)):
            row[k] *= scale
    return triangle


@vectorised
def _back_substitute(triangle: Floats, shares: Floats) -> Floats:
    weights = np.zeros(len(shares))
    for index in range(len(shares) - 1, -1, -1):
        rest = shares[index]
        for later in range(index + 1, len(shares)):
            rest -= triangle[later, index] * weights[later]
        weights[index] = rest / triangle[index, index] if triangle[index, index] else 0.0
    return weights


@vectorised
def least_squares(rows: Floats) -> tuple[Floats, float, bool]:
    """Regress the last row on the others, which overwrites them all.

    Return the coefficients, the sum of squared errors, and whether the rows are independent enough
    for these to be trusted.
    """
    triangle, last = _orthonormalise(rows), len(rows) - 1
    largest, smallest = 0.0, np.inf
    for index in range(last):
        largest = max(largest, np.sqrt(_dot(triangle[index], triangle[index])))
        smallest = min(smallest, triangle[index, index])
    weights = _back_substitute(triangle, triangle[last, :last])
    return weights, triangle[last, last] ** 2, smallest > MIN_PIVOT_SHARE * largest


@vectorised
def sensitivities(
    denominator: Floats, numerators: Floats, commands: Floats, response: Floats, first_lag: int
) -> Floats:
    """Return ∂â/∂B, ∂â/∂C, ∂â/∂F and the error a − â of one segment, without the nuisance."""
    order, length = len(denominator) - 1, len(response)
    skipped, terms = TREND_ROWS + order, len(numerators) // len(commands)
    rows = regressors(denominator, commands, first_lag, terms, order + 1)
    free, error, dynamic = rows[TREND_ROWS].copy(), rows[-1], np.zeros(length)
    for index in range(len(numerators)):
        _add(dynamic[LEAD_IN_SAMPLES:], numerators[index], rows[skipped + index])
    _put_lags(rows, len(rows) - 1, response, 0, 1)
    _add(error, -1.0, dynamic[LEAD_IN_SAMPLES:])
    triangle, shares = _orthonormalise(rows[:skipped]), np.empty(skipped)
    _project_out(rows[:skipped], error, shares)
    weights = _back_substitute(triangle, shares)
    for age in range(order):
        _add(dynamic[LEAD_IN_SAMPLES + age :], weights[TREND_ROWS + age], free)
    for k in range(length):
        dynamic[k] = -dynamic[k]
    _put_lags(rows, skipped + len(numerators), all_pole(denominator, dynamic), 1, order)
    for index in range(skipped, len(rows) - 1):
        _project_out(rows[:skipped], rows[index], shares)
    return rows[skipped:]


@vectorised
def poles_lie_within(denominator: Floats, radius: float) -> bool:
    """Test the polynomial by Schur and Cohn's recursion, which needs no roots."""
    scaled = denominator.copy()
    for age in range(len(scaled)):
        scaled[age] /= radius**age
    for order in range(len(scaled) - 1, 0, -1):
        reflection, higher = scaled[order], scaled.copy()
        if not abs(reflection) < 1:
            return False
        for age in range(order):
            scaled[age] = (higher[age] - reflection * higher[order - age]) / (1 - reflection**2)
    return True


# --------------------------------------------------------------------------------------------------
# Least squares on the output error of a = B(q)/F(q)·u[k−d−1].
#
# The regressors are the filtered command, never the measured acceleration, so noise on the
# measurement cannot bias the fit. Each segment has its own offset, drift and initial state,
# which are projected out. If the other axis's command v is given, C(q)/F(q)·v[k−d−1] is fitted too.
# --------------------------------------------------------------------------------------------------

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
    return poles_lie_within(denominator, MAX_POLE_RADIUS)


def solve_rows(rows: Floats) -> tuple[Floats, float]:
    """Regress the last row on the others; return the coefficients and the sum of squared errors."""
    coefficients, cost, is_determined = least_squares(rows.copy())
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
    skipped = TREND_ROWS + len(denominator) - 1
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
            rows = regressors(denominator, commands, lags.start, len(lags), len(columns))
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
            nuisance = with_nuisance(denominator, len(command), 0).T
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
            sensitivities(fit.denominator, numerators, commands, response, first_lag).T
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
