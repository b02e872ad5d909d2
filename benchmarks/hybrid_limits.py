"""Fly the circle where the hybrid does not win: its jitter, a perfect vehicle, sharp resonances.

Each case balances the simulated pendulum for 30 s at 1.25 rad/s, with 4 seeds. Jitter is the RMS
change of the command from one sample to the next. The resonances have a damping of 0.05, and a gain
of 1.2 to 1.5. The default multisine ends at 2 Hz, so it cannot show them.
"""

import numpy as np
from scipy import signal

from analysis.metrics import balance_of
from flight.conventions import AXES, PERIOD_S
from flight.mission import fly
from flight.vehicles.plants import BEBOPS, Plant
from flight.vehicles.simulator import Simulator
from flight.vehicles.twin import Twin, TwinAxis
from pipeline.paper.experiment import MAIN_LAWS, settings_of

SEEDS = 4
DAMPING = 0.05


def resonant_bebop(frequency_hz):
    omega, bebop = 2 * np.pi * frequency_hz, Plant(gain=1.0)
    denominator = np.polymul([bebop.lag_s, 1], [1, 2 * DAMPING * omega, omega**2])
    b, a, _ = signal.cont2discrete(([omega**2], denominator), PERIOD_S)
    axis = TwinAxis(round(bebop.delay_s / PERIOD_S), tuple(b[0][1:]), tuple(a), bebop.drag_per_s)
    return Twin(dict.fromkeys(AXES, axis))


def circle(plant, adapt, seed):
    """Return whether the pendulum fell, the position's RMS, and the jitter while balancing."""
    settings = settings_of({"task": "pendulum-circle", "adapt": adapt, "seed": seed})
    log = fly(settings, Simulator(plant, settings))
    balance, balancing = balance_of(log), log.samples.query("phase == 'balance'")
    return bool(balance.ending), balance.rms_position_m, balancing["cmd_ax"].diff().std()


plants = {
    "bebop2": BEBOPS["bebop2"],
    "the reference model": Plant(gain=1.0, lag_s=-PERIOD_S / np.log(0.65), drag_per_s=0.0),
    **{f"resonance at {hz} Hz": resonant_bebop(hz) for hz in (9, 10, 11)},
}
for name, plant in plants.items():
    for adapt in MAIN_LAWS:
        fell, error_m, jitter = np.array([circle(plant, adapt, seed) for seed in range(SEEDS)]).T
        print(
            f"{name}, {adapt}: {fell.sum():.0f} of {SEEDS} fall, {error_m.mean():.3f} m, "
            f"jitter {jitter.mean():.2f} m/s²"
        )
