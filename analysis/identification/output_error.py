"""Output-error identification [Ljung1999]: least squares on a model's simulated response.

The model of one axis is

    a[k] = B(q)/F(q)·u[k−d−1] + C(q)/F(q)·v[k−d−1] + noise,

where a is the acceleration, u is the axis's command, and v is the other axis's command, which is
optional. B, C and F are polynomials in the delay operator q⁻¹, and d is the delay in samples.

The regressors are filtered commands and never the measured acceleration, so measurement noise does
not bias the fit in open loop. Each segment has its own offset, drift and initial state. These
nuisance parameters are projected out.

The choice of a structure fits thousands of small models, so the inner loops are compiled. In those
kernels, each row of an array is one column of a regression, which keeps it contiguous in memory.
"""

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
# Compiled kernels
# --------------------------------------------------------------------------------------------------

# The first samples of a segment respond to commands from before it, and are not fitted.
LEAD_IN_SAMPLES = 30
# The offset and the drift.
TREND_ROWS = 2
# Stands in for zero, since a response that decays into subnormal numbers is very slow to compute.
NEAR_ZERO = 1e-100
# A pivot below this share of the largest row's norm makes back-substitution unsafe.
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
    """Fill `count` rows from `first_row` on with `values`, at lags from `first_lag` on."""
    for index in range(count):
        row, lagged = rows[first_row + index], values[LEAD_IN_SAMPLES - first_lag - index :]
        for k in range(len(row)):
            row[k] = lagged[k]


@vectorised
def _nuisance_rows(denominator: Floats, length: int, more_rows: int) -> Floats:
    """Return the regressors of a segment's offset, drift and initial state, and then empty rows."""
    order, count = len(denominator) - 1, length - LEAD_IN_SAMPLES
    rows, impulse = np.empty((TREND_ROWS + order + more_rows, count)), np.empty(length)
    for k in range(count):
        rows[0, k], rows[1, k] = 1.0, 2 * k / (count - 1) - 1
    for k in range(length):
        impulse[k] = NEAR_ZERO
    impulse[LEAD_IN_SAMPLES] = 1.0
    _put_lags(rows, TREND_ROWS, all_pole(denominator, impulse), 0, order)
    return rows


@vectorised
def _regressors(
    denominator: Floats, commands: Floats, first_lag: int, terms: int, more_rows: int
) -> Floats:
    """Return the nuisance regressors, each command through 1/F at each lag, and then empty rows."""
    first_row = TREND_ROWS + len(denominator) - 1
    rows = _nuisance_rows(denominator, commands.shape[1], len(commands) * terms + more_rows)
    for index in range(len(commands)):
        filtered = all_pole(denominator, commands[index])
        _put_lags(rows, first_row + index * terms, filtered, first_lag, terms)
    return rows


@vectorised
def _project_out(basis: Floats, row: Floats, coordinates: Floats) -> None:
    """Subtract the row's projection on an orthonormal basis, and store its coordinates."""
    for index in range(len(basis)):
        coordinates[index] = _dot(basis[index], row)
        _add(row, -coordinates[index], basis[index])


@vectorised
def _orthonormalise(rows: Floats) -> Floats:
    """Do modified Gram-Schmidt in place, and return the transpose of its triangular factor R."""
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
def _back_substitute(triangle: Floats, coordinates: Floats) -> Floats:
    weights = np.zeros(len(coordinates))
    for index in range(len(coordinates) - 1, -1, -1):
        rest = coordinates[index]
        for later in range(index + 1, len(coordinates)):
            rest -= triangle[later, index] * weights[later]
        weights[index] = rest / triangle[index, index] if triangle[index, index] else 0.0
    return weights


