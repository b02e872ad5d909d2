"""Serves an emulated Parrot drone and its motion capture in real time, on one thread."""

import json
import math
import select
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TextIO

from flight.conventions import PERIOD_S, Stream, random_stream
from flight.vehicles.body import held_upright
from flight.vehicles.emulator.arsdk import ArsdkServer, Command
from flight.vehicles.emulator.mocap import (
    OTHER_BODY_NAMES,
    Bodies,
    Cameras,
    NatNetServer,
    Scene,
    VrpnServer,
)
from flight.vehicles.emulator.parrot_firmware import GROUND_M, Firmware, ParrotAutopilot, product_of
from flight.vehicles.emulator.settings import EmulatorSettings, TaskClock, parse_faults
from flight.vehicles.parrot.protocol import ACK, Frame
from flight.vehicles.plants import BEBOPS, Airframe
from flight.vehicles.simulator import Disturbances

TELEMETRY_S = 0.2
LOW_BATTERY_PERCENT = 8.0
UPSET_RAD = math.radians(55)
# The pendulum is stood on the drone once that has been steered below this speed for this long.
STILL_M_S, STILL_S = 0.2, 3.0


def _mocap_server(settings: EmulatorSettings) -> NatNetServer | VrpnServer:
    address = settings.address, settings.mocap_port
    names = settings.vehicle, *OTHER_BODY_NAMES
    if settings.stream == "vrpn":
        return VrpnServer(address, names)
    major, minor = settings.stream.removeprefix("natnet-").split(".")
    return NatNetServer(address, Scene(names, (int(major), int(minor)), settings.crowded))


