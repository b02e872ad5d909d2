"""Time the link at the emulator, against a loop that does nothing but send PCMD through Olympe.

PCMD is Parrot's piloting command. The flight lasts 60 s, with the LipNet. The landing after a
killed link is timed at the device side of Parrot's own library, with protocol versions 1 to 3.
Wi-Fi and real cameras would add to every figure.

Run it on an idle computer: a busy one can put the PCMD interval off by 5 ms. Exits 1 if a target is
missed.
"""

import signal
import sys
import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from flight.log.journal import Journal
from flight.mission import fly
from flight.pacing import Pacer, realtime_interpreter
from flight.vehicles.parrot.drone import ParrotDrone
from flight.vehicles.parrot.olympe_drone import OlympeDrone
from pipeline.flying.preflight import check_vehicle
from tests.emulated.rig import Rig
from tests.emulated.test_parrot_device import linked_device
from tests.support import wait_until

DURATION_S, KILLS = 60, 5


class Timed(ParrotDrone):
    """Notes when the pose behind each command arrived."""

    def __init__(self, settings):
        super().__init__(settings)
        self.pose_times_s = []

    def observe(self):
        observation = super().observe()
        self.pose_s = time.monotonic() - observation.age_s
        return observation

    def send(self, command):
        super().send(command)
        self.pose_times_s.append(self.pose_s)


def steering_times_s(pcmds):
    return pcmds.query("flag == 1")["time_s"].to_numpy()


def jitter_ms(pcmds):
    return np.quantile(np.abs(1e3 * np.diff(steering_times_s(pcmds)) - 20), 0.99)


def bare_olympe(rig):
    drone, pacer = OlympeDrone("127.0.0.1", rig.address["drone_port"]), Pacer(realtime=True)
    wait_until(lambda: drone.all_states_s > 0)
    with realtime_interpreter():
        for _ in range(50 * DURATION_S):
            pacer.wait()
            drone.pilot(1, 0, 0, 0, 0)
    drone.close()
    return jitter_ms(rig.all_pcmds)


def whole_flight(rig):
    options = rig.options(adapt="lipnet", duration=DURATION_S)
    with Timed(options) as parrot, Journal(rig.folder / "journal", DURATION_S) as journal:
        check_vehicle(parrot, options)
        log = fly(options, parrot, recorder=journal)
    if log.metadata.abort_reason or rig.steered != len(log.samples):
        sys.exit(f"The computer stalled ({log.metadata.abort_reason}); run this again.")
    latency_ms = 1e3 * (steering_times_s(rig.pcmds) - parrot.pose_times_s)
    return jitter_ms(rig.pcmds), log.metadata.timing["missed_deadline_share"], latency_ms


def until_level_ms(rig, number):
    process = rig.start_flight()
    killed_s = time.monotonic()
    process.send_signal(number)
    rig.wait_for_landing()
    return 1e3 * (rig.pcmds.query(f"flag == 0 and time_s > {killed_s}")["time_s"].min() - killed_s)


def until_landing_s():
    """Time the rescue at Parrot's own device library, which offers every version."""
    with TemporaryDirectory() as folder, linked_device(Path(folder)) as (link, events):
        time.sleep(1)
        killed_s = time.monotonic()
        link.process.kill()
        while "Landing" not in events():
            link.poll()
            link.continue_landing()
        return time.monotonic() - killed_s


def on_emulator(measure, *arguments):
    with TemporaryDirectory() as folder, closing(Rig(Path(folder))) as rig:
        return measure(rig, *arguments)


def main():
    ours_ms, missed, latency_ms = on_emulator(whole_flight)
    killed_ms, stopped_ms = (
        max(on_emulator(until_level_ms, number) for _ in range(KILLS))
        for number in (signal.SIGKILL, signal.SIGSTOP)
    )
    bare_ms = on_emulator(bare_olympe)
    landing_s = max(until_landing_s() for _ in range(KILLS))
    print(f"|PCMD interval − 20 ms|, p99: {ours_ms:.2f} ms (target: 2)")
    print(f"  Olympe alone: {bare_ms:.2f} ms; ratio {ours_ms / bare_ms:.1f}")
    print(f"missed deadlines: {missed:.3%} (target: 0.1 %)")
    print(
        "pose to command, p50 and p99: {:.1f}, {:.1f} ms".format(
            *np.quantile(latency_ms, [0.5, 0.99])
        )
    )
    print(f"killed controller to level, worst of {KILLS}: {killed_ms:.0f} ms (target: 100)")
    print(f"stalled controller to level, worst of {KILLS}: {stopped_ms:.0f} ms")
    print(f"killed link to landing, worst of {KILLS}: {landing_s:.2f} s (target: 0.6)")
    level_ms = max(killed_ms, stopped_ms)
    return int(ours_ms > 2 or missed > 0.001 or level_ms > 100 or landing_s > 0.6)


if __name__ == "__main__":
    sys.exit(main())