@vectorised
def _least_squares(rows: Floats) -> tuple[Floats, float, bool]:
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
def _sensitivities(
    denominator: Floats, numerators: Floats, commands: Floats, response: Floats, first_lag: int
) -> Floats:
    """Return the rows ∂â/∂B, ∂â/∂C, ∂â/∂F and the error a − â of one segment.

    â is the simulated response. The nuisance regressors are projected out of every row.
    """
    order, length = len(denominator) - 1, len(response)
    skipped, terms = TREND_ROWS + order, len(numerators) // len(commands)
    rows = _regressors(denominator, commands, first_lag, terms, order + 1)
    free, error, dynamic = rows[TREND_ROWS].copy(), rows[-1], np.zeros(length)
    for index in range(len(numerators)):
        _add(dynamic[LEAD_IN_SAMPLES:], numerators[index], rows[skipped + index])
    _put_lags(rows, len(rows) - 1, response, 0, 1)
    _add(error, -1.0, dynamic[LEAD_IN_SAMPLES:])
    triangle, coordinates = _orthonormalise(rows[:skipped]), np.empty(skipped)
    _project_out(rows[:skipped], error, coordinates)
    weights = _back_substitute(triangle, coordinates)
    for age in range(order):
        _add(dynamic[LEAD_IN_SAMPLES + age :], weights[TREND_ROWS + age], free)
    for k in range(length):
        dynamic[k] = -dynamic[k]
    _put_lags(rows, skipped + len(numerators), all_pole(denominator, dynamic), 1, order)
    for index in range(skipped, len(rows) - 1):
        _project_out(rows[:skipped], rows[index], coordinates)
    return rows[skipped:]


@vectorised
def poles_lie_within(denominator: Floats, radius: float) -> bool:
    """Whether all roots lie within `radius`, by the Schur-Cohn test, which needs no roots."""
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
# The model and its fit
# --------------------------------------------------------------------------------------------------

# A time constant of 40 s, chosen by judgement. A flight cannot tell a slower pole from a drift.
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
        """The lags of the command that the numerator's coefficients multiply."""
        return range(self.delay_samples + 1, self.delay_samples + 1 + self.terms)


@dataclass(frozen=True)
class Fit:
    """A model B/F with its delay d, and its sum of squared errors. `denominator` starts with 1."""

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
        """The model's orders and delay."""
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
    coefficients, cost, is_determined = _least_squares(rows.copy())
    if is_determined:
        return coefficients, cost
    coefficients = np.linalg.lstsq(rows[:-1].T, rows[-1], rcond=1e-12)[0]
    return coefficients, float(np.sum((rows[-1] - coefficients @ rows[:-1]) ** 2))


def solve(matrix: Floats, target: Floats) -> tuple[Floats, float]:
    """Regress a target on a matrix's columns, and return what `solve_rows` does."""
    return solve_rows(np.vstack([matrix.T, target]))


def _qr_factor(denominator: Floats, rows: Floats) -> Floats:
    """Return the QR factor R of the rows after the nuisance rows, with those projected out."""
    packed = linalg.lapack.dgeqrt(min(QR_BLOCK_COLUMNS, *rows.shape), rows.T, overwrite_a=True)[0]
    skipped = TREND_ROWS + len(denominator) - 1
    square = packed[skipped : len(rows), skipped:]
    return np.asarray(square * _upper_ones(*square.shape))


@cache
def _upper_ones(rows: int, columns: int) -> Floats:
    return np.triu(np.ones((rows, columns)))


