"""The inner loops of the search, which fits thousands of small models.

In numpy, the calls would cost several times more than the arithmetic. Each row of an array here is
one column of a regression, so that it lies in one piece of memory.
"""

import numpy as np

from flight.control.compiled import vectorised
from flight.conventions import Floats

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
