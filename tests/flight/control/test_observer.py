import math

import pytest

from flight.control.baselines import DisturbanceObserver
from flight.control.mrac import FirstOrderReference


def test_on_the_model_a_step_disturbance_is_cancelled_at_the_filters_rate():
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
