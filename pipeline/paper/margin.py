"""How well the ν-gap, held against the LQR's stability margin, predicts a fall."""

import math
from typing import Any, NamedTuple

import control
import pandas as pd

from analysis.margin import stability_margin
from analysis.nugap import nu_gap
from analysis.nugap.estimate import axis_gap
from analysis.plots import BLUE, GREEN, RED, label
from analysis.results import Unsupported
from flight.control.planar import reference_coefficients
from flight.conventions import PERIOD_S, to_samples
from flight.log import FlightLog
from flight.mission import fly
from flight.settings import FlightSettings
from flight.vehicles.airframe import Plant
from flight.vehicles.simulator import Simulator
from pipeline.paper.balancing import held_balance, settings_of
from pipeline.paper.experiment import MAIN_LAWS, NAMES, NOT_IN_PAPER, Lab, Report, Row, new_figure

GAINS = (0.45, 0.68, 0.85, 1.0, 1.25, 1.7)
LAGS_S = (0.045, 0.07, 0.11, 0.18, 0.3)
WARM_UP_S = 24.0


class Trial(NamedTuple):
    """One plant of the grid."""

    adapt: str
    gain: float
    lag_s: float


def _exact_gap(trial: Trial, settings: FlightSettings) -> float:
    """Return the ν-gap without drag, whose zero at 0 Hz would make it 0.71 for every plant."""
    alpha, beta = reference_coefficients(settings, "x")
    plant = control.c2d(control.tf(trial.gain, [trial.lag_s, 1]), PERIOD_S)
    return nu_gap(plant, control.tf(alpha, [1, -beta], PERIOD_S))


def _fly(trial: Trial) -> dict[str, Any]:
    settings = settings_of(
        {"task": "pendulum-circle", "adapt": trial.adapt, "warm_up_s": WARM_UP_S}
    )
    log = fly(settings, Simulator(Plant(trial.gain, trial.lag_s), settings))
    # The adapted gap comes from the warm-up alone, so that it is a prediction.
    warm_up = FlightLog(log.samples[: to_samples(WARM_UP_S)], log.metadata)
    try:
        if trial.adapt == "none":
            gap = _exact_gap(trial, settings)
        else:
            gap = axis_gap(warm_up, "x", settings, to_samples(settings.delay_s)).aligned.value
    except Unsupported:
        gap = math.nan
    return trial._asdict() | {"nugap": gap, "pendulum_fell": held_balance(log) is None}


def run(lab: Lab) -> Report:
    """Fly the circle over a grid of gains and lags, alone and with each certified law."""
    trials = [Trial(a, gain, lag_s) for a in MAIN_LAWS for gain in GAINS for lag_s in LAGS_S]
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
        label(
            panel, f"{NAMES[adapt]}: ν-gap of each plant; b = {margin:.3f}", "gain K", "lag τ (s)"
        )
    return Report(rows, metrics, {"margin": figure}, table)
