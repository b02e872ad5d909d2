"""How far the LipNet lowers the model-following error on the simulated multisine, over 20 seeds."""

import numpy as np

from analysis.metrics import compute_metrics
from flight.mission import fly
from flight.settings import FlightSettings

CASES = [
    {},
    {"duration": 30},
    {"excite_rms_m_s2": 0.6},
    {"input_gain": "estimated"},
    {"plant": "bebop2"},
]


def rms_model_x(**settings):
    log = fly(FlightSettings(**{"plant": "bebop-paper", **settings}))
    return compute_metrics(log).axes.found["x"].rms


for case in CASES:
    plain, adapted = (
        np.array([rms_model_x(adapt=adapt, seed=seed, **case) for seed in range(20)])
        for adapt in ("none", "lipnet")
    )
    ratio = adapted / plain
    print(
        f"{case or 'defaults'!s:30} {plain.mean():.3f} -> {adapted.mean():.3f} m/s², "
        f"ratio {ratio.mean():.2f} ({ratio.min():.2f} to {ratio.max():.2f})"
    )
