"""Time whole commands. The peer is Python doing nothing but load MLflow.

Each round times the peer and then every command, since a computer's speed wanders. The figures are
medians over the rounds. The commands use every core and the peer uses one, so the ratios rise on a
busy computer. `python benchmarks/commands.py sweep` adds a sweep of 1,000 trials.
"""

import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import lipflight

LIPFLIGHT = Path(sys.executable).with_name("lipflight")
ROUNDS, LOGS = 7, 8
SWEEP = ["--learning-rate=0.1:10:10", "--lipschitz=0.3:1.3:10", "--seeds=5", "--draws=2"]
PEER = "import mlflow"
COMMANDS = {
    PEER: [sys.executable, "-c", PEER],
    "import lipflight": [sys.executable, "-c", "import lipflight"],
    "--help": [LIPFLIGHT, "--help"],
    "analyze, 60 s": [LIPFLIGHT, "analyze", "logs/0.parquet"],
    "analyze, eight logs": [LIPFLIGHT, "analyze", "logs"],
}


def seconds(folder, command):
    """Return the time until its first line, which is an analysis's verdict, and until its end."""
    started_s = time.perf_counter()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=folder, **pipes) as process:
        process.stdout.readline()
        first_line_s = time.perf_counter() - started_s
        process.stdout.read()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return first_line_s, time.perf_counter() - started_s


def timed_round(folder):
    both_s = {name: seconds(folder, command) for name, command in COMMANDS.items()}
    times_s = {name: end_s for name, (_, end_s) in both_s.items()}
    further_s = (times_s["analyze, eight logs"] - times_s["analyze, 60 s"]) / (LOGS - 1)
    return times_s | {
        "the verdict of one log": both_s["analyze, 60 s"][0],
        "each further log": further_s,
    }


with TemporaryDirectory() as folder:
    for seed in range(LOGS):
        out = Path(folder, f"logs/{seed}.parquet")
        lipflight.fly(plant="bebop-paper", adapt="none", seed=seed, out=out)
    # The first run creates the store, and may compile.
    seconds(folder, COMMANDS["analyze, 60 s"])
    rounds = [timed_round(folder) for _ in range(ROUNDS)]
    for name in rounds[0]:
        ratios = sorted(one[name] / one[PEER] for one in rounds)
        print(
            f"{name}: {statistics.median(one[name] for one in rounds):.2f} s, "
            f"{statistics.median(ratios):.2f} × the peer ({ratios[0]:.2f} to {ratios[-1]:.2f})",
            flush=True,
        )
    if "sweep" in sys.argv:
        _, peer_s = seconds(folder, COMMANDS[PEER])
        _, sweep_s = seconds(folder, [LIPFLIGHT, "sweep", "logs/0.parquet", *SWEEP])
        print(f"sweep, 1,000 trials: {sweep_s:.0f} s, {sweep_s / peer_s:.0f} × the peer")
