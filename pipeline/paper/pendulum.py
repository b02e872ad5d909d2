"""The flying inverted pendulum, with the paper's law and with simpler ones.

An error is the RMS over 30 s from the release, or up to a fall, as a mean over the seeds. It
includes the transient after the release, so the circle of 20 s in `vehicles` has larger errors. The
room is wide, so that every fall is a true fall. The LipNet has no bias term, and so leaves an
offset in steady wind.

The baselines give the error in the 20 s before and after the gain falls by a quarter. The
identified LQR is designed on the gain, lag, delay and drag from one unadapted flight.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from analysis.identification.model import identify_vehicle
from analysis.metrics import Balance
from analysis.plots import LAW_COLOURS, draw_balance, label_panel
from flight.conventions import PERIOD_S, to_samples
from flight.mission import fly
from flight.settings import FlightSettings
from pipeline.paper.experiment import (
    MAIN_LAWS,
    NAMES,
    NOT_IN_PAPER,
    PLANTS,
    Lab,
    Report,
    Row,
    as_row,
    falls,
    fly_balance,
    new_figure,
)

# --------------------------------------------------------------------------------------------------
# The flying inverted pendulum: in hover, disturbed, and on the circle.
# --------------------------------------------------------------------------------------------------

HOVER, CIRCLE = {"task": "pendulum-hover"}, {"task": "pendulum-circle"}
CASES: dict[str, dict[str, Any]] = {
    "hover": HOVER,
    "wind": HOVER | {"wind_m_s": 1.0, "gust_m_s": 0.5},
    "taps": HOVER | {"tap_m_s": 0.1},
    "circle 1.25": CIRCLE | {"omega": 1.25},
    "circle 2.09": CIRCLE | {"omega": 2.09},
    "circle 3": CIRCLE | {"omega": 3.0},
}
PAPER = {
    ("hover", "none"): "unstable",
    ("hover", "lipnet"): "0.08 m, 0.02 m",
    ("wind", "lipnet"): "holds",
    ("taps", "lipnet"): "holds",
    ("circle 1.25", "lipnet"): "0.27 m, 0.04 m",
    ("circle 2.09", "lipnet"): "holds",
}
LABELS = {"none": "LQR alone", "lipnet": "with LipNet", "hybrid": "with hybrid"}
RATES_RAD_S = np.arange(5.0, 0.2, -0.25).tolist()

Shown = dict[tuple[str, str, str], Balance]


def _highest_rate(trial: tuple[str, str, int]) -> float:
    """Return the fastest circle on which no seed falls; NaN if there is none."""
    plant, adapt, seeds = trial
    for omega in RATES_RAD_S:
        options = CIRCLE | {"plant": plant, "adapt": adapt, "omega": omega}
        if not any(fly_balance(options | {"seed": seed}).ending for seed in range(seeds)):
            return float(omega)
    return np.nan


def run_pendulum(lab: Lab) -> Report:
    """Fly every case on both plants, with the same LQR, alone and with each certified law."""
    trials = [
        (case, options | {"plant": plant, "adapt": adapt, "seed": seed})
        for plant in PLANTS
        for case, options in CASES.items()
        for adapt in MAIN_LAWS
        for seed in range(lab.seeds)
    ]
    balances = lab.map("Pendulum", fly_balance, (options for _, options in trials))
    results = list(zip(trials, balances, strict=True))
    table = pd.DataFrame({"case": case} | as_row(options, b) for (case, options), b in results)
    rows = []
    metrics: dict[str, float] = {}
    for (plant, case, adapt), runs in table.groupby(["plant", "case", "adapt"], sort=False):
        position_m, pendulum_m = runs["rms_position"].mean(), runs["rms_pendulum"].mean()
        key = f"{plant}/{case.replace(' ', '_')}/{adapt}"
        metrics |= {
            f"rms_position/{key}": position_m,
            f"rms_position_max/{key}": runs["rms_position"].max(),
            f"rms_pendulum/{key}": pendulum_m,
            f"rms_pendulum_max/{key}": runs["rms_pendulum"].max(),
            f"falls/{key}": runs["pendulum_fell"].sum(),
        }
        paper = PAPER.get((case, adapt), NOT_IN_PAPER) if plant == PLANTS[0] else NOT_IN_PAPER
        ours = f"{position_m:.3f} m, {pendulum_m:.3f} m; {falls(runs)}"
        rows.append(Row(f"{case.capitalize()}, {plant}: {NAMES[adapt]}", paper, ours))
    ladders = [(plant, adapt, lab.seeds) for plant in PLANTS for adapt in MAIN_LAWS]
    for (plant, adapt, _), omega in zip(
        ladders, lab.map("Fastest circle", _highest_rate, ladders), strict=True
    ):
        metrics[f"highest_omega/{plant}/{adapt}"] = omega
        paper = "2.09 rad/s" if (plant, adapt) == (PLANTS[0], "lipnet") else NOT_IN_PAPER
        ours = f"{omega:g} rad/s" if np.isfinite(omega) else "none holds"
        rows.append(Row(f"Fastest circle, {plant}: {NAMES[adapt]}", paper, ours))
    shown = {(o["plant"], case, o["adapt"]): b for (case, o), b in results if o["seed"] == 0}
    figures = {f"pendulum_{plant}": _figure(shown, plant, list(CASES)) for plant in PLANTS}
    return Report(rows, metrics, figures, table)


def _figure(shown: Shown, plant: str, cases: list[str]) -> Figure:
    figure, grid = new_figure(len(cases), 2, 2.3, sharex=True)
    for case, panels in zip(cases, grid, strict=True):
        for adapt in MAIN_LAWS:
            balance = shown[plant, case, adapt]
            name = LABELS[adapt]
            draw_balance(
                panels, balance, LAW_COLOURS[adapt], f"{name} (× lost)" if balance.ending else name
            )
        title = (
            f"circle at{case.removeprefix('circle')} rad/s" if case.startswith("circle") else case
        )
        x_label = "time since release (s)" if case == cases[-1] else ""
        for panel, error in zip(panels, ("position", "pendulum"), strict=True):
            panel.set_ylim(bottom=0)
            label_panel(panel, f"{plant}, {title}: {error} error", x_label, "m")
    return figure


# --------------------------------------------------------------------------------------------------
# What a sceptic would try first: an identified LQR, linear MRAC and a disturbance observer.
# --------------------------------------------------------------------------------------------------

HALF_S = 20.0
RELEASE_S = 12.0
FLIGHT = {
    "task": "pendulum-circle",
    "duration": 2 * HALF_S,
    "gain_change": 0.75,
    "gain_change_at_s": RELEASE_S + HALF_S,
}
BASELINE_LABELS = NAMES | {"identified": "identified LQR", "observer": "observer"}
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


def run_baselines(lab: Lab) -> Report:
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
            rows.append(Row(f"Gain × 0.75, {plant}: {BASELINE_LABELS[name]}", NOT_IN_PAPER, ours))
            draw_balance(panels, balances[runs.index[0]], COLOURS[name], BASELINE_LABELS[name])
        # Errors count only where no seed was lost, so that a fall cannot flatter the mean.
        clean = flights[["before", "after"]].agg(lambda errors: errors.mean(skipna=False))
        best = [
            BASELINE_LABELS[errors.idxmin()] if errors.notna().any() else "none"
            for _, errors in clean.items()
        ]
        rows.append(
            Row(f"Gain × 0.75, {plant}: best", NOT_IN_PAPER, f"{best[0]} before, {best[1]} after")
        )
        for panel, error in zip(panels, ("position", "pendulum"), strict=True):
            panel.axvline(HALF_S, color="k", ls=":", lw=1, ymax=0.7)
            panel.set_ylim(bottom=0)
            title = f"{plant}: {error} error; gain × 0.75 at 20 s"
            label_panel(panel, title, "time since release (s)", "m", legend_columns=3)
    return Report(rows, metrics, {"baselines": figure}, table)
