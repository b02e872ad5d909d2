"""Show how memory grows over an hour's ticks, run as fast as they go.

The journal is compared with keeping the samples in memory; Olympe sends an hour's PCMDs.
"""

import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from flight.log.journal import Journal
from flight.mission import fly
from flight.settings import FlightSettings
from flight.vehicles.parrot.olympe_drone import OlympeDrone
from tests.emulated.rig import Rig
from tests.support import wait_until

TICKS, SETTLED = 50 * 3600, 50 * 300


def resident_mb():
    return psutil.Process().memory_info().rss / 1e6


def flight_growth_mb(recorder):
    sizes = []

    def measure(sample):
        if round(50 * sample.values["t"]) in (SETTLED, TICKS - 1):
            sizes.append(resident_mb())

    fly(FlightSettings(duration=3600), recorder=recorder, on_sample=measure)
    return sizes[1] - sizes[0]


def olympe_growth_mb(rig):
    drone = OlympeDrone("127.0.0.1", rig.address["drone_port"])
    wait_until(lambda: drone.all_states_s > 0)
    for tick in range(TICKS):
        if tick == SETTLED:
            before = resident_mb()
        drone.pilot(1, tick % 100, 0, 0, 0)
        time.sleep(0.001)
    growth = resident_mb() - before
    drone.close()
    return growth


with TemporaryDirectory() as folder:
    with closing(Rig(Path(folder))) as rig:
        print(f"Olympe: {olympe_growth_mb(rig):+.1f} MB from minute 5 to minute 60")
    with Journal(Path(folder) / "journal", 3600) as journal:
        ours = flight_growth_mb(journal)
    peer = flight_growth_mb(None)
    print(
        f"the loop with its journal: {ours:+.1f} MB; in memory: {peer:+.1f} MB; ratio "
        f"{ours / peer:.2f}"
    )
