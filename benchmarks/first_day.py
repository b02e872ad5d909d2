"""Measure at the emulator what a wrong frame, a poor link and a dead link process lead to.

The emulated drone holds a lost connection for 30 s. The poor link has 10 ms of delay and loses 3 %
of its packets. The targets are a height under 1.5 m with a wrong up axis, and under 0.5 m of travel
with a wrong nose or during the pulses that check the frame.
"""

import io
import math
import signal
import time
from contextlib import closing, contextmanager, redirect_stderr
from pathlib import Path
from tempfile import TemporaryDirectory

from flight.tasks.task import Demand
from flight.vehicles.parrot.drone import ParrotDrone
from pipeline.flying.parrot_checks import check_link, wait_for_link
from tests.emulated.rig import Rig

HOLD_S, CONNECTIONS, KILLS = 30, 10, 3


@contextmanager
def emulator(**options):
    with (
        TemporaryDirectory() as folder,
        closing(Rig(Path(folder), hold_s=HOLD_S, **options)) as rig,
        redirect_stderr(io.StringIO()),
    ):
        yield rig


def highest_m(streamed, given):
    with emulator(mocap_up=streamed) as rig:
        assert "up axis" in rig.fly(mocap_up=given, room_radius_m=4).metadata.abort_reason
        return rig.last_state["highest_m"]


def landed_away_m(nose_deg):
    with emulator(body_nose_deg=nose_deg) as rig:
        assert "nose_deg" in rig.fly(nose_deg=0).metadata.abort_reason
        return math.hypot(*rig.last_state["position_m"])


class Hover:
    """Signals the link's process after a second."""

    def __init__(self, number=None):
        self._number = number

    def for_drone(self, parrot):
        self.parrot = parrot
        return self

    def step(self, time_s, estimate):
        if time_s == 1 and self._number:
            self.signalled_s = time.monotonic()
            self.parrot.link.process.send_signal(self._number)
        return Demand(0j, 0j, 0j, "hover") if time_s < (3 if self._number else 0.2) else None


def pulses_travel_m(**weather):
    with emulator(**weather) as rig:
        task = Hover()
        assert rig.fly_task(task.for_drone).metadata.abort_reason is None
        return task.parrot.frame_check.travel_m


def until_landing_s(number):
    with emulator() as rig:
        task = Hover(number)
        rig.fly_task(task.for_drone)
        return rig.times_of("Landing")[0] - task.signalled_s


def connecting_s(seed):
    with emulator(packet_loss=0.03, link_delay_s=0.01, seed=seed) as rig:
        options = rig.options()
        with ParrotDrone(options) as parrot:
            wait_for_link(parrot, options)
            ready_s = time.monotonic() - parrot.status["accepted_s"]
            return ready_s if check_link(parrot, options).passed else None


def main():
    print(f"wrong up axis, highest: {max(highest_m('y', 'z'), highest_m('z', 'y')):.2f} m")
    print(f"nose 90° or 180° off, landed away by: {max(map(landed_away_m, (90, 180))):.2f} m")
    calm_m, windy_m = pulses_travel_m(), pulses_travel_m(wind_m_s=3, gust_m_s=0.5)
    print(f"the pulses' travel: {calm_m:.2f} m; in 3 m/s of gusty wind: {windy_m:.2f} m")
    for name, number in (("killed", signal.SIGKILL), ("stalled", signal.SIGSTOP)):
        worst_s = max(until_landing_s(number) for _ in range(KILLS))
        print(f"{name} link to a landing command, worst of {KILLS}: {worst_s:.2f} s")
    times_s = [time_s for time_s in map(connecting_s, range(CONNECTIONS)) if time_s]
    print(f"poor link: {len(times_s)} of {CONNECTIONS} connect, within {max(times_s):.1f} s")


if __name__ == "__main__":
    main()
