"""The paper's numerical example: a nonlinear plant made to follow a linear model."""

import math
from typing import NamedTuple

import numpy as np

from flight.control import ForwardModel, LipNet, Mrac, TanhNet, draw_weights, linear_reference
from flight.conventions import Floats

STEP_S, STEPS = 0.01, 2000
LIPSCHITZ = 0.89
# The model's output stays below 8.
DIVERGED = 1e3
# The example has no noise, so the prior should hardly count.
NOISE_TO_PRIOR_RATIO = 1e-4


class Trial(NamedTuple):
    """One run of 20 s."""

    adapt: str
    learning_rate: float
    seed: int
    estimate_input_gain: bool = False


def simulate(trial: Trial) -> tuple[Floats, Floats]:
    """Return y_a and y_m. Once the plant has diverged, y_a is NaN."""
    dt = STEP_S
    reference = linear_reference([[1, dt], [-0.25 * dt, 1 - dt]], [0, dt], [0.25, 0.25])
    weights = draw_weights(5, 20, 3, np.random.default_rng(trial.seed), bias=trial.adapt == "nnet")
    mrac = Mrac(
        TanhNet(weights) if trial.adapt == "nnet" else LipNet(weights, LIPSCHITZ),
        reference,
        trial.learning_rate,
        forward_model=ForwardModel(2, noise_to_prior_ratio=NOISE_TO_PRIOR_RATIO),
        estimate_input_gain=trial.estimate_input_gain,
    )
    actual, model = np.full(STEPS, np.nan), np.empty(STEPS)
    x1 = x2 = 0.0
    diverged = False
    for k in range(STEPS):
        sent = math.sin(math.tau / 5 * k * dt) + 5 * math.cos(math.tau / 3 * k * dt) - 5
        model[k] = reference.output
        diverged = diverged or not math.hypot(x1, x2) < DIVERGED
        if diverged or trial.adapt == "none":
            reference.step(sent)
        else:
            sent += mrac.adjust(np.array([x1, x2]), x1 + x2, sent)
            mrac.learn(sent)
        if not diverged:
            actual[k] = x1 + x2
            x1, x2 = x1 + dt * (x2 + 0.1 * x1 * math.sin(x1)), x2 + dt * (0.6 * sent - x1 - x2)
    return actual, model


def rms_error(trial: Trial) -> float:
    """Return the RMS of y_a − y_m; NaN if the plant diverged."""
    actual, model = simulate(trial)
    return float(np.sqrt(np.mean((actual - model) ** 2)))
