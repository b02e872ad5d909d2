"""Check replays and warm starts against flights in the full simulator, with other seeds.

From one unadapted flight of 60 s, a what-if replay predicts `rms_model` for 20 random settings of
λ, L, network, window and reference model. Each setting is then flown with a new seed, and so with
other excitation, noise and initial weights. A warm start is trained on that one flight, and flown
with 20 other seeds at L = λ = 0.8.

The simulator is nearly linear, which favours a replay. A real vehicle may be predicted less well.
The hybrid's settings differ so little that their rank correlation is lower than the LipNet's.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from itertools import product

import numpy as np
from scipy import stats

from analysis.identification.model import identify_vehicle
from analysis.metrics import compute_metrics
from analysis.replay import what_if_replay
from analysis.signals.segments import rms
from analysis.training import train_axis
from flight.control.planar import seeded_weights
from flight.mission import fly
from flight.settings import CERTIFIED_LAWS, ControllerSettings, FlightSettings

REFERENCES = [(0.35, 0.65) * 2, (0.2, 0.8) * 2, (0.25, 0.7) * 2]


def drawn_settings(rng, largest_lipschitz):
    return {
        "learning_rate": float(np.exp(rng.uniform(np.log(0.05), np.log(10)))),
        "lipschitz": float(rng.uniform(0.2, largest_lipschitz)),
        "width": int(rng.choice([8, 20, 32])),
        "depth": int(rng.choice([2, 3, 4])),
        "window_samples": int(rng.choice([50, 100, 300])),
        "reference": REFERENCES[rng.integers(len(REFERENCES))],
    }


def errors(axes):
    return [axes.found[axis].rms for axis in "xy"]


def early_error(log):
    return rms(np.array([one.error[:250] for one in compute_metrics(log).axes.found.values()]))


for (plant, largest), adapt in product((("bebop-paper", 1.35), ("bebop2", 1.0)), CERTIFIED_LAWS):
    source, rng = fly(FlightSettings(plant=plant, adapt="none")), np.random.default_rng(0)
    models, rows = identify_vehicle(source), []
    for number in range(20):
        chosen = drawn_settings(rng, largest) | {"adapt": adapt}
        rows.append(
            [errors(what_if_replay(source, ControllerSettings(**chosen), models=models).axes)]
            + [
                errors(compute_metrics(fly(FlightSettings(plant=plant, seed=seed, **chosen))).axes)
                for seed in (0, number + 1)
            ]
        )
    predicted, *flights = np.array(rows).mean(axis=2).T
    for name, flown in zip(("the same seed", "other seeds"), flights, strict=True):
        miss = np.abs(predicted / flown - 1)
        correlation = stats.spearmanr(predicted, flown).statistic
        print(
            f"{plant}, {adapt}, {name}: median error {np.median(miss):.1%}, "
            f"worst {miss.max():.1%}, rank correlation {correlation:.3f}"
        )

    settings = ControllerSettings(adapt=adapt)
    warm = {
        axis: train_axis(
            models.found[axis], source.column(f"u_{axis}"), settings, axis, start, 150, lambda: None
        )[0]
        for axis, start in seeded_weights(settings).items()
    }
    later = [
        FlightSettings(plant=plant, adapt=adapt, seed=seed, duration=10) for seed in range(1, 21)
    ]
    cold_errors, warm_errors = (
        np.array([early_error(fly(one, weights=weights)) for one in later])
        for weights in (None, warm)
    )
    ratios = warm_errors / cold_errors
    print(
        f"{plant}, {adapt}, first 5 s: cold {cold_errors.mean():.3f}, "
        f"warm {warm_errors.mean():.3f} m/s²; ratio {ratios.mean():.2f} "
        f"({ratios.min():.2f} to {ratios.max():.2f})"
    )
