"""The ν-gap to random reference models, and how well it predicts a fall.

The five reference models have poles of 0.6 to 0.85 and static gains of 0.8 to 1.2. Nothing is
retuned for them. The gap is estimated from tones of 0.25 to 2 Hz, after 20 s of multisine, and is
given as a share of the unadapted gap. The estimator cannot tell gaps below about 0.01 apart. The
LipNet's peak is mostly at 2 Hz, where L = 0.8 cannot supply the gain.

The test of the stability margin b flies the circle once on each of 30 plants. Without adaptation it
takes the exact gap of the plant without its drag, and otherwise an estimate from the warm-up. A gap
at or above b predicts nothing. The guarantee leaves out drag, so a plant just below b can fall.
"""

import math
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import control
import numpy as np
import pandas as pd

from analysis.nugap import (
    ToneGap,
    axis_gap,
    chordal_distance,
    estimate_from_tones,
    nu_gap,
    reference_response,
    stability_margin,
    tone_response,
)
from analysis.plots import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, label_panel
from analysis.results import Unsupported
from flight.control.planar import reference_coefficients
from flight.conventions import AXES, PERIOD_S, Floats, to_samples
from flight.log import FlightLog
from flight.log.schema import weights_from_lists
from flight.mission import fly
from flight.settings import CERTIFIED_LAWS, FlightSettings
from flight.tasks.excite import FADE_S, Excite
from flight.vehicles.plants import BEBOPS, Plant
from flight.vehicles.simulator import Simulator
from pipeline.paper.experiment import (
    MAIN_LAWS,
    NAMES,
    NOT_IN_PAPER,
    PLANTS,
    Lab,
    Report,
    Row,
    held_balance,
    new_figure,
    settings_of,
)

# --------------------------------------------------------------------------------------------------
# Flies the test tones that the active ν-gap estimator asks for.
# --------------------------------------------------------------------------------------------------

BAND_HZ = (0.25, 2.0)
WARM_UP_S = 20.0
TONE_M_S2 = 1.5
SETTLING_S = 0.5
MIN_MEASURED_S = 2.0


def fly_tones(settings: FlightSettings, axis: str, frozen: bool = False) -> ToneGap:
    """Warm up on the multisine, then fly each tone from the weights that gave.

    The network goes on learning during a tone, as it does in flight, unless it is `frozen`.
    """
    weights = {}
    if settings.adapt != "none":
        warm_up = fly(settings.model_copy(update={"duration": WARM_UP_S}))
        weights = weights_from_lists(warm_up.metadata.final_weights)
    noise_seeds = count(1000 * (settings.seed + 1))
    learning_rate = 0.0 if frozen else settings.learning_rate

    def fly_tone(frequency_hz: float) -> tuple[complex, float]:
        end_s = FADE_S + SETTLING_S + max(MIN_MEASURED_S, 1 / frequency_hz)
        omega, times_s = 2 * np.pi * frequency_hz, np.arange(0, end_s + FADE_S + 1, PERIOD_S)
        path_m = TONE_M_S2 / omega**2 * np.sin(omega * times_s) * {"x": 1, "y": 1j}[axis]
        tone = settings.model_copy(
            update={"seed": next(noise_seeds), "learning_rate": learning_rate}
        )
        log = fly(tone, task=Excite(path_m.tolist(), end_s + FADE_S), weights=weights)
        steady = slice(to_samples(FADE_S + SETTLING_S), to_samples(end_s))
        return tone_response(
            log.column(f"u_{axis}")[steady], log.column(f"a{axis}")[steady], frequency_hz
        )

    coefficients = reference_coefficients(settings, axis)
    reference = partial(reference_response, *coefficients, delay=to_samples(settings.delay_s))
    return estimate_from_tones(fly_tone, reference, BAND_HZ)


# --------------------------------------------------------------------------------------------------
# The ν-gap to five random reference models, with no retuning.
# --------------------------------------------------------------------------------------------------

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


class GapTrial(NamedTuple):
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
    plant, s = BEBOPS[settings.plant], 2j * np.pi * frequencies_hz
    pole = np.exp(-PERIOD_S / plant.lag_s)
    tilt = reference_response(plant.gain * (1 - pole), pole, frequencies_hz, 0)
    wanted = reference_response(*reference_coefficients(settings, axis), frequencies_hz, 0)
    return float(chordal_distance(tilt * s / (s + plant.drag_per_s), wanted).max())


def _estimate(trial: GapTrial) -> dict[str, Any]:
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


