"""The memory of `analyze` on a folder of 500 logs. The peer is the same command on 20.

`python benchmarks/folder.py [SECONDS_A_LOG]`. The memory is that of the command and its workers.
"""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

import lipflight

LIPFLIGHT = Path(sys.executable).with_name("lipflight")
DURATION_S = float(sys.argv[1]) if len(sys.argv) > 1 else 60.0


def cost(count):
    """Return the seconds, and the peak of the summed resident memory in MB."""
    with TemporaryDirectory() as folder:
        for seed in range(count):
            out = Path(folder, f"logs/{seed}.parquet")
            lipflight.fly(adapt="none", duration=DURATION_S, seed=seed, out=out)
        started_s, peak = time.perf_counter(), 0
        quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
        process = psutil.Popen([LIPFLIGHT, "analyze", "logs"], cwd=folder, **quiet)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(one.memory_info().rss for one in family))
            time.sleep(0.2)
        if process.returncode:
            sys.exit("The analysis failed.")
        return time.perf_counter() - started_s, peak / 1e6


(_, few_mb), (many_s, many_mb) = cost(20), cost(500)
print(
    f"20 logs: {few_mb:.0f} MB; 500 logs: {many_mb:.0f} MB in {many_s:.0f} s; "
    f"{many_mb / few_mb:.2f} × the memory"
)
