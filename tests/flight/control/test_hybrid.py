import math

import numpy as np
import pytest
import torch
from scipy import signal

from flight.control.hybrid import (
    LOWER_BOUNDS,
    PRIOR_STD,
    UPPER_BOUNDS,
    FilteredGradient,
    GainEstimate,
    HybridLaw,
    Terms,
    measurement_update,
)
from flight.control.lipnet_torch import TorchHybrid, command_features
from flight.control.mrac import FirstOrderReference
from flight.control.planar import seeded_weights
from flight.settings import ControllerSettings

DELAY = 4
SHAPES = [(20, 3, 0), (20, 3, 2), (12, 5, 4), (8, 2, 0), (2, 3, 0), (1, 1, 0)]


def new_law(weights=None, alpha=0.35, beta=0.65, **options):
    settings = ControllerSettings(adapt="hybrid", **options)
    weights = weights or seeded_weights(settings)["x"]
    return HybridLaw(settings, FirstOrderReference(alpha, beta), weights, DELAY)


def commands(count, seed=0):
    white = np.random.default_rng(seed).standard_normal(count)
    return 4 * signal.lfilter(*signal.butter(2, 1.5, fs=50), white)


def close_loop(law, command, gain=0.7, pole=0.83, limit=math.inf, wind=0.0):
    """Fly a first-order plant, and return a and δu."""
    response, queued, rows = 0.0, [0.0] * DELAY, []
    for value in command.tolist():
        adjustment = law.adjust(response + wind, value)
        rows.append((response + wind, adjustment))
        queued.append(min(limit, max(-limit, value + adjustment)))
        law.learn(queued[-1])
        response = pole * response + gain * (1 - pole) * queued.pop(0)
    return np.array(rows).T


def model_of(command):
    return signal.lfilter([0, 0.35], [1, -0.65], command)


def error_of(command, response):
    return response[DELAY:] - model_of(command)[:-DELAY]


def features_of(command, beta):
    """φ as the method page writes it, through scipy's filters."""
    slow = signal.lfilter([0, 1 - beta], [1, -beta], command)
    quick = command - slow
    curvature = quick - signal.lfilter([0, 0.65], [1, -0.35], quick)
    velocity = signal.lfilter([0, 0.02], [1, -0.994], slow)
    return np.column_stack([slow, quick, curvature, velocity, np.ones_like(slow)])


@pytest.mark.parametrize(("width", "depth", "group_size"), SHAPES)
def test_the_adjustment_and_its_gradient_match_autograd_while_learning(width, depth, group_size):
    law = new_law(width=width, depth=depth, group_size=group_size)
    command, rng = commands(700), np.random.default_rng(1)
    features, model = command_features(command, 0.65), torch.from_numpy(model_of(command))
    np.testing.assert_allclose(features[:, :5], features_of(command, 0.65), atol=1e-12)
    for sample, value in enumerate(command.tolist()):
        measured, weights = 0.5 * abs(value) + 0.1 * rng.normal(), law.weights
        adjustment = law.adjust(measured, value)
        if sample % 87 == 86:
            definition = TorchHybrid(weights, 0.8, group_size or None)
            at = torch.tensor(measured, dtype=torch.float64), model[sample], features[sample]
            expected = sum(definition(*at))
            expected.backward()
            assert adjustment == pytest.approx(expected.item(), abs=1e-10)
            np.testing.assert_allclose(law._regressor[:5], definition.gains.grad, atol=1e-12)
            network = law._network
            ours = network._views(network.last_gradient().reshape(network._columns.shape))
            for layer, theirs in zip(ours, definition.network.weights, strict=True):
                np.testing.assert_allclose(0.8 * layer, theirs.grad, atol=1e-8)
        law.learn(value + adjustment)


@pytest.mark.parametrize("delay", [0, 4])
def test_the_gradient_goes_through_a_delay_and_a_lag(delay):
    gradients = np.random.default_rng(0).standard_normal((40, 3))
    filtered, seen = FilteredGradient(3, delay), []
    for gradient in gradients:
        filtered.step(gradient, 2.0)
        seen.append(filtered.value.copy())
    expected = signal.lfilter([0] * (delay + 1) + [0.4], [1, -0.8], gradients, axis=0)
    np.testing.assert_allclose(seen, expected, atol=1e-14)


def test_the_kalman_filter_is_bayesian_linear_regression():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((50, 5))
    targets = rows @ [0.3, 1.0, 0.2, 0.4, 0.05] + 0.1 * rng.standard_normal(50)
    estimate = GainEstimate(Terms(0.0, 0.0, 0.0, 0.0, 0.0))
    state = estimate.gains, estimate.covariance, estimate.cross_covariance
    for row, target in zip(rows, targets, strict=True):
        measurement_update(*state, row, target - row @ estimate.gains, 0.5, 1.0)
    normal = rows.T @ rows / 0.5 + np.diag(1 / np.square(PRIOR_STD))
    np.testing.assert_allclose(estimate.gains, np.linalg.solve(normal, rows.T @ targets / 0.5))


def test_it_learns_the_inverse_of_a_known_plant():
    law, command = new_law(lipschitz=1e-6), commands(6000)
    response, _ = close_loop(law, command, wind=0.21)
    # The plant needs u·0.35/(0.7·0.17) at once, and u/0.7 in the end.
    exact = Terms(gain=1 / 0.7 - 1, lag=0.35 / 0.119 - 1, curvature=0, drag=0, offset=-0.3)
    learned = Terms(*law.weights[-1][0])
    assert learned._replace(curvature=0) == pytest.approx(exact, rel=0.05, abs=0.02)
    # The cost on jumps keeps it a little short of the exact inverse.
    assert error_of(command, response)[-1000:].std() < 0.02 * response.std()


