"""Check one axis's error bars: `python benchmarks/calibration.py [CASES [FIRST]]`.

tests/known_plants.py draws 220 simulated plants, none of which was used for tuning. K is 0.5 to
1.5, the delay up to 0.38 s, and the damping down to 0.12. The excitation is noise, a multisine or
steps of 1 m/s², against white or coloured noise of 0.05 to 0.4 m/s². "Well excited" is 60 s with
noise up to 0.2 m/s². Any feedback is mild beside the excitation. The rows by plant and by length
leave out feedback without an instrument.

The columns count the cases, the bounds that cover γ, the median of bound / γ when well excited, and
the ν-gaps that 3σ covers. Then come the well-excited cases with K within 5 %, and with the delay
within a sample. The last two are the mean error of K, and the share of samples in the 95 %
predictive interval. K and the delay are judged on linear first-order plants, and the ν-gap on
linear ones.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pandas as pd

from tests.known_plants import study


def share(flags):
    return f"{int(flags.sum())}/{len(flags)}" if len(flags) else "–"


def table(cases):
    fair = cases[cases["loop"] != "feedback, no instrument"]
    lengths = pd.cut(fair["duration_s"], [0, 30, 60, 600], labels=["10–30 s", "60 s", "3–10 min"])
    groups = [("all", cases), *fair.groupby("kind"), *fair.groupby(lengths), *cases.groupby("loop")]
    for name, group in groups:
        well = group[group["well_excited"]]
        yield [
            name,
            str(len(group)),
            share(group["upper"].dropna() >= 1),
            f"{well['upper'].median():.2f}" if len(well) else "–",
            share(group["gap_covered"].dropna()),
            share(well["gain_error"].dropna().abs() <= 0.05),
            share(well["delay_error"].dropna().abs() <= 1),
            f"{group['gain_error'].mean():+.1%}" if group["gain_error"].count() else "–",
            f"{group['predictive'].mean():.1%}",
        ]


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), 0][:2] if sys.argv[1:] else (220, 1000)
    with ProcessPoolExecutor() as pool:
        cases = pd.DataFrame(pool.map(study, range(first, first + count)))
    for row in table(cases):
        print(f"| {' | '.join(row)} |")
    misses = (cases["upper"] < 1) | (cases["gap_covered"] == 0) | cases["upper"].isna()
    misses |= cases["well_excited"] & (cases["gain_error"].abs() > 0.05)
    print(cases[misses].round(3).to_string())
