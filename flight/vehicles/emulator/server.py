"""Runs the emulator in real time, on one thread."""

import json
import math
import select
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TextIO

from flight.conventions import PERIOD_S
from flight.seeds import Stream, random_stream
from flight.vehicles.airframe import PLANTS, Airframe
from flight.vehicles.bebop.drone import EMULATOR_NAME
from flight.vehicles.disturbances import Disturbances
from flight.vehicles.emulator.arsdk import ArsdkServer
from flight.vehicles.emulator.autopilot import GROUND_M, STATES, Autopilot
from flight.vehicles.emulator.cameras import BODY_NAMES, Cameras
from flight.vehicles.emulator.faults import parse_faults
from flight.vehicles.emulator.natnet import NatNetServer
from flight.vehicles.emulator.settings import EmulatorSettings
from flight.vehicles.pendulum import held_upright

FRAME_S, TELEMETRY_S = 1 / 120, 0.2
LOW_BATTERY_PERCENT = 8.0
UPSET_RAD = math.radians(55)
# A person stands the pendulum on a drone that has been steered this slowly for this long.
STILL_M_S, STILL_S = 0.2, 3.0


class Emulator:
    """A Bebop and its motion capture."""

    def __init__(self, settings: EmulatorSettings) -> None:
        self._settings = settings
        self._record: TextIO | None = None
        self._faults = parse_faults(settings.faults)
        self._airframe = Airframe(
            PLANTS[settings.plant], GROUND_M, math.radians(settings.heading_deg)
        )
        self._autopilot = Autopilot(self._airframe, settings.battery_percent)
        self._world = Disturbances(settings, settings.seed)
        self._chance = random_stream(settings.seed, Stream.PENDULUM)
        self._cameras = Cameras(
            settings.mocap_up, random_stream(settings.seed, Stream.MOTION_CAPTURE)
        )
        # Compile the pendulum before the clock starts.
        held_upright(settings.pendulum_length_m, self._chance)
        self._drone = ArsdkServer(settings.drone_port, self._link_passes)
        self._mocap = NatNetServer(settings.mocap_port, BODY_NAMES)
        self._in_transit: deque[tuple[float, bytes]] = deque()
        self._now_s = self._moving_s = time.monotonic()
        self._first_tilt_s = math.inf
        self._wind_m_s = 0j
        self._told_state = "landed"

    @property
    def ports(self) -> tuple[int, int]:
        """The drone's port, and that of motion capture."""
        return self._drone.listener.getsockname()[1], self._mocap.requests.getsockname()[1]

    def serve(self, stopped: Callable[[], bool], record: TextIO | None = None) -> None:
        """Run until `stopped` says so. `record` gets a line of JSON for each command and state."""
        self._record = record
        chores = {FRAME_S: self._stream_frame, PERIOD_S: self._disturb, TELEMETRY_S: self._report}
        due_s = dict.fromkeys(chores, time.monotonic())
        sockets = [self._drone.listener, self._drone.datagrams, self._mocap.requests]
        while not stopped():
            wake_s = min(*due_s.values(), self._in_transit[0][0] if self._in_transit else math.inf)
            ready, _, _ = select.select(sockets, [], [], max(0.0, wake_s - time.monotonic()))
            self._advance_to(time.monotonic())
            if self._drone.listener in ready:
                self._drone.accept(self._now_s, reachable="dropout" not in self._active_faults())
            if self._mocap.requests in ready:
                self._mocap.answer()
            if self._drone.datagrams in ready:
                datagram = self._drone.datagrams.recv(65536)
                if self._link_passes():
                    self._in_transit.append((self._now_s + self._settings.link_delay_s, datagram))
            while self._in_transit and self._in_transit[0][0] <= self._now_s:
                for name, arguments in self._drone.commands(
                    self._in_transit.popleft()[1], self._now_s
                ):
                    self._obey(name, arguments)
            for period_s, chore in chores.items():
                if due_s[period_s] <= self._now_s:
                    due_s[period_s] = max(due_s[period_s] + period_s, self._now_s)
                    chore()
            if self._autopilot.state != self._told_state:
                self._tell_state()
            self._drone.resend(self._now_s)
        for each in sockets:
            each.close()

    def _active_faults(self) -> set[str]:
        elapsed_s = self._now_s - self._first_tilt_s
        return {fault.kind for fault in self._faults if fault.start_s <= elapsed_s < fault.end_s}

    def _link_passes(self) -> bool:
        lost = self._chance.random() < self._settings.packet_loss
        return not lost and "dropout" not in self._active_faults()

    def _advance_to(self, time_s: float) -> None:
        gain = self._airframe.plant.gain * self._world.gain_factor(time_s - self._first_tilt_s)
        upset_rad = UPSET_RAD * ("upset" in self._active_faults())
        while self._now_s < time_s:
            until_s = max(
                self._now_s, min(time_s, self._now_s + PERIOD_S, self._autopilot.next_command_s)
            )
            self._autopilot.advance(
                self._now_s, until_s - self._now_s, gain, self._wind_m_s, upset_rad
            )
            self._now_s = until_s

    def _obey(self, name: str, arguments: tuple[Any, ...]) -> None:
        self._write(command=name, arguments=arguments)
        self._autopilot.obey(name, arguments, self._now_s)
        if name == "TakeOff":
            self._first_tilt_s = math.inf
        elif name == "PCMD" and arguments[0]:
            self._first_tilt_s = min(self._first_tilt_s, self._now_s)
        elif name == "AllStates":
            self._tell_state()
            self._report()
            self._drone.emit("AllStatesChanged")
        elif name == "AllSettings":
            self._drone.emit("ProductNameChanged", EMULATOR_NAME.encode())
            for setting, values in self._autopilot.settings.items():
                self._drone.emit(f"{setting}Changed", *values)
            self._drone.emit("AllSettingsChanged")
        elif name in self._autopilot.settings:
            self._drone.emit(f"{name}Changed", *self._autopilot.settings[name])

    def _tell_state(self) -> None:
        self._told_state, position_m = self._autopilot.state, self._airframe.position_m
        self._drone.emit("FlyingStateChanged", STATES.index(self._told_state))
        self._write(state=self._told_state, position_m=[position_m.real, position_m.imag])

    def _report(self) -> None:
        airframe, autopilot = self._airframe, self._autopilot
        if "low-battery" in self._active_faults():
            autopilot.battery_percent = min(autopilot.battery_percent, LOW_BATTERY_PERCENT)
        # The drone reports in north-east-down.
        self._drone.emit(
            "AttitudeChanged", airframe.roll_rad, -airframe.pitch_rad, -airframe.heading_rad
        )
        self._drone.emit("SpeedChanged", airframe.velocity_m_s.real, -airframe.velocity_m_s.imag, 0)
        self._drone.emit("AltitudeChanged", airframe.height_m - GROUND_M)
        self._drone.emit("BatteryStateChanged", math.ceil(autopilot.battery_percent))

    def _disturb(self) -> None:
        airframe = self._airframe
        self._wind_m_s = self._world.wind_m_s()
        if self._autopilot.state != "flying" or abs(airframe.velocity_m_s) > STILL_M_S:
            self._moving_s = self._now_s
        if airframe.pendulum:
            airframe.pendulum.rate_m_s += self._world.tap_m_s()
        elif self._now_s - self._moving_s > STILL_S:
            airframe.pendulum = held_upright(self._settings.pendulum_length_m, self._chance)
            airframe.pendulum.held = False

    def _stream_frame(self) -> None:
        faults = self._active_faults()
        if "mocap-dropout" not in faults:
            self._mocap.stream(self._cameras.see(self._airframe, faults), self._now_s)

    def _write(self, **entry: Any) -> None:
        if self._record:
            print(json.dumps({"time_s": self._now_s, **entry}), file=self._record, flush=True)