def run_nu_gap(lab: Lab) -> Report:
    """Seed 0 covers every plant, variant and axis; further seeds take the axes in turn."""
    trials = [
        GapTrial(plant, model, variant, axis, 0)
        for plant in PLANTS
        for model in range(MODELS)
        for variant in VARIANTS
        for axis in AXES
    ] + [
        GapTrial("bebop-paper", model, variant, AXES[seed % 2], seed)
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
        label_panel(panel, title, "reference model", "ν-gap", legend_columns=3)
    return figure


# --------------------------------------------------------------------------------------------------
# How well the ν-gap, held against the LQR's stability margin, predicts a fall.
# --------------------------------------------------------------------------------------------------

GAINS = (0.45, 0.68, 0.85, 1.0, 1.25, 1.7)
LAGS_S = (0.045, 0.07, 0.11, 0.18, 0.3)
GRID_WARM_UP_S = 24.0


class MarginTrial(NamedTuple):
    """One plant of the grid."""

    adapt: str
    gain: float
    lag_s: float


def _exact_gap(trial: MarginTrial, settings: FlightSettings) -> float:
    """Return the ν-gap without drag, whose zero at 0 Hz would make it 0.71 for every plant."""
    alpha, beta = reference_coefficients(settings, "x")
    plant = control.c2d(control.tf(trial.gain, [trial.lag_s, 1]), PERIOD_S)
    return nu_gap(plant, control.tf(alpha, [1, -beta], PERIOD_S))


def _fly(trial: MarginTrial) -> dict[str, Any]:
    settings = settings_of(
        {"task": "pendulum-circle", "adapt": trial.adapt, "warm_up_s": GRID_WARM_UP_S}
    )
    log = fly(settings, Simulator(Plant(trial.gain, trial.lag_s), settings))
    # The adapted gap comes from the warm-up alone, so that it is a prediction.
    warm_up = FlightLog(log.samples[: to_samples(GRID_WARM_UP_S)], log.metadata)
    try:
        if trial.adapt == "none":
            gap = _exact_gap(trial, settings)
        else:
            gap = axis_gap(warm_up, "x", settings, to_samples(settings.delay_s)).aligned.value
    except Unsupported:
        gap = math.nan
    return trial._asdict() | {"nugap": gap, "pendulum_fell": held_balance(log) is None}


def run_margin(lab: Lab) -> Report:
    """Fly the circle over a grid of gains and lags, alone and with each certified law."""
    trials = [MarginTrial(a, gain, lag_s) for a in MAIN_LAWS for gain in GAINS for lag_s in LAGS_S]
    table = pd.DataFrame(lab.map("Stability margin", _fly, trials))
    margin = stability_margin(FlightSettings(), "x")
    table["below_margin"] = table["nugap"] < margin
    figure, panels = new_figure(len(MAIN_LAWS), 1, 3.0)
    rows = [Row("Stability margin b(P, C)", NOT_IN_PAPER, f"{margin:.3f}")]
    metrics = {"stability_margin": margin}
    for (adapt, runs), panel in zip(table.groupby("adapt", sort=False), panels, strict=True):
        below, fell = runs["below_margin"], runs["pendulum_fell"]
        counts = {
            "below": below,
            "below_fell": below & fell,
            "above": ~below,
            "above_fell": ~below & fell,
        }
        total = {key: int(flags.sum()) for key, flags in counts.items()}
        metrics |= {f"{key}/{adapt}": count for key, count in total.items()}
        ours = f"gap < b: {total['below_fell']}/{total['below']} fall; "
        ours += f"no verdict: {total['above_fell']}/{total['above']} fall"
        rows.append(Row(f"{len(runs)} plants: {NAMES[adapt]}", NOT_IN_PAPER, ours))
        for flags, style in (
            (below & ~fell, {"marker": "o", "color": GREEN, "label": "held, gap < b"}),
            (~below & ~fell, {"marker": "s", "color": BLUE, "label": "held, no verdict"}),
            (fell, {"marker": "X", "color": RED, "label": "fell"}),
        ):
            panel.scatter(runs["gain"][flags], runs["lag_s"][flags], s=45, **style)
        for point in runs.itertuples():
            panel.annotate(
                f"{point.nugap:.2f}",
                (point.gain, point.lag_s),
                (6, -3),
                textcoords="offset points",
                size=7.5,
            )
        panel.set_xlim(0.35, 1.88)
        label_panel(
            panel, f"{NAMES[adapt]}: ν-gap of each plant; b = {margin:.3f}", "gain K", "lag τ (s)"
        )
    return Report(rows, metrics, {"margin": figure}, table)
