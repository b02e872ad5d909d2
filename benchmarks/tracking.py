"""`rms_position` in m of the task track and of the example MPC, on 30 s of the figure-eight.

All is simulated, on the plants that the hybrid was tuned on. Both tasks are designed on the
reference model alone, and are the same on every plant. Learning starts with the flight, at L = λ =
0.8. A cell is a mean of 3 seeds.

A stiffer task has less margin, which a certificate does not cover. With the MPC's position weight
raised from 3 to 10, `lipnet` takes RotorPy's Crazyflie into the fence.
"""

from pathlib import Path

import numpy as np

import lipflight
from analysis.metrics import compute_metrics
from flight.settings import PLANT_NAMES

SEEDS, LAWS = 3, ("none", "lipnet", "hybrid")
TASKS = {"track": "track", "MPC": f"{Path(__file__).parent.parent}/examples/mpc.py:Mpc"}


def cell(**options):
    logs = [lipflight.fly(duration=30, seed=seed, **options) for seed in range(SEEDS)]
    if any(log.metadata.abort_reason for log in logs):
        return "aborted"
    return f"{np.mean([compute_metrics(log).rms_position_m for log in logs]):.3f}"


print("| Plant |", " | ".join(f"{name}, `{law}`" for name in TASKS for law in LAWS), "|")
for plant in PLANT_NAMES:
    cells = [cell(plant=plant, task=task, adapt=law) for task in TASKS.values() for law in LAWS]
    print(f"| `{plant}` |", " | ".join(cells), "|", flush=True)
