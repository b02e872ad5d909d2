import numpy as np
import pytest
import torch

from flight.control import LipNet, draw_weights
from flight.control.lipnet_torch import TorchLipNet

SHAPES = [
    (3, 20, 3, None),
    (3, 20, 3, 2),
    (5, 12, 5, 4),
    (7, 4, 3, None),
    (3, 1, 1, None),
    (1, 5, 2, 1),
]


def autograd(weights, group_size, inputs):
    network = TorchLipNet(weights, 0.8, group_size)
    output = network(torch.from_numpy(inputs))
    output.backward()
    return output.item(), [weight.grad.numpy() for weight in network.weights]


@pytest.mark.parametrize(("inputs", "width", "depth", "group_size"), SHAPES)
def test_output_and_gradient_match_autograd_while_learning(inputs, width, depth, group_size):
    rng = np.random.default_rng(0)
    network = LipNet(draw_weights(inputs, width, depth, rng), 0.8, group_size)
    for step in range(700):
        point = rng.standard_normal(inputs)
        if step % 99 == 0:
            output, gradients = autograd(network.weights, group_size, point)
            assert network.evaluate(point) == pytest.approx(output, abs=1e-11)
            for ours, theirs in zip(network.gradient(point), gradients, strict=True):
                np.testing.assert_allclose(ours, theirs, atol=1e-9)
        network.update(point, rng.normal())


def test_gradient_holds_where_singular_values_coincide():
    rng = np.random.default_rng(1)
    weights = draw_weights(3, 20, 3, rng)
    weights[1] = np.linalg.qr(weights[1])[0]
    point = rng.standard_normal(3)
    ours = LipNet(weights, 0.8).gradient(point)[1]
    np.testing.assert_allclose(ours, autograd(weights, None, point)[1][1], atol=1e-10)


def test_the_torch_definition_is_sorted_polar_factors():
    rng = np.random.default_rng(2)
    weights, point = draw_weights(3, 6, 3, rng), rng.standard_normal(3)
    first, second, last = (u @ vt for u, _, vt in (np.linalg.svd(w, False) for w in weights))
    expected = 0.8 * last @ np.sort(second @ np.sort(first @ point))
    assert autograd(weights, None, point)[0] == pytest.approx(expected[0], abs=1e-12)


def test_an_update_is_a_step_along_the_gradient():
    rng = np.random.default_rng(3)
    weights, point = draw_weights(3, 20, 3, rng), rng.standard_normal(3)
    network = LipNet(weights, 0.8)
    network.update(point, 0.3)
    gradients = autograd(weights, None, point)[1]
    for after, before, gradient in zip(network.weights, weights, gradients, strict=True):
        np.testing.assert_allclose(after, before + 0.3 * gradient, atol=1e-10)


DEGENERATE = {
    "plain": lambda w: w,
    "zero": np.zeros_like,
    "ones": np.ones_like,
    "rank one": lambda w: np.outer(w[:, 0], w[0]),
    "repeated columns": lambda w: w[:, np.arange(w.shape[1]) // 2],
    "graded": lambda w: w * np.logspace(0, -20, w.shape[1]),
    "nearly rank one": lambda w: np.outer(w[:, 0], w[0]) + 1e-12 * w,
    "huge": lambda w: 1e200 * w,
    "tiny": lambda w: 1e-200 * w,
    "subnormal": lambda w: 1e-320 * w,
}


@pytest.mark.parametrize("kind", DEGENERATE)
@pytest.mark.parametrize("layers", [(0,), (1,), (2,), (0, 1, 2)])
def test_the_lipschitz_bound_holds_for_any_weights(kind, layers):
    rng = np.random.default_rng(4)
    weights = draw_weights(3, 20, 3, rng)
    network = LipNet(
        [DEGENERATE[kind](w) if i in layers else w for i, w in enumerate(weights)], 0.8
    )
    for _ in range(60):
        first, second = rng.standard_normal((2, 3))
        assert abs(network.evaluate(first)) <= 0.8 * np.linalg.norm(first) * (1 + 1e-12)
        change = abs(network.evaluate(first) - network.evaluate(second))
        assert change <= 0.8 * np.linalg.norm(first - second) * (1 + 1e-12)
        network.update(first, 10 * rng.normal())
    assert all(np.isfinite(matrix).all() for matrix in network.weights)


def test_learning_reaches_the_bound_and_stops_there():
    network = LipNet(draw_weights(3, 20, 3, np.random.default_rng(5)), 0.8)
    point = np.array([0.6, 0.0, 0.8])
    for _ in range(500):
        network.update(point, 5.0)
    assert 0.799 < network.evaluate(point) <= 0.8 + 1e-12


def test_a_fixed_norm_stops_the_growth_and_changes_neither_function_nor_bound():
    rng = np.random.default_rng(7)
    weights = draw_weights(3, 20, 3, rng)
    free, fixed = (LipNet(weights, 0.8, fixed_norm=flag) for flag in (False, True))
    for step in range(1, 2001):
        point, size = rng.standard_normal(3), 3 * rng.normal()
        free.update(point, size)
        fixed.update(point, size)
        assert abs(fixed.evaluate(point)) <= 0.8 * np.linalg.norm(point) * (1 + 1e-12)
        if step == 25:
            assert fixed.evaluate(point) == pytest.approx(free.evaluate(point), abs=1e-12)
    assert np.linalg.norm(free.weights[2]) > 2 * np.linalg.norm(weights[2])
    assert np.linalg.norm(fixed.weights[2]) == pytest.approx(np.linalg.norm(weights[2]))


def test_wrong_shapes_are_refused():
    weights = draw_weights(3, 20, 3, np.random.default_rng(6))
    with pytest.raises(ValueError, match="takes 3 inputs"):
        LipNet(weights, 1.0).evaluate(np.zeros(50))
    with pytest.raises(ValueError, match="do not chain"):
        LipNet(weights[:2], 1.0)
    with pytest.raises(ValueError, match="does not divide"):
        LipNet(weights, 1.0, group_size=3)


@pytest.mark.slow
def test_parity_and_the_bound_hold_after_a_million_steps():
    rng = np.random.default_rng(0)
    network = LipNet(draw_weights(3, 20, 3, rng), 0.8)
    # It ends just before a cold start, where the most rounding has built up.
    points = rng.standard_normal((1_000_499, 3))
    for point, target in zip(
        points, points @ [-0.3, 0.2, 0.5] + 0.1 * rng.standard_normal(len(points)), strict=True
    ):
        network.update(point, 0.8 * (target - network.evaluate(point)))
    for point, other in rng.standard_normal((50, 2, 3)):
        output, gradients = autograd(network.weights, None, point)
        assert network.evaluate(point) == pytest.approx(output, abs=1e-11)
        for ours, theirs in zip(network.gradient(point), gradients, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-11)
        assert abs(output - network.evaluate(other)) <= 0.8 * np.linalg.norm(point - other)
