import math

import numpy as np
import pytest

from flight.control.baselines import DisturbanceObserver, LinearLaw
from flight.control.mrac import FirstOrderReference


def test_linear_mrac_converges_to_a_linear_map_and_ignores_an_infinite_step():
    law, truth = LinearLaw([np.zeros((1, 3))]), np.array([2.0, -1.0, 0.5])
    for inputs in np.random.default_rng(0).standard_normal((500, 3)):
        law.update(inputs, truth @ inputs - law.evaluate(inputs))
    law.update(np.ones(3), np.inf)
    np.testing.assert_allclose(law.weights[0][0], truth, atol=1e-9)


def test_the_observer_cancels_a_step_disturbance_at_its_filters_rate():
    observer = DisturbanceObserver(FirstOrderReference(0.35, 0.65), 0.08, 2)
    response, queued, adjustments = 0.0, [0.0, 0.0], []
    for sample in range(30):
        command = math.sin(sample)
        adjustments.append(observer.adjust(response, command))
        queued.append(command + adjustments[-1])
        observer.learn(queued[-1])
        response = 0.65 * response + 0.35 * (queued.pop(0) + 0.5)
    # 5 rad/s, by backward Euler.
    assert adjustments == pytest.approx([-0.5 * (1 - 1.1**-k) for k in range(30)])
    assert observer.adjust(math.nan, 0.0) == adjustments[-1]
