"""The ν-gap to five random reference models, with no retuning."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from analysis.nugap.estimate import chordal_distance, reference_response
from analysis.plots import BLUE, GREEN, GREY, ORANGE, PURPLE, label
from flight.control.planar import reference_coefficients
from flight.conventions import AXES, PERIOD_S, Floats
from flight.settings import CERTIFIED_LAWS, FlightSettings
from flight.vehicles import airframe
from pipeline.paper.experiment import NOT_IN_PAPER, PLANTS, Lab, Report, Row, new_figure
from pipeline.paper.tones import BAND_HZ, fly_tones

MODELS = 5
# Above this, L = 0.8 cannot supply the gain that a fast reference model asks for.
LOW_BAND_HZ = 1.0
POLE_RANGE, GAIN_RANGE = (0.6, 0.85), (0.8, 1.2)


class Variant(NamedTuple):
    """A law, and whether its weights stand still during the tones."""

    adapt: str
    frozen: bool
    name: str
    colour: str


VARIANTS = {
    "none": Variant("none", False, "no adaptation", GREY),
    "lipnet": Variant("lipnet", False, "LipNet", BLUE),
    "frozen": Variant("lipnet", True, "LipNet, frozen", PURPLE),
    "hybrid": Variant("hybrid", False, "hybrid", GREEN),
    "hybrid-frozen": Variant("hybrid", True, "hybrid, frozen", ORANGE),
}


class Trial(NamedTuple):
    """One estimate."""

    plant: str
    model: int
    variant: str
    axis: str
    seed: int


def random_reference(model: int) -> list[float]:
    """Return (αx, βx, αy, βy) for uniformly drawn poles and static gains."""
    rng = np.random.default_rng(model)
    poles, gains = rng.uniform(*POLE_RANGE, 2), rng.uniform(*GAIN_RANGE, 2)
    return list(np.column_stack([gains * (1 - poles), poles]).ravel().round(3).tolist())


def _exact(settings: FlightSettings, axis: str, frequencies_hz: Floats) -> float:
    """Return the peak distance from the simulator's linearisation to the reference model."""
    plant, s = airframe.PLANTS[settings.plant], 2j * np.pi * frequencies_hz
    pole = np.exp(-PERIOD_S / plant.lag_s)
    tilt = reference_response(plant.gain * (1 - pole), pole, frequencies_hz, 0)
    wanted = reference_response(*reference_coefficients(settings, axis), frequencies_hz, 0)
    return float(chordal_distance(tilt * s / (s + plant.drag_per_s), wanted).max())


def _estimate(trial: Trial) -> dict[str, Any]:
    reference = random_reference(trial.model)
    adapt, frozen, _, _ = VARIANTS[trial.variant]
    settings = FlightSettings(plant=trial.plant, adapt=adapt, reference=reference, seed=trial.seed)
    found = fly_tones(settings, trial.axis, frozen=frozen)
    return trial._asdict() | {
        "reference": ",".join(map(str, reference)),
        "nugap": found.gap.value,
        "nugap_std": found.gap.std,
        "nugap_low": found.gap.distance[found.frequencies_hz <= 1.001 * LOW_BAND_HZ].max(),
        "tones": len(found.tones_hz),
        "exact": _exact(settings, trial.axis, found.frequencies_hz) if adapt == "none" else np.nan,
    }


def run(lab: Lab) -> Report:
    """Seed 0 covers every plant, variant and axis; further seeds take the axes in turn."""
    trials = [
        Trial(plant, model, variant, axis, 0)
        for plant in PLANTS
        for model in range(MODELS)
        for variant in VARIANTS
        for axis in AXES
    ] + [
        Trial("bebop-paper", model, variant, AXES[seed % 2], seed)
        for variant in CERTIFIED_LAWS
        for model in range(MODELS)
        for seed in range(1, lab.seeds)
    ]
    table = pd.DataFrame(lab.map("ν-gap", _estimate, trials))
    keys = ["plant", "model", "axis"]
    plain = table[table["variant"] == "none"].set_index(keys)
    table["ratio"] = table["nugap"] / table.join(plain["nugap"].rename("plain"), on=keys)["plain"]
    table["ratio_low"] = (
        table["nugap_low"] / table.join(plain["nugap_low"].rename("plain"), on=keys)["plain"]
    )
    rows, metrics = [], {}
    for (plant, variant), runs in table[table["variant"] != "none"].groupby(
        ["plant", "variant"], sort=False
    ):
        by_model = runs.groupby("model")["ratio"]
        lower, halved = int((by_model.max() < 1).sum()), int((by_model.mean() <= 0.5).sum())
        metrics[f"models_lower/{plant}/{variant}"] = lower
        metrics |= {
            f"ratio/{plant}/{variant}/{model + 1}": r for model, r in by_model.mean().items()
        }
        ratios = ", ".join(f"{ratio:.2f}" for ratio in by_model.mean())
        paper = "lower for all five" if variant == "lipnet" else NOT_IN_PAPER
        ours = f"× {ratios}; lower for {lower}, halved for {halved}"
        rows.append(Row(f"ν-gap, {plant}: {VARIANTS[variant].name}", paper, ours))
        if variant == "lipnet":
            low = runs.groupby("model")["ratio_low"].mean()
            metrics[f"ratio_low_max/{plant}"] = low.max()
            ratios = ", ".join(f"{ratio:.2f}" for ratio in low)
            rows.append(Row(f"ν-gap, {plant}: LipNet, to 1 Hz", NOT_IN_PAPER, f"× {ratios}"))
    misses = (plain["nugap"] - plain["exact"]).abs()
    covered = int((misses <= 3 * plain["nugap_std"]).sum())
    metrics["estimator_max_error"] = misses.max()
    ours = f"within {misses.max():.3f}; 3σ covers {covered} of {len(plain)}"
    rows.append(Row("ν-gap estimator against exact", NOT_IN_PAPER, ours))
    return Report(rows, metrics, {"nugap": _figure(table[table["seed"] == 0])}, table)


def _figure(table: pd.DataFrame) -> Any:
    figure, panels = new_figure(2, 2, 2.9)
    for ((plant, axis), runs), panel in zip(
        table.groupby(["plant", "axis"]), panels.flat, strict=True
    ):
        for offset, (variant, (_, _, name, colour)) in enumerate(VARIANTS.items(), -2):
            some = runs[runs["variant"] == variant]
            places = some["model"] + 1 + 0.15 * offset
            panel.errorbar(
                places,
                some["nugap"],
                3 * some["nugap_std"],
                fmt="o",
                ms=4,
                capsize=4,
                color=colour,
                label=name,
            )
        panel.set_ylim(0, 1.1 * table["nugap"].max())
        title = f"{plant}, {axis}: ν-gap ± 3σ in {BAND_HZ[0]:g}–{BAND_HZ[1]:g} Hz"
        label(panel, title, "reference model", "ν-gap", legend_columns=3)
    return figure
