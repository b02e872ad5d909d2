"""The numerical example's error against the learning rate."""

import numpy as np
import pandas as pd

from analysis.plots import LAW_COLOURS, label
from pipeline.paper.example_system import Trial, rms_error
from pipeline.paper.experiment import NAMES, Lab, Report, Row, new_figure
from pipeline.paper.numerical import PAPER_SEEDS

RATES = (0.01, 0.1, 1.0, 3.0, 10.0, 33.0, 100.0, 1000.0)
ESTIMATED_RATES = (1.0, 33.0, 1000.0, 30000.0)
TITLES = {False: "H folded into λ", True: "H estimated (about 0.006)"}


def run(lab: Lab) -> Report:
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
        label(panel, title, "learning rate λ", "RMS error")
    panels[0].set_ylim(1e-3, 50)
    return Report(rows, metrics, {"learning_rate": figure}, table)
