import control
import numpy as np
import pytest

from flight.control import linear_reference


def test_a_linear_model_finds_its_relative_degree_and_looks_that_far_ahead():
    a, b, c = [[0.9, 0.1], [0, 0.7]], [0, 0.3], [1, 0]
    commands = np.random.default_rng(0).standard_normal(30)
    expected = control.forced_response(control.ss(a, b, c, 0, 1), U=commands).outputs
    reference = linear_reference(a, b, c)
    assert reference.relative_degree == 2
    np.testing.assert_allclose([reference.step(u) for u in commands][:-2], expected[2:], atol=1e-12)


def test_an_unstable_or_deaf_model_is_refused():
    with pytest.raises(ValueError, match="stable"):
        linear_reference(1.0, 1.0, 1.0)
    with pytest.raises(ValueError, match="never reaches"):
        linear_reference(0.5, 0.0, 1.0)
