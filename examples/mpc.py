"""A model predictive controller that knows only the reference model, and flies a figure-eight.

Fly it with: lipflight fly --task examples/mpc.py:Mpc --adapt hybrid --duration 30
"""

import numpy as np
from scipy.optimize import lsq_linear

HORIZON_STEPS = 40
# A higher weight on the position tracks better, but leaves less margin for a model that is wrong.
POSITION_WEIGHT, CHANGE_WEIGHT = 3.0, 1.0
HALF_LENGTH_M, OMEGA_RAD_S, FADE_S = 0.75, 1.25, 4.0


class Mpc:
    """Plans 0.8 s of commands within the tilt limit, and sends the first."""

    def start(self, setup):
        # One axis has the states position, velocity and acceleration. Both get the model of x.
        dt = setup.period_s
        self.a = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, setup.beta[0]]])
        self.b = np.array([0, 0, setup.alpha[0]])
        powers = [np.linalg.matrix_power(self.a, n) for n in range(HORIZON_STEPS + 1)]
        self.from_state = np.array([power[0] for power in powers[1:]])
        impulse = [power[0] @ self.b for power in powers[:-1]]
        from_commands = sum(gain * np.eye(HORIZON_STEPS, k=-n) for n, gain in enumerate(impulse))
        changes = np.eye(HORIZON_STEPS) - np.eye(HORIZON_STEPS, k=-1)
        self.cost = np.vstack([POSITION_WEIGHT * from_commands, CHANGE_WEIGHT * changes])
        self.sent = np.zeros((setup.delay_samples + 1, 2))
        self.setup, self.home_m = setup, None

    def path_m(self, times_s):
        ramp = np.clip(np.minimum(times_s, self.setup.duration_s - times_s) / FADE_S, 0, 1)
        size_m = HALF_LENGTH_M * np.sin(np.pi / 2 * ramp) ** 2
        angles = OMEGA_RAD_S * times_s
        return self.home_m + (size_m * np.array([np.sin(angles), np.sin(2 * angles) / 2])).T

    def step(self, time_s, state):
        if self.home_m is None:
            self.home_m = state.position_m
        # A command acts only after the delay, so plan from where those under way will lead.
        ahead = np.array([state.position_m, state.velocity_m_s, state.acceleration_m_s2])
        for command in self.sent[1:]:
            ahead = self.a @ ahead + np.outer(self.b, command)
        steps = self.setup.delay_samples + np.arange(1, HORIZON_STEPS + 1)
        missing_m = self.path_m(time_s + self.setup.period_s * steps) - self.from_state @ ahead
        last = np.outer(np.eye(HORIZON_STEPS)[0], self.sent[-1])
        wanted = np.vstack([POSITION_WEIGHT * missing_m, CHANGE_WEIGHT * last])
        limit = self.setup.max_acceleration_m_s2
        command = [lsq_linear(self.cost, one, (-limit, limit), "bvls").x[0] for one in wanted.T]
        self.sent = np.vstack([self.sent[1:], command])
        return command, self.path_m(time_s)
