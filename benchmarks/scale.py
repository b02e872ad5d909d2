"""Import and analyse a long 50 Hz flight with the real commands; pandas reading it is the peer.

`python benchmarks/scale.py [HOURS...]`. Needs a Unix.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import signal

LIPFLIGHT = Path(sys.executable).with_name("lipflight")


def write_flight(path, hours):
    rng, count = np.random.default_rng(0), round(hours * 180_000)
    table = {"t": np.arange(count) / 50}
    for axis in "xy":
        command = signal.lfilter(*signal.butter(2, 2, fs=50), 4 * rng.normal(size=count))
        response = signal.lfilter([0] * 5 + [0.156], [1, -0.834], command)
        table |= {f"cmd_a{axis}": command, f"a{axis}": response + 0.1 * rng.normal(size=count)}
    pd.DataFrame(table).to_csv(path, index=False, float_format="%.4f")


def cost(folder, *command):
    """Return a command's seconds, and its peak memory in MB."""
    started_s = time.perf_counter()
    quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder, **quiet).pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return time.perf_counter() - started_s, usage.ru_maxrss / 1e3


first_s = None
for hours in map(float, sys.argv[1:] or (1 / 60, 1, 10)):
    with TemporaryDirectory() as folder:
        write_flight(Path(folder) / "f.csv", hours)
        peer = cost(folder, sys.executable, "-c", "import pandas; pandas.read_csv('f.csv')")
        read = cost(folder, LIPFLIGHT, "import", "f.csv", "--out", "f.parquet", "--no-analyze")
        analysis = cost(folder, LIPFLIGHT, "analyze", "f.parquet")
    total_s = read[0] + analysis[0]
    first_s = total_s if hours == 1 else first_s
    print(
        f"{hours:5.2f} h: import {read[0]:.1f} s, analysis {analysis[0]:.1f} s, peak "
        f"{max(read[1], analysis[1]):.0f} MB; {total_s / peer[0]:.0f} × pandas ({peer[0]:.1f} s)"
        + (f"; {total_s / first_s:.1f} × one hour" if first_s else "")
    )
