from collections import deque

import control
import numpy as np
import pytest

from flight.control import (
    ForwardModel,
    LipNet,
    Mrac,
    ReferenceModel,
    TanhNet,
    draw_weights,
    linear_reference,
)


class Spy:
    def __init__(self):
        self.updates = []

    def evaluate(self, inputs):
        return 0.0

    def update(self, inputs, step):
        self.updates.append((inputs.copy(), step))


def close_loop(mrac, reference, commands, delay, adapt=True):
    """Fly a plant of relative degree two, with H = 0.3 · 0.2. Return y_a and y_m."""
    state, queue, rows = np.zeros(2), deque([0.0] * delay), []
    for command in commands:
        rows.append((state[0], reference.output))
        queue.append(command + adapt * mrac.adjust(state, state[0], command))
        mrac.learn(queue[-1])
        state = np.array([0.7 * state[0] + 0.3 * state[1], 0.7 * state[1] + 0.2 * queue.popleft()])
    return np.array(rows).T


def linear():
    return linear_reference([[0.7, 0.3], [0, 0.7]], [0, 0.3], [1, 0])


def nonlinear():
    return ReferenceModel(
        lambda x: np.array([0.7 * x[0] + 0.3 * np.sin(x[1]), 0.7 * x[1]]),
        lambda x: np.array([0, 0.3 + 0.03 * np.cos(x[0])]),
        lambda x: x[0],
        state_size=2,
        relative_degree=2,
    )


def build(network, reference, variant, delay, learning_rate):
    model = ForwardModel(2, relative_degree=2, delay_samples=delay, noise_to_prior_ratio=1e-6)
    return Mrac(
        network,
        reference,
        learning_rate,
        forward_model=None if variant == "late" else model,
        estimate_input_gain=variant == "estimated",
        delay_samples=delay,
    )


@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.parametrize(
    ("variant", "input_gain"), [("folded", 1), ("estimated", 0.06), ("late", 1)]
)
def test_each_update_is_lambda_h_e_at_the_input_that_caused_e(variant, input_gain, delay):
    commands = np.random.default_rng(0).standard_normal(120)
    spy, reference = Spy(), linear()
    actual, model = close_loop(
        build(spy, reference, variant, delay, 0.5), reference, commands, delay
    )
    steps = {inputs[-1]: step for inputs, step in spy.updates}
    for k in range(40, 100):
        error = model[k + 2] - actual[k + 2 + delay]
        assert steps[commands[k]] == pytest.approx(0.5 * input_gain * error, abs=1e-7)


@pytest.mark.parametrize("make_reference", [linear, nonlinear])
@pytest.mark.parametrize(("variant", "rate"), [("folded", 3), ("estimated", 50), ("late", 1)])
def test_every_variant_learns_to_follow(make_reference, variant, rate):
    commands = 0.8 * np.sin(0.05 * np.arange(2500))
    errors = []
    for adapt in (False, True):
        network = LipNet(draw_weights(5, 20, 3, np.random.default_rng(1)), 0.9)
        reference = make_reference()
        mrac = build(network, reference, variant, 2, rate)
        actual, model = close_loop(mrac, reference, commands, 2, adapt)
        errors.append(np.std((actual[2:] - model[:-2])[-500:]))
    # An error that comes four samples late cannot be answered as fast.
    assert errors[1] < (0.3 if variant == "late" else 0.15) * errors[0]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("variant", ["folded", "estimated", "late"])
@pytest.mark.parametrize("bias", [False, True])
def test_a_non_finite_measurement_never_reaches_the_weights(bad, variant, bias):
    weights = draw_weights(5, 20, 3, np.random.default_rng(2), bias=bias)
    network = TanhNet(weights) if bias else LipNet(weights, 0.8)
    reference = linear()
    mrac = build(network, reference, variant, 2, 0.01)
    close_loop(mrac, reference, np.ones(20), 2)
    before = network.weights
    assert mrac.adjust(np.array([bad, 0.0]), bad, 1.0) == 0.0
    mrac.learn(1.0)
    np.testing.assert_equal(network.weights, before)
    assert np.isfinite(close_loop(mrac, reference, np.ones(20), 2)).all()
    assert not np.array_equal(network.weights[0], before[0])


def test_mismatched_parts_are_refused():
    with pytest.raises(ValueError, match="needs a forward model"):
        Mrac(Spy(), linear(), 1.0, estimate_input_gain=True)
    with pytest.raises(ValueError, match="relative degree"):
        Mrac(Spy(), linear(), 1.0, forward_model=ForwardModel(2))


def test_a_linear_model_finds_its_relative_degree_and_looks_that_far_ahead():
    a, b, c = [[0.9, 0.1], [0, 0.7]], [0, 0.3], [1, 0]
    commands = np.random.default_rng(0).standard_normal(30)
    expected = control.forced_response(control.ss(a, b, c, 0, 1), U=commands).outputs
    reference = linear_reference(a, b, c)
    assert reference.relative_degree == 2
    np.testing.assert_allclose([reference.step(u) for u in commands][:-2], expected[2:], atol=1e-12)


def test_an_unstable_or_unreachable_model_is_refused():
    with pytest.raises(ValueError, match="stable"):
        linear_reference(1.0, 1.0, 1.0)
    with pytest.raises(ValueError, match="never reaches"):
        linear_reference(0.5, 0.0, 1.0)