@pytest.mark.parametrize(("width", "depth", "group_size"), SHAPES[:4])
def test_a_cold_start_changes_no_command(width, depth, group_size):
    law = new_law(width=width, depth=depth, group_size=group_size, learning_rate=0)
    assert np.abs(close_loop(law, commands(100))[1]).max() < 1e-12


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_holds_for_any_weights_and_inputs(seed):
    rng = np.random.default_rng(seed)
    lipschitz, beta = rng.uniform(0.05, 3), rng.uniform(-0.9, 0.95)
    shapes = [(20, 3), (20, 20), (1, 20), (1, 5)]
    weights = [10 ** rng.uniform(-8, 8) * rng.standard_normal(shape) for shape in shapes]
    weights[1][:, : 10 * (seed % 3)] = 0
    rate = [0, 0.8, 1e3, 1e9][seed % 4]
    law = new_law(weights, 0.2, beta, lipschitz=lipschitz, learning_rate=rate)
    sizes = 10 ** rng.uniform(-3, [2, 5, 200][seed // 8], (3, 400))
    measured, command, sent = sizes * rng.standard_normal(sizes.shape)
    measured[::37], sent[5::41] = np.nan, np.inf
    model, features = signal.lfilter([0, 0.2], [1, -beta], command), features_of(command, beta)
    seen = np.where(np.isnan(measured), np.r_[np.zeros(DELAY), model[:-DELAY]], measured)
    inputs = zip(seen, model, features[:, :2] @ [4, 8], strict=True)
    bounds = lipschitz * np.array([math.hypot(*row) for row in inputs])
    bounds += np.abs(features) @ np.maximum(np.abs(LOWER_BOUNDS), UPPER_BOUNDS)
    for a, u, v, bound in zip(*np.array([measured, command, sent, bounds]).tolist(), strict=True):
        assert abs(law.adjust(a, u)) <= bound * (1 + 1e-9)
        law.learn(v)
        *layers, gains = law.weights
        assert np.array_equal(gains[0], np.clip(gains[0], LOWER_BOUNDS, UPPER_BOUNDS))
        assert all(np.isfinite(layer).all() for layer in layers)


def test_the_slope_in_the_measurement_is_at_most_l():
    rng = np.random.default_rng(0)
    # All the slope that a network can have is on the measurement.
    weights = [np.array([[1.0, 0, 0]]), 5 * rng.standard_normal((1, 5))]
    command, measured = commands(200), rng.standard_normal((2, 200))
    adjustments = []
    for series in measured:
        law = new_law(weights, learning_rate=0)
        adjustments.append([])
        for a, u in zip(series, command, strict=True):
            adjustments[-1].append(law.adjust(a, u))
            law.learn(u)
    np.testing.assert_allclose(np.diff(adjustments, axis=0), 0.8 * np.diff(measured, axis=0))


def test_with_learning_on_the_measurement_has_a_gain_that_l_does_not_bound():
    """The linear part learns from the measurement, so it is inside the loop."""
    tone, adjustments = 0.1 * np.sin(2 * np.pi * 0.1 * np.arange(3000) / 50), []
    for measured in (tone, 0 * tone):
        law = new_law(lipschitz=1e-6)
        adjustments.append([])
        for value in measured:
            adjustments[-1].append(law.adjust(value, 0.0))
            law.learn(adjustments[-1][-1])
    assert np.diff(adjustments, axis=0).std() > tone.std()


@pytest.mark.parametrize("rate", [0.8, 1e9])
def test_a_plant_that_defeats_the_learning_stays_within_the_proofs_bound(rate):
    command, gamma = commands(3000), 1.2
    response, _ = close_loop(new_law(learning_rate=rate), command, gain=-gamma)
    features, norm = features_of(command, 0.65), np.linalg.norm
    forward = norm(command) + norm(features, axis=0) @ np.maximum(
        np.abs(LOWER_BOUNDS), UPPER_BOUNDS
    )
    forward += 0.8 * (norm(model_of(command)) + norm(features[:, :2] @ [4, 8]))
    assert norm(response) <= gamma * forward / (1 - 0.8 * gamma)


def test_lost_poses_teach_nothing_and_make_no_jump():
    law, steady, command = new_law(), new_law(), commands(1100)
    for one in (law, steady):
        close_loop(one, command[:1000])
    before, model = law.weights, model_of(command)
    for sample in range(1000, 1100):
        adjustment = law.adjust(math.nan, command[sample])
        law.learn(command[sample] + adjustment)
        if sample == 1000:
            assert adjustment == steady.adjust(model[sample - DELAY], command[sample]) != 0
    for old, new in zip(before, law.weights, strict=True):
        np.testing.assert_array_equal(old, new)
    assert law.adjust(0.0, math.nan) == 0


@pytest.mark.parametrize(
    "excess", [np.full(1500, 8.0), 8 * commands(1500, 1)], ids=["held", "swung"]
)
def test_half_a_minute_at_the_tilt_limit_winds_nothing_up(excess):
    law, command = new_law(), np.r_[commands(1000), excess, 0.3 * commands(500, 2)]
    response, adjustment = close_loop(law, command, limit=2.0)
    plain, _ = close_loop(new_law(learning_rate=0), command, limit=2.0)
    # An integrator would have run to the box, whose terms give several times the command.
    assert np.abs(adjustment[2000:2500]).mean() < 0.6 * np.abs(excess).mean()
    after = slice(2600, 2800)
    errors = [np.sqrt(np.mean(error_of(command, a)[after] ** 2)) for a in (response, plain)]
    assert errors[0] < errors[1]
