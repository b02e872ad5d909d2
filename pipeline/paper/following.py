"""Acceleration following for τ_m = (0.35, 0.65, 0.35, 0.65)."""

import pandas as pd

from analysis.metrics import compute_metrics
from analysis.plots import LAW_COLOURS, RED, label
from flight.conventions import PERIOD_S, Floats, to_samples
from flight.mission import fly
from flight.settings import FlightSettings
from pipeline.paper.experiment import MAIN_LAWS, NAMES, PLANTS, Lab, Report, Row, new_figure

SHOWN = slice(to_samples(46), to_samples(56))
MAX_SEEDS = 5


def _fly(settings: FlightSettings) -> tuple[float, Floats, Floats]:
    following = compute_metrics(fly(settings)).axes.found["x"]
    return following.rms, following.model[SHOWN], (following.model + following.error)[SHOWN]


def run(lab: Lab) -> Report:
    """Fly the multisine with no adaptation, the LipNet and the hybrid."""
    cases = [
        {"plant": plant, "adapt": adapt, "seed": seed}
        for plant in PLANTS
        for adapt in MAIN_LAWS
        for seed in range(min(lab.seeds, MAX_SEEDS))
    ]
    results = lab.map("Acceleration following", _fly, map(FlightSettings.model_validate, cases))
    table = pd.DataFrame(cases).assign(rms_model_x=[result[0] for result in results])
    means = table.groupby(["plant", "adapt"])["rms_model_x"].mean()
    figure, panels = new_figure(2, 1, 2.8)
    times_s = [sample * PERIOD_S for sample in range(SHOWN.start, SHOWN.stop)]
    rows = []
    for plant, panel in zip(PLANTS, panels, strict=True):
        for adapt in MAIN_LAWS:
            _, model, response = results[cases.index({"plant": plant, "adapt": adapt, "seed": 0})]
            panel.plot(times_s, response, color=LAW_COLOURS[adapt], label=NAMES[adapt])
        panel.plot(times_s, model, color=RED, ls="--", lw=1, label="reference model")
        label(panel, f"{plant}: acceleration along x, delay aligned", "time (s)", "m/s²")
        ours = f"RMS {means[plant, 'none']:.2f} → {means[plant, 'lipnet']:.2f} m/s²"
        ours += f"; hybrid {means[plant, 'hybrid']:.2f}"
        rows.append(Row(f"Following, {plant}", "follows closely", ours))
    metrics = {f"rms_model_x/{plant}/{adapt}": value for (plant, adapt), value in means.items()}
    return Report(rows, metrics, {"following": figure}, table)
