import numpy as np

from flight.control.baselines import LinearLaw


def test_it_converges_to_a_linear_map_and_ignores_an_infinite_step():
    law, truth = LinearLaw([np.zeros((1, 3))]), np.array([2.0, -1.0, 0.5])
    for inputs in np.random.default_rng(0).standard_normal((500, 3)):
        law.update(inputs, truth @ inputs - law.evaluate(inputs))
    law.update(np.ones(3), np.inf)
    np.testing.assert_allclose(law.weights[0][0], truth, atol=1e-9)
