"""How much each law can take before the pendulum falls."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from analysis.plots import LAW_COLOURS, label
from flight.vehicles.airframe import PLANTS
from pipeline.paper.balancing import try_balance
from pipeline.paper.experiment import NAMES, NOT_IN_PAPER, Lab, Report, Row, new_figure

# Every law holds the pendulum on this plant until it is stressed.
PLANT = "bebop2"
MAX_SEEDS = 5
# Ten seconds after the release.
GAIN_CHANGE_AT_S = 22.0


class Ladder(NamedTuple):
    """A stress that rises in equal steps."""

    title: str
    unit: str
    step: float
    steps: int


LADDERS = {
    "gain_loss": Ladder("Sudden gain loss", "%", 5, 18),
    "extra_delay": Ladder("Extra delay", "ms", 20, 15),
    "wind": Ladder("Wind, gusts half of it", "m/s", 0.5, 20),
    "tap": Ladder("Taps every 5 s", "m/s", 0.05, 20),
}


class Trial(NamedTuple):
    """One ladder of one law."""

    stress: str
    adapt: str
    seeds: int


def _holds(trial: Trial, level: float, seed: int) -> bool:
    plant = PLANTS[PLANT]
    options: dict[str, Any] = {"task": "pendulum-circle", "adapt": trial.adapt, "seed": seed}
    if trial.stress == "gain_loss":
        options |= {"gain_change": 1 - level / 100, "gain_change_at_s": GAIN_CHANGE_AT_S}
    elif trial.stress == "extra_delay":
        plant = replace(plant, delay_s=plant.delay_s + level / 1000)
    elif trial.stress == "wind":
        options |= {"wind_m_s": level, "gust_m_s": level / 2}
    else:
        options |= {"tap_m_s": level}
    return try_balance(options, plant) is not None


def _largest_held(trial: Trial) -> float:
    """Return the level below the first at which a seed falls; NaN if one falls unstressed."""
    ladder, held = LADDERS[trial.stress], math.nan
    for rung in range(ladder.steps + 1):
        level = round(rung * ladder.step, 6)
        if not all(_holds(trial, level, seed) for seed in range(trial.seeds)):
            break
        held = level
    return held


def run(lab: Lab) -> Report:
    """Fly 30 s of the circle at 1.25 rad/s under each stress, until a seed falls."""
    seeds = min(lab.seeds, MAX_SEEDS)
    trials = [Trial(stress, adapt, seeds) for stress in LADDERS for adapt in NAMES]
    table = pd.DataFrame(trials).assign(largest_held=lab.map("Stress", _largest_held, trials))
    figure, panels = new_figure(1, len(LADDERS), 3.0, sharey=True)
    rows, metrics = [], {}
    for (stress, ladder), panel in zip(LADDERS.items(), panels, strict=True):
        levels = table[table["stress"] == stress].set_index("adapt")["largest_held"]
        for adapt, level in levels.items():
            metrics[f"{stress}/{adapt}"] = level
            ours = "falls unstressed" if math.isnan(level) else f"holds {level:g} {ladder.unit}"
            if math.isclose(level, ladder.steps * ladder.step):
                ours += ", the most that was tried"
            rows.append(Row(f"{ladder.title}, {PLANT}: {NAMES[adapt]}", NOT_IN_PAPER, ours))
        colours = [LAW_COLOURS[adapt] for adapt in levels.index]
        bars = panel.barh([NAMES[adapt] for adapt in levels.index], levels.fillna(0), color=colours)
        texts = ["falls unstressed" if math.isnan(level) else f"{level:g}" for level in levels]
        panel.bar_label(bars, texts, padding=2, size=8)
        panel.margins(x=0.2)
        label(panel, ladder.title, f"largest that holds ({ladder.unit})", "")
    panels[0].invert_yaxis()
    return Report(rows, metrics, {"stress": figure}, table)
