"""What the certified laws do to the error and the jitter on the simulated multisine.

Each case flies `bebop-paper` for 60 s at L = λ = 0.8, unless it says otherwise, with 20 seeds. The
error is `rms_model_x` over the whole flight, from a cold start. Measurement noise alone gives about
0.05 m/s². Jitter is the RMS change of the command from one sample to the next. The hybrid was tuned
on these plants.

The LipNet's ratio depends on the excitation. Its learning speeds up with the square of the
amplitude, and L = 0.8 cannot supply the gain that the reference model asks for above about 1 Hz.
"""

import numpy as np

from analysis.metrics import compute_metrics
from flight.mission import fly
from flight.settings import CERTIFIED_LAWS, FlightSettings

SEEDS = 20
CASES = [
    {},
    {"duration": 30},
    {"excite_rms_m_s2": 0.6},
    {"input_gain": "estimated"},
    {"delay_s": 0.04},
    {"delay_s": 0.12},
    {"plant": "bebop2"},
]


def flights(**settings):
    """Return `rms_model_x` and the jitter of `cmd_ax` by seed."""
    logs = (
        fly(FlightSettings(**{"plant": "bebop-paper", "seed": seed, **settings}))
        for seed in range(SEEDS)
    )
    rows = [
        (compute_metrics(log).axes.found["x"].rms, log.samples["cmd_ax"].diff().std())
        for log in logs
    ]
    return np.array(rows).T


for case in CASES:
    plain, plain_jitter = flights(adapt="none", **case)
    print(f"{case or 'defaults'}: {plain.mean():.3f} m/s² without adaptation")
    for adapt in CERTIFIED_LAWS:
        adapted, jitter = flights(adapt=adapt, **case)
        ratio = adapted / plain
        print(
            f"  {adapt}: {adapted.mean():.3f}, ratio {ratio.mean():.2f} ({ratio.min():.2f} to "
            f"{ratio.max():.2f}), jitter × {np.mean(jitter / plain_jitter):.2f}"
        )
