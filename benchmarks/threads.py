"""Time `estimate_gain` from Python with the default BLAS threads. The peer has one thread."""

import os
import statistics
import subprocess
import sys

ROUNDS = 7
TIMED = """
import timeit, lipflight
from analysis.gain import estimate_gain
from threadpoolctl import threadpool_info

log = lipflight.fly(plant="bebop-paper", adapt="none")
before = threadpool_info()
print(min(timeit.repeat(lambda: estimate_gain(log), number=1, repeat=4)))
assert threadpool_info() == before, "the caller's thread settings were changed"
"""


def seconds(**environment):
    plain = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    return float(subprocess.check_output([sys.executable, "-c", TIMED], env=plain | environment))


rounds = [(seconds(), seconds(OPENBLAS_NUM_THREADS="1")) for _ in range(ROUNDS)]
default_s, single_s = map(statistics.median, zip(*rounds, strict=True))
ratio = statistics.median(default / single for default, single in rounds)
print(f"default threads {default_s:.2f} s, one thread {single_s:.2f} s: {ratio:.2f} ×")
