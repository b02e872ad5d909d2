"""Time whole commands. The peer is Python doing nothing but load MLflow."""

import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

LIPFLIGHT = Path(sys.executable).with_name("lipflight")
SWEEP = [
    "--learning-rate",
    "0.1:10:10",
    "--lipschitz",
    "0.3:1.3:10",
    "--seeds",
    "5",
    "--draws",
    "2",
]


def seconds(folder, *command, repeats=5):
    times_s = []
    for _ in range(repeats):
        started_s = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        times_s.append(time.perf_counter() - started_s)
    return statistics.median(times_s)


with TemporaryDirectory() as folder:
    flight = ["fly", "--plant", "bebop-paper", "--adapt", "none", "--out", "f.parquet"]
    seconds(folder, LIPFLIGHT, *flight, repeats=1)
    peer_s = seconds(folder, sys.executable, "-c", "import mlflow")
    print(f"import mlflow: {peer_s:.2f} s")
    for name, words, repeats in (
        ("--help", ["--help"], 9),
        ("analyze, 60 s", ["analyze", "f.parquet"], 3),
        ("sweep, 1,000 trials", ["sweep", "f.parquet", *SWEEP], 1),
    ):
        time_s = seconds(folder, LIPFLIGHT, *words, repeats=repeats)
        print(f"{name}: {time_s:.2f} s, {time_s / peer_s:.2f} × the peer", flush=True)
