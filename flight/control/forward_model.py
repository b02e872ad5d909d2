"""The online forward model: Bayesian linear regression (BLR) on a sliding window.

It predicts the vehicle's output, so that the adaptive law need not wait to measure its error
[Zhou2022, remark 1]. With a Gaussian prior and Gaussian noise, the posterior mean is a ridge
regression about the prior mean [Bishop2006, section 3.3]. Only that mean is computed.
"""

import math

import numpy as np

from flight.control.compiled import LANES, compiled, dot
from flight.conventions import Floats


@compiled
def _posterior_mean(
    window: Floats, prior_mean: Floats, ridge: float, normal: Floats, mean: Floats
) -> None:
    """Solve (ΦᵀΦ + ridge·I)·mean = ΦᵀY + ridge·prior_mean, where `window` is [Φ | Y]ᵀ."""
    (features, targets), length = mean.shape, window.shape[1]
    for i in range(features):
        for j in range(i, features + targets):
            prior = ridge * prior_mean[i, j - features] if j >= features else ridge * (i == j)
            normal[i, j] = prior + dot(window, i * length, window, j * length, length)
    # The matrix is symmetric and positive definite: no pivoting, and one triangle is enough.
    for i in range(features):
        for below in range(i + 1, features):
            ratio = normal[i, below] / normal[i, i]
            for j in range(below, features + targets):
                normal[below, j] -= ratio * normal[i, j]
    for i in range(features - 1, -1, -1):
        for target in range(targets):
            total = normal[i, features + target]
            for j in range(i + 1, features):
                total -= normal[i, j] * mean[j, target]
            mean[i, target] = total / normal[i, i]


@compiled
def _push_sample(
    history: Floats, row: Floats, delay: int, degree: int, state: Floats, output: float, sent: float
) -> None:
    """Push (x[k], u[k]) onto `history`, newest first, and fill `row` with a training sample.

    The sample is the regressors (x[k−r], u[k−r−d], 1), and then the targets (x[k−r+1], y[k]).
    """
    size = len(state)
    for age in range(len(history) - 1, 0, -1):
        for k in range(size + 1):
            history[age, k] = history[age - 1, k]
    for k in range(size):
        history[0, k] = state[k]
        row[k] = history[degree, k]
        row[size + 2 + k] = history[degree - 1, k]
    history[0, size] = sent
    row[size], row[size + 1], row[-1] = history[degree + delay, size], 1.0, output
    total = 0.0
    for value in row:
        total += value * value
    if not math.isfinite(total):
        # A row of zeros adds nothing to the regression.
        for k in range(len(row)):
            row[k] = 0.0


@compiled
def _predict(history: Floats, mean: Floats, delay: int, scratch: Floats) -> float:
    """Return y[k+d+r], by stepping the model through the queued commands."""
    size = history.shape[1] - 1
    state, following = scratch[0], scratch[1]
    for k in range(size):
        state[k] = history[0, k]
    for age in range(delay, -1, -1):
        for target in range(size + 1):
            total = mean[size, target] * history[age, size] + mean[size + 1, target]
            for k in range(size):
                total += mean[k, target] * state[k]
            following[target] = total
        state, following = following, state
    return float(state[size])


@compiled
def _step(
    history: Floats,
    window: Floats,
    prior_mean: Floats,
    ridge: float,
    normal: Floats,
    mean: Floats,
    scratch: Floats,
    slot: int,
    delay: int,
    degree: int,
    state: Floats,
    output: float,
    sent: float,
) -> float:
    _push_sample(history, window[:, slot], delay, degree, state, output, sent)
    _posterior_mean(window, prior_mean, ridge, normal, mean)
    return _predict(history, mean, delay, scratch)


class ForwardModel:
    """A local affine model from (x[k], u[k−d], 1) to (x[k+1], y[k+r]), learned by BLR.

    Here u is the command that the vehicle was sent, after limits and rounding. The model of x
    steps through the d commands that have not acted yet. The model of y is the input-output
    equation of [Zhou2022, eq. 6], and its slope in u is the input gain H. Until it has data, the
    model is its prior mean. In a flight, that is the reference model.

    Args:
        state_size: n, the length of x.
        relative_degree: r.
        delay_samples: d.
        window_samples: How many of the latest samples the regression sees.
        prior_mean: Shape (n + 2, n + 1): rows for x, u and 1; columns for x and y. If None, zero.
        noise_to_prior_ratio: The noise's standard deviation over that of the prior. The default
            was chosen by judgement.

    Examples:
        >>> model, state = ForwardModel(1), 0.0
        >>> for command in np.random.default_rng(0).normal(size=100):
        ...     _ = model.step([state], state, command)
        ...     state = 0.6 * state + 0.4 * command
        >>> round(model.input_gain, 1)
        0.4
    """

    def __init__(
        self,
        state_size: int,
        *,
        relative_degree: int = 1,
        delay_samples: int = 0,
        window_samples: int = 100,
        prior_mean: Floats | None = None,
        noise_to_prior_ratio: float = 0.3,
    ) -> None:
        if min(state_size, relative_degree, window_samples, delay_samples + 1) < 1:
            raise ValueError("sizes and the relative degree must be positive, the delay at least 0")
        if not noise_to_prior_ratio > 0:
            raise ValueError(f"noise_to_prior_ratio must be positive, not {noise_to_prior_ratio}")
        shape = (state_size + 2, state_size + 1)
        self._prior_mean = np.zeros(shape) if prior_mean is None else np.array(prior_mean, float)
        if self._prior_mean.shape != shape:
            raise ValueError(f"the prior mean needs shape {shape}, not {self._prior_mean.shape}")
        self.relative_degree = relative_degree
        self.delay_samples = delay_samples
        self._state_size = state_size
        self._ridge = float(noise_to_prior_ratio) ** 2
        self._mean = self._prior_mean.copy()
        self._history = np.full((relative_degree + delay_samples + 1, state_size + 1), np.nan)
        self._window = np.zeros((sum(shape), window_samples + -window_samples % LANES))
        self._window_samples = window_samples
        self._normal = np.zeros((shape[0], sum(shape)))
        self._scratch = np.zeros((2, state_size + 1))
        self._steps = 0

    def step(self, state: Floats, output: float, sent: float) -> float:
        """Learn from x[k], y[k] and u[k], and predict y[k+d+r]; NaN if an input is missing."""
        state = np.ascontiguousarray(state, dtype=np.float64)
        if state.shape != (self._state_size,):
            raise ValueError(f"the state needs {self._state_size} entries, not {state.shape}")
        self._steps += 1
        return _step(
            self._history,
            self._window,
            self._prior_mean,
            self._ridge,
            self._normal,
            self._mean,
            self._scratch,
            self._steps % self._window_samples,
            self.delay_samples,
            self.relative_degree,
            state,
            float(output),
            float(sent),
        )

    @property
    def input_gain(self) -> float:
        """H = ∂y[k+d+r]/∂u[k]."""
        return float(self._mean[self._state_size, self._state_size])

    @property
    def posterior_mean(self) -> Floats:
        """A copy of the coefficients, laid out like the prior mean."""
        return self._mean.copy()
