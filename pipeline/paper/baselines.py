"""What a sceptic would try first: an identified LQR, linear MRAC and a disturbance observer."""

import math
from dataclasses import replace
from typing import Any

import pandas as pd

from analysis.balance import Balance
from analysis.identification.model import identify_vehicle
from analysis.plots import LAW_COLOURS, draw_balance, label
from flight.conventions import PERIOD_S, to_samples
from flight.mission import fly
from flight.settings import FlightSettings
from pipeline.paper.balancing import as_row, falls, fly_balance
from pipeline.paper.experiment import (
    NAMES,
    NOT_IN_PAPER,
    PLANTS,
    Lab,
    Report,
    Row,
    new_figure,
)

HALF_S = 20.0
RELEASE_S = 12.0
FLIGHT = {
    "task": "pendulum-circle",
    "duration": 2 * HALF_S,
    "gain_change": 0.75,
    "gain_change_at_s": RELEASE_S + HALF_S,
}
LABELS = NAMES | {"identified": "identified LQR", "observer": "observer"}
COLOURS = LAW_COLOURS | {"identified": "black"}


def _identified_design(plant: str) -> dict[str, Any]:
    """Return the options of an LQR that is designed on one unadapted multisine flight."""
    models = identify_vehicle(fly(FlightSettings(plant=plant, adapt="none"))).found
    x, y = (model.summary for model in models.values())
    reference = []
    for summary in (x, y):
        pole = math.exp(-PERIOD_S / summary.lag_s)
        reference += [summary.gain * (1 - pole), pole]
    return {
        "adapt": "none",
        "reference": ",".join(f"{value:.4f}" for value in reference),
        "delay_s": x.delay_samples * PERIOD_S,
        "lqr_drag_per_s": round(x.drag_per_s or 0.0, 3),
    }


def _rms_position_m(balance: Balance, half: int) -> float:
    """Return the error in one half of the flight; NaN unless the pendulum lasted through it."""
    part = balance.position_error_m[half * to_samples(HALF_S) :][: to_samples(HALF_S)]
    whole = len(part) == to_samples(HALF_S)
    return replace(balance, position_error_m=part).rms_position_m if whole else math.nan


def run(lab: Lab) -> Report:
    """Fly the circle with each controller, and cut the plant's gain by a quarter halfway."""
    designs = lab.map("Identification", _identified_design, PLANTS)
    trials = [
        (
            name,
            FLIGHT
            | {"plant": plant, "seed": seed}
            | (design if name == "identified" else {"adapt": name}),
        )
        for plant, design in zip(PLANTS, designs, strict=True)
        for name in ("none", "identified", "linear", "observer", "lipnet", "hybrid")
        for seed in range(lab.seeds)
    ]
    balances = lab.map("Baselines", fly_balance, (options for _, options in trials))
    table = pd.DataFrame(
        {"controller": name}
        | as_row(options, balance)
        | {"before": _rms_position_m(balance, 0), "after": _rms_position_m(balance, 1)}
        for (name, options), balance in zip(trials, balances, strict=True)
    )
    figure, grid = new_figure(2, 2, 2.9, sharex=True)
    rows = []
    metrics: dict[str, float] = {}
    for plant, panels in zip(PLANTS, grid, strict=True):
        flights = table[table["plant"] == plant].groupby("controller", sort=False)
        for name, runs in flights:
            means = runs[["before", "after"]].mean()
            metrics |= {f"rms_position_{half}/{plant}/{name}": mean for half, mean in means.items()}
            metrics[f"falls/{plant}/{name}"] = runs["pendulum_fell"].sum()
            before, after = (f"{mean:.3f} m" if mean > 0 else "lost" for mean in means)
            ours = f"{before} → {after}; {falls(runs)}"
            rows.append(Row(f"Gain × 0.75, {plant}: {LABELS[name]}", NOT_IN_PAPER, ours))
            draw_balance(panels, balances[runs.index[0]], COLOURS[name], LABELS[name])
        # Errors count only where no seed was lost, so that a fall cannot flatter the mean.
        clean = flights[["before", "after"]].agg(lambda errors: errors.mean(skipna=False))
        best = [
            LABELS[errors.idxmin()] if errors.notna().any() else "none"
            for _, errors in clean.items()
        ]
        rows.append(
            Row(f"Gain × 0.75, {plant}: best", NOT_IN_PAPER, f"{best[0]} before, {best[1]} after")
        )
        for panel, error in zip(panels, ("position", "pendulum"), strict=True):
            panel.axvline(HALF_S, color="k", ls=":", lw=1, ymax=0.7)
            panel.set_ylim(bottom=0)
            title = f"{plant}: {error} error; gain × 0.75 at 20 s"
            label(panel, title, "time since release (s)", "m", legend_columns=3)
    return Report(rows, metrics, {"baselines": figure}, table)
