"""The numerical example at λ = 33."""

import numpy as np
import pandas as pd

from analysis.plots import LAW_COLOURS, RED, label
from pipeline.paper.example_system import STEP_S, STEPS, Trial, rms_error, simulate
from pipeline.paper.experiment import NAMES, Lab, Report, Row, new_figure

LEARNING_RATE = 33.0
PAPER_SEEDS = 10
PAPER = {"none": "far from the model", "lipnet": "follows the model", "nnet": "unstable"}


def run(lab: Lab) -> Report:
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
    label(
        panel, f"Numerical example at λ = 33, the worst of {len(seeds)} seeds", "time (s)", "output"
    )
    return Report(rows, metrics, {"numerical": figure}, table)
