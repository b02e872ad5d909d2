"""The paper's numerical example, at λ = 33 and against the learning rate.

The error is the RMS over 20 s at L = 0.89, as a mean of up to 10 seeds. The paper's results appear
with the input gain H folded into λ. With H estimated, at about 0.006, the tanh network is stable at
λ = 33, unlike in the paper.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis.plots import LAW_COLOURS, RED, label_panel
from flight.control import ForwardModel, LipNet, Mrac, TanhNet, draw_weights, linear_reference
from flight.conventions import Floats
from pipeline.paper.experiment import NAMES, Lab, Report, Row, new_figure

# --------------------------------------------------------------------------------------------------
# The paper's numerical example: a nonlinear plant made to follow a linear model.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# The numerical example at λ = 33.
# --------------------------------------------------------------------------------------------------

LEARNING_RATE = 33.0
PAPER_SEEDS = 10
PAPER = {"none": "far from the model", "lipnet": "follows the model", "nnet": "unstable"}


def run_numerical(lab: Lab) -> Report:
    """Compare no adaptation, the LipNet and the tanh network."""
    seeds = range(min(lab.seeds, PAPER_SEEDS))
    trials = [Trial(adapt, LEARNING_RATE, seed) for adapt in PAPER for seed in seeds]
    table = pd.DataFrame(trials).assign(rms=lab.map("Numerical example", rms_error, trials))
    figure, panel = new_figure(1, 1, 3.8)
    times_s = np.arange(STEPS) * STEP_S
    rows = []
    metrics: dict[str, float] = {}
    for adapt, paper in PAPER.items():
        errors = table.loc[table["adapt"] == adapt, "rms"]
        diverged = int(errors.isna().sum())
        metrics |= {f"rms/{adapt}": errors.mean(), f"diverged/{adapt}": diverged}
        ours = [f"diverges in {diverged} of {len(errors)}"] if diverged else []
        ours += [f"RMS {errors.mean():.3g}"] if diverged < len(errors) else []
        rows.append(Row(f"Example, λ = 33: {NAMES[adapt]}", paper, "; otherwise ".join(ours)))
        # The worst seed of each, since the claim is about what is guaranteed.
        actual, model = simulate(trials[errors.fillna(np.inf).idxmax()])
        panel.plot(
            times_s,
            actual,
            color=LAW_COLOURS[adapt],
            label=NAMES[adapt],
            lw=1.8,
            zorder=2 + (adapt == "lipnet"),
        )
    panel.plot(times_s, model, color=RED, ls="--", label="reference model", zorder=4)
    panel.set_ylim(-10, 3)
    label_panel(
        panel, f"Numerical example at λ = 33, the worst of {len(seeds)} seeds", "time (s)", "output"
    )
    return Report(rows, metrics, {"numerical": figure}, table)


# --------------------------------------------------------------------------------------------------
# The numerical example's error against the learning rate.
# --------------------------------------------------------------------------------------------------

RATES = (0.01, 0.1, 1.0, 3.0, 10.0, 33.0, 100.0, 1000.0)
ESTIMATED_RATES = (1.0, 33.0, 1000.0, 30000.0)
TITLES = {False: "H folded into λ", True: "H estimated (about 0.006)"}


def run_learning_rate(lab: Lab) -> Report:
    """Sweep λ for both networks, under both conventions for H."""
    trials = [
        Trial(adapt, rate, seed, estimated)
        for estimated, rates in ((False, RATES), (True, ESTIMATED_RATES))
        for adapt in ("lipnet", "nnet")
        for rate in rates
        for seed in range(min(lab.seeds, PAPER_SEEDS))
    ]
    table = pd.DataFrame(trials).assign(rms=lab.map("Learning rates", rms_error, trials))
    figure, panels = new_figure(1, 2, 3.8, sharey=True)
    rows = []
    metrics: dict[str, float] = {}
    for (estimated, adapt), runs in table.groupby(["estimate_input_gain", "adapt"]):
        errors = runs.pivot(index="seed", columns="learning_rate", values="rms")
        # A rate at which any seed diverged has no mean.
        mean, std = errors.mean(skipna=False), errors.std(ddof=0)
        diverging = mean.index[mean.isna()]
        panel, colour = panels[int(estimated)], LAW_COLOURS[adapt]
        panel.loglog(mean.index, mean, "o-", color=colour, label=f"{NAMES[adapt]} ± σ")
        panel.fill_between(
            mean.index, np.maximum(mean - std, 1e-3), mean + std, color=colour, alpha=0.2
        )
        if len(diverging):
            panel.plot(
                diverging, np.full(len(diverging), 8), "x", color=colour, mew=2, label="diverges"
            )
        convention = "estimated" if estimated else "folded"
        metrics |= {f"rms/{convention}/{adapt}/{rate:g}": value for rate, value in mean.items()}
        metrics[f"diverging_rates/{convention}/{adapt}"] = len(diverging)
        ours = f"best {mean.min():.2g} at λ = {mean.idxmin():g}; " + (
            f"diverges from λ = {diverging[0]:g}"
            if len(diverging)
            else f"bounded up to λ = {mean.index[-1]:g}"
        )
        paper = "bounded, levels off" if adapt == "lipnet" else "one best λ, then unstable"
        rows.append(Row(f"λ sweep, H {convention}: {NAMES[adapt]}", paper, ours))
    for panel, title in zip(panels, TITLES.values(), strict=True):
        label_panel(panel, title, "learning rate λ", "RMS error")
    panels[0].set_ylim(1e-3, 50)
    return Report(rows, metrics, {"learning_rate": figure}, table)
