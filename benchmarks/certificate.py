"""Print how often the bound on γ holds: `python benchmarks/certificate.py [CASES [FIRST]]`.

It flies 950 simulated vehicles of two axes, in about 25 minutes. Each is a lag, a lag with drag, or
a resonance, with a gain of 0.5 to 1.3 and a delay of up to 0.18 s. The families of
tests/planar_plants.py add what a linear model lacks, such as a changing gain, a dead zone, a rate
limit, wind or strong feedback. The method was tuned on other draws of these same families.

The command is our multisine, noise, another multisine or steps, of 1.2 m/s² RMS. Flights last 20 to
180 s, with white or coloured noise of 0.06 to 0.3 m/s². "Well excited" is 60 s with noise up to
0.15 m/s². The true γ is the largest singular value, at the worst time and the worst command that
was sent.

The columns are the family, its cases, and the bounds that cover γ out of those given. Then come the
median of bound / γ and the refusals, both among the well-excited cases.

`python benchmarks/certificate.py rotorpy` does the same for RotorPy's vehicles. There the truth is
the largest gain of 40 tones from 0.1 to 2 Hz, measured on RotorPy's own velocity. Each flies 60 s
of multisine with 6 seeds: unadapted, with the hybrid, and unadapted in gusts.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pandas as pd

from flight.settings import ROTORPY_PLANTS
from tests.planar_plants import flown_case, judged
from tests.rotorpy_tones import FREQUENCIES_HZ, tone_gain
from tests.support import flown

TONES = list(product(FREQUENCIES_HZ, (0.3, 1.5), (1, 1j)))
ROTORPY_FLIGHTS = (
    {"adapt": "none"},
    {"adapt": "hybrid"},
    {"adapt": "none", "wind_m_s": 1, "gust_m_s": 0.5, "room_radius_m": 10},
)
ROTORPY_SEEDS = 6


def random_case(number):
    log, true_gain, facts = flown_case(number)
    return facts | judged(log, true_gain)


def rotorpy_case(plant, true_gain, settings, seed):
    log = flown(plant=plant, seed=seed, **settings)
    return {"family": plant, "well_excited": True, "seed": seed} | judged(log, true_gain)


def rotorpy_cases(pool):
    for plant in ROTORPY_PLANTS:
        true_gain = max(pool.map(tone_gain, [plant] * len(TONES), *zip(*TONES, strict=True)))
        print(f"{plant}: the largest gain of {len(TONES)} tones is {true_gain:.3f}")
        jobs = product([plant], [true_gain], ROTORPY_FLIGHTS, range(ROTORPY_SEEDS))
        yield from pool.map(rotorpy_case, *zip(*jobs, strict=True))


def share(flags):
    return f"{int(flags.sum())}/{len(flags)}"


def table(cases):
    for name, group in [("all", cases), *cases.groupby("family", sort=False)]:
        well = group[group["well_excited"]]
        yield [
            name,
            str(len(group)),
            share(group["upper"].dropna() >= 1),
            f"{well['upper'].median():.2f}",
            share(well["upper"].isna()),
        ]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        if sys.argv[1:] == ["rotorpy"]:
            cases = pd.DataFrame(rotorpy_cases(pool))
        else:
            count, first = [*map(int, sys.argv[1:]), 0][:2] if sys.argv[1:] else (950, 38_000)
            cases = pd.DataFrame(pool.map(random_case, range(first, first + count)))
    for row in table(cases):
        print(f"| {' | '.join(row)} |")
    print(cases[~(cases["upper"] >= 1)].round(2).to_string())