class Regression:
    """The output-error problem of one axis: its segments, after a filter that whitens the noise.

    Args:
        signals: The commands and the response.
        whitening: The coefficients of an FIR prefilter, which is applied to all signals alike.
    """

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
        """The sum of squared errors of a model that has only an offset and a drift."""
        fitted = (response[LEAD_IN_SAMPLES:] for _, response in self.segments)
        return float(sum(np.sum(detrended(part) ** 2) for part in fitted))

    def reduce(self, denominator: Floats, lags: range, more: Sequence[Sequence[Floats]]) -> Floats:
        """Compress a regression by QR into a small matrix with the same least-squares solution.

        Its columns stand for each command through 1/F at each lag, and then for the columns that
        `more` gives for each segment. The nuisance regressors are projected out first.
        """
        triangles = []
        for commands, columns in zip(self._commands, more, strict=True):
            rows = _regressors(denominator, commands, lags.start, len(lags), len(columns))
            for index, column in enumerate(columns, len(rows) - len(columns)):
                rows[index] = column
            triangles.append(_qr_factor(denominator, rows))
        return np.concatenate(triangles)

    @cached_property
    def responses(self) -> list[list[Floats]]:
        """Each segment's response, in the form that `reduce` takes as `more`."""
        return [lagged(response, [0]) for _, response in self.segments]

    def prepare(self, denominator: Floats, series: Iterable[Floats]) -> Floats:
        """Whiten each series, project out the nuisance regressors, and return it as a column.

        Each series spans the whole log. They are read one at a time, so that those of a long log
        are never all in memory.
        """
        pieces = [[values[part].copy() for part in self._parts] for values in series]
        parts = []
        for rows, (command, _) in zip(zip(*pieces, strict=True), self.segments, strict=True):
            whitened = np.array([np.convolve(row, self._whitening, "valid") for row in rows])
            columns = whitened[:, LEAD_IN_SAMPLES:].T
            nuisance = _nuisance_rows(denominator, len(command), 0).T
            basis = linalg.qr(nuisance, mode="economic", check_finite=False)[0]
            parts.append(columns - basis @ (basis.T @ columns))
        return np.concatenate(parts)

    @property
    def fitted_samples(self) -> np.ndarray:
        """The index in the log of each sample that is fitted."""
        skipped = len(self._whitening) - 1 + LEAD_IN_SAMPLES
        return np.concatenate([np.arange(part.start + skipped, part.stop) for part in self._parts])

    def fit_numerator(self, denominator: Floats, structure: Structure) -> Fit:
        """Return the best model with these poles, which is a linear least-squares problem."""
        reduced = self.reduce(denominator, structure.lags, self.responses)
        numerators, cost = solve_rows(reduced.T)
        own, cross = numerators[: structure.terms], numerators[structure.terms :]
        return Fit(structure.delay_samples, own, denominator, cost, cross)

    def linearise(self, fit: Fit) -> list[Floats]:
        """Return, for each segment, the columns ∂â/∂B, ∂â/∂C, ∂â/∂F and the error a − â."""
        numerators = np.concatenate([fit.numerator, fit.cross_numerator])
        first_lag = fit.delay_samples + 1
        return [
            _sensitivities(fit.denominator, numerators, commands, response, first_lag).T
            for commands, (_, response) in zip(self._commands, self.segments, strict=True)
        ]

    def refine(self, denominator: Floats, structure: Structure) -> Fit:
        """Move the poles by Gauss-Newton steps from `denominator`, keeping them stable."""
        fit = self.fit_numerator(denominator, structure)
        for _ in range(MAX_ITERATIONS):
            step, predicted_cost = solve_rows(np.concatenate(self.linearise(fit)).T)
            # A tenth of one sample's squared error is far inside the estimate's own uncertainty.
            negligible = 0.1 * fit.cost / self.count + 1e-14 * self.cost_without_model
            if fit.cost - predicted_cost < negligible:
                break
            better = self._descend(fit, np.concatenate([[0.0], step[-structure.order :]]))
            fit, improvement = better, fit.cost - better.cost
            if improvement < negligible:
                break
        return fit

    def _descend(self, fit: Fit, direction: Floats) -> Fit:
        """Backtrack along a step until the model is stable and better. If none is, return `fit`."""
        for share in (1.0, 0.4, 0.1, 0.02):
            denominator = fit.denominator + share * direction
            if is_stable(denominator):
                trial = self.fit_numerator(denominator, fit.structure)
                if trial.cost < fit.cost:
                    return trial
        return fit
