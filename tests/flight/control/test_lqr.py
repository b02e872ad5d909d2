from collections import deque

import control
import numpy as np
import pytest

from flight.control.lqr import LeadLqr, extended_system

SYSTEM = extended_system(0.35, 0.65, 0.565)


def test_the_gains_are_python_controls():
    expected = control.dlqr(
        SYSTEM.state_matrix, SYSTEM.input_vector[:, None], np.diag([1, 0, 10, 0, 0]), 1
    )[0]
    np.testing.assert_allclose(LeadLqr(SYSTEM, 4).gains, expected[0], rtol=1e-8)


@pytest.mark.parametrize("drag", [0, 0.3])
def test_the_extended_system_is_the_sampled_physics(drag):
    # The states are x, ẋ, r, ṙ and the thrust's acceleration, from which drag is subtracted.
    rates = np.zeros((5, 5))
    rates[0, 1] = rates[2, 3] = 1
    rates[1], rates[3], rates[4, 4] = [0, -drag, 0, 0, 1], [0, drag, 9.81 / 0.565, 0, -1], -1 / 0.11
    outputs = np.eye(5) - drag * np.outer(np.eye(5)[4], np.eye(5)[1])
    physics = control.c2d(control.ss(rates, [0, 0, 0, 0, 1 / 0.11], outputs, 0), 0.02)
    pole = np.exp(-0.02 / 0.11)
    system = extended_system(1 - pole, pole, 0.565, drag)
    ours = control.ss(system.state_matrix, system.input_vector, np.eye(5), 0, 0.02)
    found, expected = (
        control.step_response(model, 1.0).outputs[:, 0, -1] for model in (ours, physics)
    )
    np.testing.assert_allclose(found, expected, rtol=0.003)


def test_the_lead_compensator_takes_the_delay_out_of_the_loop():
    lqr, queue = LeadLqr(SYSTEM, 6), deque([0.0] * 6)
    state = np.array([0.1, 0, 0.01, 0, 0])
    for k in range(500):
        queue.append(lqr.step(tuple(state)))
        if k >= 6:
            assert queue[0] == pytest.approx(-lqr.gains @ state, abs=1e-9)
        state = SYSTEM.state_matrix @ state + SYSTEM.input_vector * queue.popleft()
    assert np.abs(state).max() < 0.01
