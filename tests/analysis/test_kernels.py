"""Our own numerics against the libraries that they stand in for."""

import numpy as np
import pytest
from scipy import signal
from sklearn.linear_model import BayesianRidge

from analysis.identification.output_error import (
    LEAD_IN_SAMPLES,
    Fit,
    Regression,
    all_pole,
    poles_lie_within,
    solve,
)
from analysis.identification.prediction_error import bayesian_regression
from analysis.signals.segments import Signals, detrended


def random_denominator(rng, order, largest):
    pairs = rng.uniform(0.2, largest, order // 2) * np.exp(1j * rng.uniform(0, 3, order // 2))
    return np.poly([*pairs, *pairs.conj(), *rng.uniform(-largest, largest, order % 2)]).real.copy()


@pytest.mark.parametrize("order", range(1, 7))
def test_filtering_and_stability(order):
    rng = np.random.default_rng(order)
    values, denominator = rng.normal(size=500), random_denominator(rng, order, 0.99)
    expected = signal.lfilter([1], denominator, values)
    np.testing.assert_allclose(all_pole(denominator, values), expected, rtol=1e-9, atol=1e-10)
    for _ in range(100):
        denominator = random_denominator(rng, order, 1.2)
        radius = np.abs(np.roots(denominator)).max()
        assert poles_lie_within(denominator, 1.0001 * radius)
        assert not poles_lie_within(denominator, 0.9999 * radius)


@pytest.mark.parametrize("kind", ["plain", "nearly collinear", "collinear", "zero", "wide"])
def test_least_squares(kind):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(3 if kind == "wide" else 200, 5))
    target = rng.normal(size=len(matrix))
    shares = {"nearly collinear": (1, 1e-6), "collinear": (1, 0), "zero": (0, 0)}
    if kind in shares:
        matrix[:, 1] = matrix[:, :2] @ shares[kind]
    expected = np.linalg.lstsq(matrix, target, rcond=1e-12)[0]
    coefficients, cost = solve(matrix, target)
    np.testing.assert_allclose(coefficients, expected, rtol=1e-6, atol=1e-12)
    assert cost == pytest.approx(np.sum((target - matrix @ expected) ** 2), abs=1e-9)
    np.testing.assert_allclose(detrended(target), signal.detrend(target), atol=1e-12)


def test_the_sensitivities_are_the_slopes_of_the_error():
    command, other = np.random.default_rng(0).normal(size=(2, 400))
    # Without a start to respond to, the free response is not at play.
    command[:LEAD_IN_SAMPLES] = other[:LEAD_IN_SAMPLES] = 0

    def model(values):
        return Fit(2, values[:2], np.r_[1, values[4:]], 0.0, values[2:4])

    true = np.array([0.3, 0.1, -0.2, 0.05, -1.2, 0.4])
    response = model(true).simulate(command) + model(true).cross.simulate(other)
    regression = Regression(Signals(command, response, (slice(0, 400),), other_command=other))
    (columns,) = regression.linearise(model(true))
    for index, nudge in enumerate(1e-6 * np.eye(6)):
        below, above = (regression.linearise(model(true + s * nudge))[0][:, -1] for s in (-1, 1))
        np.testing.assert_allclose(columns[:, index], (below - above) / 2e-6, atol=1e-6)


def test_the_posterior_is_that_of_scikit_learn():
    rng = np.random.default_rng(0)
    regressors = rng.normal(size=(300, 4)) @ rng.normal(size=(4, 4))
    target = regressors @ [1, -2, 0, 0.5] + 0.3 * rng.normal(size=300)
    wide = BayesianRidge(fit_intercept=False, lambda_init=1e-12, lambda_1=1e6, lambda_2=1e18)
    wide.fit(regressors, target)
    mean, root = bayesian_regression(np.column_stack([regressors, target]), inflation=2.0)
    np.testing.assert_allclose(mean, wide.coef_, rtol=1e-8)
    np.testing.assert_allclose(root @ root.T, 2 * wide.sigma_, rtol=1e-4)
