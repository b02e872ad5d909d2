"""Acceleration following, and how it recovers from a change of gain.

Following is `rms_model_x` over 60 s of multisine from a cold start, with up to 5 seeds.

Recovery asks whether the LipNet learns more slowly once its raw weights have grown. The error is
the RMS on both axes in the first 10 s after the change, and again 40 s later. The learning speed is
the mean of ‖∇T‖² at the flight's end, as a share of that at its start. With only 2 seeds, a
difference of a few percent means nothing.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from analysis.metrics import compute_metrics
from analysis.plots import BLUE, GREY, LAW_COLOURS, RED, label_panel
from analysis.signals.segments import following_error, rms
from flight.control import LipNet
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Floats, to_samples
from flight.log import FlightLog
from flight.log.schema import weights_from_lists
from flight.mission import fly
from flight.settings import FlightSettings
from flight.tasks.excite import FADE_S, MULTISINE_PERIOD_S
from pipeline.paper.experiment import (
    MAIN_LAWS,
    NAMES,
    NOT_IN_PAPER,
    PLANTS,
    Lab,
    Report,
    Row,
    new_figure,
)

# --------------------------------------------------------------------------------------------------
# Acceleration following for τ_m = (0.35, 0.65, 0.35, 0.65).
# --------------------------------------------------------------------------------------------------

SHOWN = slice(to_samples(46), to_samples(56))
MAX_SEEDS = 5


def _fly(settings: FlightSettings) -> tuple[float, Floats, Floats]:
    following = compute_metrics(fly(settings)).axes.found["x"]
    return following.rms, following.model[SHOWN], (following.model + following.error)[SHOWN]


def run_following(lab: Lab) -> Report:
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
        label_panel(panel, f"{plant}: acceleration along x, delay aligned", "time (s)", "m/s²")
        ours = f"RMS {means[plant, 'none']:.2f} → {means[plant, 'lipnet']:.2f} m/s²"
        ours += f"; hybrid {means[plant, 'hybrid']:.2f}"
        rows.append(Row(f"Following, {plant}", "follows closely", ours))
    metrics = {f"rms_model_x/{plant}/{adapt}": value for (plant, adapt), value in means.items()}
    return Report(rows, metrics, {"following": figure}, table)


# --------------------------------------------------------------------------------------------------
# Whether the LipNet still recovers from a gain change after its raw weights have grown.
# --------------------------------------------------------------------------------------------------

# Both are at the same point of the multisine, which repeats every 20 s.
EARLY_S, LATE_S = 10.0, 1210.0
AFTER_S = 3 * MULTISINE_PERIOD_S
FIRST_S = 10.0
MAX_RECOVERY_SEEDS = 2
CASES = {
    "10s": ("after 10 s", EARLY_S, "free", GREY),
    "20min": ("after 20 min", LATE_S, "free", BLUE),
    "20min_fixed": ("after 20 min, fixed norm", LATE_S, "fixed", RED),
}


class Trial(NamedTuple):
    """One flight."""

    case: str
    seed: int


def _step_size(log: FlightLog, weights: list[Floats]) -> float:
    """Return the mean of ‖∇T‖²: how far δu moves for each unit of λ·H·E."""
    network = LipNet(weights, log.controller.lipschitz)
    inputs = log.samples[["ax", "model_ax", "u_x"]].to_numpy()[-to_samples(MULTISINE_PERIOD_S) :: 5]
    return float(np.mean([sum(np.sum(g**2) for g in network.gradient(xi)) for xi in inputs]))


def _fly_recovery(trial: Trial) -> tuple[dict[str, Any], Floats]:
    _, change_s, weight_norm, _ = CASES[trial.case]
    settings = FlightSettings(
        plant="bebop2",
        seed=trial.seed,
        weight_norm=weight_norm,
        gain_change=0.75,
        gain_change_at_s=change_s,
        duration=change_s + AFTER_S + FADE_S + 1,
    )
    log = fly(settings)
    delay = to_samples(settings.delay_s)
    errors = [following_error(log.column(f"a{a}"), log.column(f"model_a{a}"), delay) for a in AXES]
    error = np.hypot(*errors)[to_samples(change_s) :][: to_samples(AFTER_S)]
    first, last = (
        weights_from_lists(w)["x"]
        for w in (log.metadata.initial_weights, log.metadata.final_weights)
    )
    row = trial._asdict() | {
        "rms_first": rms(error[: to_samples(FIRST_S)]),
        "rms_settled": rms(error[-to_samples(MULTISINE_PERIOD_S) :][: to_samples(FIRST_S)]),
        "learning_speed": _step_size(log, last) / _step_size(log, first),
    }
    return row, np.mean(error.reshape(-1, 5 * RATE_HZ) ** 2, axis=1)


def run_recovery(lab: Lab) -> Report:
    """Cut the gain of `bebop2` by a quarter, early and late in a multisine flight."""
    trials = [
        Trial(case, seed)
        for case in reversed(CASES)
        for seed in range(min(lab.seeds, MAX_RECOVERY_SEEDS))
    ]
    results = lab.map("Recovery", _fly_recovery, trials)
    table = pd.DataFrame(row for row, _ in results)
    figure, panel = new_figure(1, 1, 3.6)
    rows = []
    metrics: dict[str, float] = {}
    for case, (name, _, _, colour) in CASES.items():
        runs = table[table["case"] == case]
        mean = runs[["rms_first", "rms_settled", "learning_speed"]].mean()
        metrics |= {f"{key}/{case}": value for key, value in mean.items()}
        ours = f"RMS {mean.rms_first:.3f}, settled {mean.rms_settled:.3f}; "
        ours += f"learning speed × {mean.learning_speed:.2f}"
        rows.append(Row(f"Recovery {name}", NOT_IN_PAPER, ours))
        curve = np.sqrt(np.mean([results[index][1] for index in runs.index], axis=0))
        panel.plot(5 * np.arange(1, len(curve) + 1), curve, "o-", color=colour, label=name)
    panel.set_ylim(bottom=0)
    label_panel(
        panel,
        "bebop2: model-following error after the gain falls by a quarter",
        "time since the change (s)",
        "RMS over 5 s (m/s²)",
    )
    return Report(rows, metrics, {"recovery": figure}, table)
