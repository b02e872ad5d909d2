"""The hybrid's error in a lab's own loop at each rate, over that at an even 50 Hz. All simulated.

Each flight lasts 24 s, with 0.04 m/s² of noise and intervals that are off by up to 20 %. The error
is the true one, from 8 s on. It is a mean of 3 seeds, or one seed for RotorPy's Hummingbird. The
resampling was tuned on the other three vehicles. The eight is flown by a PD tracker that ignores
the reference model's lag, so adaptation can make it worse.

Run it from the project's folder as `python -m benchmarks.own_loop_rates [VEHICLE ...]`. Exits 1 if
the error at 30 or at 100 Hz is over 1.2 times that at 50.
"""

import sys

import numpy as np

import lipflight
from tests.own_loops import VEHICLES, fly_loop

RATES_HZ, HELD_TO_TARGET_HZ = (20, 30, 50, 100, 250, 500), (30, 100)
JITTER, TARGET_RATIO = 0.2, 1.2


def error(name, track, rate_hz, jitter, adapt="hybrid"):
    errors = []
    # RotorPy takes as long as a real flight.
    for seed in range(1 if name == "hummingbird" else 3):
        vehicle = VEHICLES[name]()
        controller = lipflight.Controller(adapt=adapt, delay_s=vehicle.delay_s, seed=seed)
        flown = fly_loop(controller.step, vehicle, rate_hz, jitter, track=track, seed=seed)
        errors.append(flown.rms_position() if track else flown.rms_model())
    return np.mean(errors)


missed = False
print(f"{'':28}  none hybrid  " + "".join(f"{rate_hz:4} Hz" for rate_hz in RATES_HZ))
for name in sys.argv[1:] or VEHICLES:
    for track, label in ((False, "multisine, m/s²"), (True, "eight, m")):
        plain, even = error(name, track, 50, 0, "none"), error(name, track, 50, 0)
        ratios = {rate_hz: error(name, track, rate_hz, JITTER) / even for rate_hz in RATES_HZ}
        cells = "".join(f"{ratio:7.2f}" for ratio in ratios.values())
        print(f"{name:12} {label:15} {plain:.3f}  {even:.3f}  {cells}", flush=True)
        missed |= any(ratios[rate_hz] > TARGET_RATIO for rate_hz in HELD_TO_TARGET_HZ)
sys.exit(int(missed))