class ParrotEmulator:
    """Connects the flight model, the ARSDK server and the motion-capture server."""

    def __init__(self, settings: EmulatorSettings) -> None:
        self._settings = settings
        self._record: TextIO | None = None
        self._clock = TaskClock(parse_faults(settings.faults))
        self._airframe = Airframe(
            BEBOPS[settings.plant], GROUND_M, math.radians(settings.heading_deg)
        )
        self._autopilot = ParrotAutopilot(self._airframe, settings.battery_percent)
        self._world = Disturbances(settings, settings.seed)
        self._rng = random_stream(settings.seed, Stream.PENDULUM)
        self._cameras = Cameras(settings, random_stream(settings.seed, Stream.MOTION_CAPTURE))
        # Compile the pendulum before the clock starts.
        held_upright(settings.pendulum_length_m, self._rng)
        address = settings.address, settings.drone_port
        self._drone = ArsdkServer(
            address, product_of(settings), settings.hold_s, self._frame_is_delivered
        )
        self._firmware = Firmware(self._drone, self._autopilot, settings)
        self._mocap = _mocap_server(settings)
        # Delayed commands and frames, each with the time at which it is due.
        self._in_transit: deque[tuple[float, bytes]] = deque()
        self._captured: deque[tuple[float, Bodies]] = deque()
        self._now_s = self._moving_s = time.monotonic()
        self._wind_m_s = 0j
        self._reported_state = "landed"
        self._highest_m = GROUND_M

    @property
    def flight_config(self) -> dict[str, object]:
        """The options that let `fly` reach it."""
        settings = self._settings
        return {
            "vehicle": settings.vehicle,
            "drone_address": settings.address,
            "drone_port": self._drone.listener.getsockname()[1],
            "mocap": "vrpn" if settings.stream == "vrpn" else "optitrack",
            "mocap_host": settings.address,
            "mocap_port": self._mocap.requests.getsockname()[1],
            "mocap_up": settings.mocap_up,
        } | ({"nose_deg": settings.body_nose_deg} if settings.body_nose_deg else {})

    def serve(self, stopped: Callable[[], bool], record: TextIO | None = None) -> None:
        """Run until `stopped` says so. `record` gets a line of JSON for each command and state."""
        self._record = record
        periods_s = {
            self._capture_frame: 1 / self._settings.stream_hz,
            self._disturb: PERIOD_S,
            self._report: TELEMETRY_S,
        }
        due_s = dict.fromkeys(periods_s, time.monotonic())
        sockets = [self._drone.listener, self._drone.datagrams, self._mocap.requests]
        sockets += self._drone.discovery
        while not stopped():
            waiting_s = [queue[0][0] for queue in (self._in_transit, self._captured) if queue]
            wake_s = min(*due_s.values(), *waiting_s)
            ready, _, _ = select.select(sockets, [], [], max(0.0, wake_s - time.monotonic()))
            self._advance_to(time.monotonic())
            self._receive(ready)
            for action, period_s in periods_s.items():
                if due_s[action] <= self._now_s:
                    due_s[action] = max(due_s[action] + period_s, self._now_s)
                    action()
            self._deliver()
            if self._autopilot.state != self._reported_state:
                self._report_state()
            self._drone.maintain_link(self._now_s)
            self._firmware.watch_link(self._now_s)
        for each in sockets:
            each.close()

    @property
    def _faults(self) -> set[str]:
        return self._clock.active_faults(self._now_s)

    def _receive(self, ready: list[Any]) -> None:
        if self._drone.listener in ready:
            reachable = "dropout" not in self._faults
            self._write(handshake=self._drone.accept(self._now_s, reachable))
        if any(listener in ready for listener in self._drone.discovery):
            self._drone.announce()
        if self._mocap.requests in ready:
            self._mocap.answer(self._now_s)
        if self._drone.datagrams in ready:
            datagram = self._drone.datagrams.recv(65536)
            if self._link_delivers():
                self._in_transit.append((self._now_s + self._settings.link_delay_s, datagram))

    def _deliver(self) -> None:
        """Pass on the commands and the motion-capture frames whose delay is over."""
        while self._in_transit and self._in_transit[0][0] <= self._now_s:
            for command in self._drone.commands(self._in_transit.popleft()[1], self._now_s):
                self._handle_command(command)
        while self._captured and self._captured[0][0] <= self._now_s:
            due_s, bodies = self._captured.popleft()
            self._mocap.stream(bodies, due_s - self._settings.stream_latency_s, self._now_s)

    def _link_delivers(self) -> bool:
        lost = self._rng.random() < self._settings.packet_loss
        return not lost and "dropout" not in self._faults

    def _frame_is_delivered(self, frame: Frame) -> bool:
        return self._link_delivers() and not (frame.kind == ACK and "lost-acks" in self._faults)

    def _advance_to(self, time_s: float) -> None:
        gain = self._airframe.plant.gain * self._world.gain_factor(self._clock.elapsed_s(time_s))
        upset_rad = UPSET_RAD if "upset" in self._faults else 0.0
        while self._now_s < time_s:
            until_s = max(
                self._now_s, min(time_s, self._now_s + PERIOD_S, self._autopilot.next_command_s)
            )
            self._autopilot.advance(
                self._now_s, until_s - self._now_s, gain, self._wind_m_s, upset_rad
            )
            self._now_s = until_s
        self._highest_m = max(self._highest_m, self._airframe.height_m)

    def _handle_command(self, command: Command) -> None:
        name, arguments = command.name, command.arguments
        self._write(command=name, arguments=arguments, buffer=command.buffer)
        self._autopilot.handle_command(name, arguments, self._now_s)
        self._firmware.handle_command(name, arguments)
        if name == "TakeOff":
            self._clock.note_take_off()
            self._highest_m = self._airframe.height_m
        elif name == "PCMD":
            self._clock.note_piloting(bool(arguments[0]), self._now_s)

    def _report_state(self) -> None:
        self._reported_state, position_m = self._autopilot.state, self._airframe.position_m
        self._firmware.send_flying_state()
        self._write(
            state=self._reported_state,
            position_m=[position_m.real, position_m.imag],
            highest_m=self._highest_m,
        )

    def _report(self) -> None:
        autopilot = self._autopilot
        if "low-battery" in self._faults:
            autopilot.battery_percent = min(autopilot.battery_percent, LOW_BATTERY_PERCENT)
        self._firmware.report(self._faults)

    def _disturb(self) -> None:
        """Update the wind, and tap the pendulum or stand it on the drone."""
        airframe = self._airframe
        self._wind_m_s = self._world.wind_m_s()
        if self._autopilot.state != "flying" or abs(airframe.velocity_m_s) > STILL_M_S:
            self._moving_s = self._now_s
        if airframe.pendulum:
            airframe.pendulum.rate_m_s += self._world.tap_m_s()
        elif self._now_s - self._moving_s > STILL_S:
            airframe.pendulum = held_upright(self._settings.pendulum_length_m, self._rng)
            airframe.pendulum.held = False

    def _capture_frame(self) -> None:
        if "mocap-dropout" not in self._faults:
            bodies = self._cameras.capture(self._airframe, self._faults)
            self._captured.append((self._now_s + self._settings.stream_latency_s, bodies))

    def _write(self, **entry: Any) -> None:
        if self._record:
            print(json.dumps({"time_s": self._now_s, **entry}), file=self._record, flush=True)
