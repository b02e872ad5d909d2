"""The emulated autopilots in simulated time: lipflight's sleeping is what advances them."""

import math
from collections import deque
from typing import NamedTuple

import pandas as pd

from flight.vehicles.emulator.mavlink_server import STEP_S, EmulatedAutopilot
from flight.vehicles.emulator.settings import EmulatorSettings
from pipeline.flying.plan import plan_flight
from pipeline.flying.preflight import open_vehicle, run_checks
from pipeline.flying.take_off import fly_plan
from pipeline.options.config import GivenOptions

AUTOPILOTS = ("px4", "arducopter")
CLOCK_READERS = (
    "flight.pacing",
    "flight.vehicles.mavlink.autopilots",
    "flight.vehicles.mavlink.link",
    "flight.vehicles.mavlink.vehicle",
    "pipeline.flying.autopilot_checks",
)
ADDRESS = {"vehicle": "mavlink", "connection": "udpout:127.0.0.1:9"}
TASK_MASKS = (7, 2363)


class Truth(NamedTuple):
    time_s: float
    position_m: complex
    height_m: float
    heading_rad: float
    speed_m_s: float


class World:
    """Stands in for the module `time`, and for pymavlink's port."""

    def __init__(self, monkeypatch, folder, autopilot, **settings):
        self.emulator = EmulatedAutopilot(EmulatorSettings(autopilot=autopilot, **settings))
        self.controller, self.folder = self.emulator.controller, folder
        self.wire, self.truth, self.now_s = [], [], 0.0
        self.task_began_s = math.inf
        self.emulator.record = self._record
        self.inbox, self._events = deque(), []
        self._takes_off = not settings.get("pilot")
        for module in CLOCK_READERS:
            monkeypatch.setattr(f"{module}.time", self)
        monkeypatch.setattr("flight.vehicles.mavlink.link.open_port", lambda _: self)

    def monotonic(self):
        return 1000 + self.now_s

    perf_counter = monotonic

    def sleep(self, duration_s):
        self.now_s += duration_s
        assert self.now_s < 500, "it never ends"
        while self.controller.now_s + STEP_S <= self.now_s:
            if packets := self.emulator.step():
                self.inbox.append(b"".join(packets))
            body = self.controller.airframe
            self.truth.append(
                Truth(
                    self.controller.now_s,
                    body.position_m,
                    body.height_m,
                    body.heading_rad,
                    abs(body.velocity_m_s),
                )
            )
        for event in [one for one in self._events if one[0]()]:
            self._events.remove(event)
            event[1]()

    def recv(self, _):
        return self.inbox.popleft() if self.inbox else b""

    def write(self, packet):
        self.emulator.receive(packet)

    def close(self):
        pass

    def when(self, condition, action):
        self._events.append((condition, action))

    def at(self, task_time_s, action):
        self.when(lambda: self.now_s >= self.task_began_s + task_time_s, action)

    def plan(self, **options):
        defaults = {"adapt": "none", "task": "track", "duration": 10, "yes": True}
        defaults |= ADDRESS | {"take_off": self._takes_off}
        return plan_flight(GivenOptions(defaults | options))

    def fly(self, out=None, **options):
        return fly_plan(self.plan(**options), out).log

    def preflight(self, **options):
        """Return the checks by name."""
        options = self.plan(**options).options
        with open_vehicle(options) as vehicle:
            return {check.name: check for check in run_checks(vehicle, options, self.folder).checks}

    def times_of(self, key):
        return [entry["time_s"] for entry in self.wire if key in entry]

    def path(self, since_s):
        return pd.DataFrame([one for one in self.truth if one.time_s >= since_s])

    def assert_holds_its_place(self):
        """With lipflight gone, it comes to rest in the air, and stays there."""
        self.sleep(10)
        path = self.path(self.now_s - 3)
        assert path.height_m.min() > 0.7
        assert path.height_m.max() - path.height_m.min() < 0.05
        assert abs(path.position_m - path.position_m.iloc[0]).max() < 0.15

    def _record(self, entry):
        self.wire.append(entry)
        if entry.get("mask") in TASK_MASKS:
            self.task_began_s = min(self.task_began_s, entry["time_s"])
