"""Show that a release's memory does not grow with its flights. The peer is one of 20 flights."""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from flight.log.files import write_log
from flight.mission import fly
from flight.settings import FlightSettings

peaks_mb = []
for count in (20, 1000):
    with TemporaryDirectory() as folder:
        for seed in range(count):
            write_log(fly(FlightSettings(duration=4, seed=seed)), Path(folder) / f"{seed}.parquet")
        command = [
            Path(sys.executable).with_name("lipflight"),
            "release",
            "create",
            ".",
            "--out=v1",
        ]
        started_s = time.perf_counter()
        process = subprocess.Popen([*command, "--archive"], cwd=folder, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("the release failed")
    peaks_mb.append(usage.ru_maxrss / 1e3)
    print(
        f"{count} flights of 4 s: {time.perf_counter() - started_s:.0f} s, largest process "
        f"{peaks_mb[-1]:.0f} MB, {peaks_mb[-1] / peaks_mb[0]:.2f} × the peer"
    )
