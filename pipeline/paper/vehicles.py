"""Every law on every plant, and how much each can take.

Each law has its default settings on every plant, and starts cold. The figures are means over the
seeds, of which RotorPy gets at most 5. The hybrid was tuned on these five plants, so its figures
are not from held-out cases. Measurement noise alone gives an `rms_model` of about 0.05 m/s².

Each of RotorPy's vehicles also gets a twin from one unadapted flight, and the twin flies the
circle. RotorPy is smooth and its logs are clean, so a real vehicle may be predicted less well.

A stress rises in steps on `bebop2`, until one of up to 5 seeds falls. The result is the last step
that held. The gain falls at once, 10 s after the release. The controller is not told of the extra
delay.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from analysis.identification.model import identify_vehicle
from analysis.metrics import compute_metrics
from analysis.plots import LAW_COLOURS, label_panel
from analysis.twin.fit import identify_twin
from flight.mission import fly
from flight.settings import BEBOP_PLANTS, ROTORPY_PLANTS, FlightSettings
from flight.vehicles.plants import BEBOPS, plant_named
from flight.vehicles.twin import Twin
from pipeline.paper.experiment import (
    NAMES,
    NOT_IN_PAPER,
    Lab,
    Report,
    Row,
    falls,
    new_figure,
    try_balance,
)

# --------------------------------------------------------------------------------------------------
# Every law on every plant, and how well a twin predicts a vehicle that we did not model.
# --------------------------------------------------------------------------------------------------

MULTISINE_S = 40.0
CIRCLE = {"task": "pendulum-circle", "duration": 20.0}
# A RotorPy flight takes thirty times as long as another.
MAX_ROTORPY_SEEDS = 5


class Trial(NamedTuple):
    """One multisine and one circle, on the plant or on its twin."""

    plant: str
    adapt: str
    seed: int
    twin: Twin | None = None


def _twin_of(plant: str) -> Twin:
    flight = fly(FlightSettings(plant=plant, adapt="none", duration=MULTISINE_S))
    return identify_twin(identify_vehicle(flight)).twin


def _fly(trial: Trial) -> dict[str, Any]:
    options = {"plant": trial.plant, "adapt": trial.adapt, "seed": trial.seed}
    balance = try_balance(CIRCLE | options, trial.twin or plant_named(trial.plant))
    row = options | {
        "twin": trial.twin is not None,
        "rms_position": balance.rms_position_m if balance else np.nan,
        "pendulum_fell": balance is None,
    }
    if trial.twin:
        return row
    log = fly(FlightSettings.model_validate(options | {"duration": MULTISINE_S}))
    aborted = log.metadata.abort_reason is not None
    for axis, following in compute_metrics(log).axes.found.items():
        row[f"rms_model_{axis}"] = np.nan if aborted else following.rms
    return row


def _summary(table: pd.DataFrame) -> pd.DataFrame:
    """Return the means by plant and law. An error has none unless every flight lasted."""
    flights = table.groupby(["plant", "adapt"], sort=False)
    errors = table.filter(like="rms_").columns
    summary = flights[errors].agg(lambda values: values.mean(skipna=False))
    summary["falls"] = flights["pendulum_fell"].sum()
    summary["falls_text"] = flights[["pendulum_fell"]].apply(falls)
    return summary


def _circle_text(case: Any) -> str:
    return str(case.falls_text) if case.falls else f"{case.rms_position:.3f} m"


def run_vehicles(lab: Lab) -> Report:
    """Fly 40 s of multisine, and 20 s of the circle at 1.25 rad/s."""
    foreign = list(ROTORPY_PLANTS) if find_spec("rotorpy") else []
    few_seeds = min(lab.seeds, MAX_ROTORPY_SEEDS)
    twins = lab.map("Twins", _twin_of, foreign)
    trials = [
        Trial(plant, adapt, seed)
        for plant in (*BEBOP_PLANTS, *foreign)
        for adapt in NAMES
        for seed in range(few_seeds if plant in foreign else lab.seeds)
    ] + [
        Trial(plant, adapt, seed, twin)
        for plant, twin in zip(foreign, twins, strict=True)
        for adapt in NAMES
        for seed in range(few_seeds)
    ]
    table = pd.DataFrame(lab.map("Vehicles", _fly, trials))
    flown, rows = _summary(table[~table["twin"]]), []
    metrics: dict[str, float] = {}
    for (plant, adapt), case in flown.iterrows():
        keys = ("rms_model_x", "rms_model_y", "rms_position", "falls")
        metrics |= {f"{key}/{plant}/{adapt}": case[key] for key in keys}
        multisine = f"{case.rms_model_x:.3f}, {case.rms_model_y:.3f} m/s²"
        if np.isnan(case.rms_model_x):
            multisine = "aborted"
        ours = f"multisine {multisine}; circle {_circle_text(case)}"
        rows.append(Row(f"{plant}: {NAMES[adapt]}", NOT_IN_PAPER, ours))
    if not foreign:
        rows.append(Row("RotorPy", NOT_IN_PAPER, "left out; install the extra `rotorpy`"))
        return Report(rows, metrics, {"vehicles": _figure(flown, BEBOP_PLANTS)}, table)
    for (plant, adapt), case in _summary(table[table["twin"]]).iterrows():
        metrics[f"twin_rms_position/{plant}/{adapt}"] = case.rms_position
        metrics[f"twin_falls/{plant}/{adapt}"] = case.falls
        ours = f"circle {_circle_text(case)}; in RotorPy {_circle_text(flown.loc[plant, adapt])}"
        rows.append(Row(f"Twin of {plant}: {NAMES[adapt]}", NOT_IN_PAPER, ours))
    return Report(rows, metrics, {"vehicles": _figure(flown, [*BEBOP_PLANTS, *foreign])}, table)


def _figure(flown: pd.DataFrame, plants: Sequence[str]) -> Figure:
    figure, panels = new_figure(2, 1, 2.8)
    width = 0.84 / len(NAMES)
    for panel, key, title, unit in (
        (panels[0], "rms_model_x", "Model-following error on the multisine (× aborted)", "m/s²"),
        (panels[1], "rms_position", "Position error on the circle (× the pendulum fell)", "m"),
    ):
        for index, (adapt, name) in enumerate(NAMES.items()):
            errors = np.array([flown.loc[plant, adapt][key] for plant in plants], dtype=float)
            places = np.arange(len(plants)) + width * (index - (len(NAMES) - 1) / 2)
            panel.bar(places, np.nan_to_num(errors), width, color=LAW_COLOURS[adapt], label=name)
            lost = places[np.isnan(errors)]
            height = np.full(len(lost), 0.05 * flown[key].max())
            panel.plot(lost, height, "x", color=LAW_COLOURS[adapt], ms=8, mew=2)
        panel.set_xticks(range(len(plants)), plants)
        label_panel(panel, title, "", f"RMS ({unit})", legend_columns=len(NAMES))
    return figure


# --------------------------------------------------------------------------------------------------
# How much each law can take before the pendulum falls.
# --------------------------------------------------------------------------------------------------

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


class StressTrial(NamedTuple):
    """One ladder of one law."""

    stress: str
    adapt: str
    seeds: int


def _holds(trial: StressTrial, level: float, seed: int) -> bool:
    plant = BEBOPS[PLANT]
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


def _largest_held(trial: StressTrial) -> float:
    """Return the level below the first at which a seed falls; NaN if one falls unstressed."""
    ladder, held = LADDERS[trial.stress], math.nan
    for rung in range(ladder.steps + 1):
        level = round(rung * ladder.step, 6)
        if not all(_holds(trial, level, seed) for seed in range(trial.seeds)):
            break
        held = level
    return held


def run_stress(lab: Lab) -> Report:
    """Fly 30 s of the circle at 1.25 rad/s under each stress, until a seed falls."""
    seeds = min(lab.seeds, MAX_SEEDS)
    trials = [StressTrial(stress, adapt, seeds) for stress in LADDERS for adapt in NAMES]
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
        label_panel(panel, ladder.title, f"largest that holds ({ladder.unit})", "")
    panels[0].invert_yaxis()
    return Report(rows, metrics, {"stress": figure}, table)
