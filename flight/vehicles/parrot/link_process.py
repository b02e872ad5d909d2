"""The link process, which relays the controller's commands to a Parrot drone through Olympe.

It also holds the height and the heading, and acts as a watchdog. If the controller dies or stalls,
the radio link is lost, or the drone raises a critical alert, it levels the drone and lands it.
"""

import math
import os
import signal
import time
from concurrent.futures import Future, ThreadPoolExecutor

from flight.pacing import realtime_interpreter
from flight.vehicles.parrot.channel import Channel, Message, connect_to_parent
from flight.vehicles.parrot.olympe_drone import OlympeDrone
from flight.vehicles.parrot.protocol import (
    AIRBORNE_STATES,
    CUT_TIMEOUT_S,
    DOWN_STATES,
    GIVE_UP_S,
    MAX_CLIMB_M_S,
    MAX_TURN_DEG_S,
    RETURN_HOME_DELAYS_S,
    STATUS_INTERVAL_S,
    TAKE_OFF_GRACE_S,
    TICK_S,
    Model,
    announced_id,
    is_set,
    model_of,
)
from flight.vehicles.parrot.rescue import Rescue

# --------------------------------------------------------------------------------------------------
# Connection and set-up
# --------------------------------------------------------------------------------------------------

RETRY_S, SILENCE_TIMEOUT_S = 1.0, 5.0
# A drone never answers a setting that it lacks, so the requests are limited.
REPLY_TIMEOUT_S, MAX_SETTING_REQUESTS = 1.0, 4
MAX_BATTERY_REQUESTS = 5


class _DroneSetup:
    """Sends the settings and asks for the battery's level, until the drone has answered."""

    def __init__(self, drone: OlympeDrone, wanted: dict[str, float]) -> None:
        self._drone, self._wanted = drone, wanted
        if "auto_return_home" not in wanted:
            self._wanted = wanted | {"return_home_delay_s": RETURN_HOME_DELAYS_S[0]}
        self._started_s = self._asked_s = time.monotonic()
        self._requests, self._battery_requests, self._battery_asked_s = 1, 0, -math.inf
        self._send(list(self._wanted))

    def advance(self) -> bool:
        """Repeat any request that is due. Return whether the set-up is finished."""
        return self._settings_are_done() and self._battery_is_done()

    def _send(self, names: list[str]) -> None:
        for name in names:
            is_delay = name == "return_home_delay_s"
            for value in RETURN_HOME_DELAYS_S if is_delay else (self._wanted[name],):
                self._drone.ask_for_setting(name, value)

    def _settings_are_done(self) -> bool:
        reports = self._drone.reports
        unanswered = [
            name
            for name, value in self._wanted.items()
            if reports.time_s(name) < self._started_s and not is_set(reports.value(name), value)
        ]
        if not unanswered or time.monotonic() - self._asked_s < REPLY_TIMEOUT_S:
            return not unanswered
        if self._requests >= MAX_SETTING_REQUESTS:
            return True
        self._requests, self._asked_s = self._requests + 1, time.monotonic()
        self._send(unanswered)
        return False

    def _battery_is_done(self) -> bool:
        """Ask for all states until the battery level has come, or the requests are used up.

        The drone sends its level only when that changes or with all its states. That event is not
        acknowledged, so it can be lost.
        """
        if self._drone.all_states_s < self._battery_asked_s:
            return False
        known = self._drone.reports.value("battery_percent") is not None
        if known or self._battery_requests >= MAX_BATTERY_REQUESTS:
            return True
        self._battery_requests, self._battery_asked_s = self._battery_requests + 1, time.monotonic()
        self._drone.ask_for_all_states()
        return False


class Connection:
    """Connects to a drone on the ground, identifies it and sets it up, retrying without limit.

    Call `advance` often, until `ready`. `hindrance` says why earlier attempts failed: "silent" if
    the drone accepted one and then sent nothing, or else "refused" if it rejected a handshake.
    """

    def __init__(self, options: Message) -> None:
        self._address, self._port = options["address"], options["port"]
        self._vehicle, self._wanted = options["vehicle"], options["settings"]
        self._discovery = ThreadPoolExecutor(max_workers=1)
        self.hindrance: str | None = None
        self.refusals = 0
        self._begin_attempt()

    def _begin_attempt(self) -> None:
        self.drone = OlympeDrone(self._address, self._port)
        self.ready = False
        self.accepted_s: float | None = None
        self.model: Model | None = None
        self._product_id: Future[int | None] | None = None
        self._setup: _DroneSetup | None = None

    def advance(self) -> None:
        """Take the next step, or begin again if the attempt or the connection has failed."""
        drone = self.drone
        if drone.session and self.accepted_s is None:
            self.accepted_s = time.monotonic()
            self._product_id = self._discovery.submit(announced_id, self._address, self._port)
        if drone.silence_s > (RETRY_S if drone.ended else SILENCE_TIMEOUT_S):
            if drone.session:
                self.hindrance = "silent"
            elif drone.refused:
                self.hindrance, self.refusals = self.hindrance or "refused", self.refusals + 1
            drone.close()
            self._begin_attempt()
        elif self.model is None:
            self._identify()
        elif self._setup and not self.ready and self._setup.advance():
            self.ready, self.hindrance = True, None

    def _identify(self) -> None:
        drone = self.drone
        if not (self._product_id and self._product_id.done() and drone.all_states_s > -math.inf):
            return
        name = drone.reports.value("product")
        self.model = model_of(self._product_id.result(), drone.features, name)
        # Settings persist on a drone, so the wrong model is sent none, and never becomes ready.
        if self.model.vehicle == self._vehicle:
            self._setup = _DroneSetup(drone, self._wanted)


# --------------------------------------------------------------------------------------------------
# Command relay and watchdog
# --------------------------------------------------------------------------------------------------

SEND_PAUSE_S = 0.002
# Parrot's own controller sends a PCMD this often, on the ground too.
GROUND_PCMD_S = 0.05
# Without a command from the controller for this long, the drone is levelled, and then landed.
LEVEL_AFTER_S, LAND_AFTER_S = 0.07, 0.5
# The drone reports at 5 Hz. After this much silence it is landed, and then the rescue takes over.
LINK_LOST_S, RESCUE_AFTER_S = 0.9, 2.0
LANDING_INTERVAL_S = 0.5
# Proportional gains of the height and heading holds. They were chosen by judgement, and tried only
# against the emulator's sink and yaw drift. `lipflight commission` checks them on a real drone.
HEIGHT_GAIN_PER_S, HEADING_GAIN_PER_S = 1.5, 2.0
CRITICAL_ALERTS = {
    *("cut_out", "too_much_angle", "freefall_detected", "critical_battery", "almost_empty_battery"),
    *("battery_too_hot_critical", "battery_too_cold_critical"),
    # At its own geofence, the drone overrides our commands.
    *("horizontal_geofence_reached", "vertical_geofence_reached"),
}


def _percent(share: float) -> int:
    """Return a share of full scale as a percentage, limited to ±50. NaN and ±∞ give 0."""
    return max(-50, min(50, round(100 * share))) if math.isfinite(share) else 0


class LinkProcess:
    """Relays one piloting command (PCMD) a tick, and lands the drone if either side fails."""

    def __init__(self, channel: Channel, options: Message) -> None:
        self._channel, self._options = channel, options
        self._connection = Connection(options)
        self._took_off = self._was_airborne = self._motors_cut = self._down = False
        self._landing_s: float | None = None
        self._commanded_s = self._piloted_s = self._reported_s = self._asked_to_land_s = 0.0
        self._trouble: str | None = None
        self.terminated = False

    def run(self) -> None:
        """Serve one flight, until the controller has gone and the drone is down."""
        while not self._took_off and not self._should_exit:
            self._connection.advance()
            self._step()
        with realtime_interpreter():
            while self._flying and not self._needs_rescue:
                self._step()
        self._report()
        if self._flying:
            options = self._options | {"session": self._drone.session}
            self._drone.close()
            Rescue(self._channel, options | {"motors_cut": self._motors_cut}).run()
            return
        while not self._should_exit:
            self._step()
        self._drone.send_disconnect()
        self._drone.close()

    @property
    def _drone(self) -> OlympeDrone:
        return self._connection.drone

    @property
    def _should_exit(self) -> bool:
        return self._channel.closed or self.terminated

    @property
    def _flying(self) -> bool:
        return self._took_off and not self._down

    @property
    def _link_is_alive(self) -> bool:
        return self._drone.connected and self._drone.silence_s < LINK_LOST_S

    @property
    def _needs_rescue(self) -> bool:
        """Whether Olympe has lost the drone, or cannot get it down."""
        if self._landing_s is None:
            return False
        lost = not self._drone.connected or self._drone.silence_s > RESCUE_AFTER_S
        return lost or time.monotonic() - self._landing_s > GIVE_UP_S

    def _step(self) -> None:
        """Handle the controller's messages, run the watchdog, and report the status when due."""
        messages = self._channel.receive(TICK_S / 4)
        self._handle_messages(messages)
        if messages:
            # Let Olympe's thread send the command before this one competes for the GIL.
            time.sleep(SEND_PAUSE_S)
        if self._flying:
            self._supervise()
        elif time.monotonic() - self._piloted_s >= GROUND_PCMD_S:
            self._level()
        # Prefer to report just after a command, when that is least likely to delay the next.
        if time.monotonic() - self._reported_s > STATUS_INTERVAL_S * (1 if messages else 1.3):
            self._report()

    def _handle_messages(self, messages: list[Message]) -> None:
        now_s = time.monotonic()
        for message in messages:
            if message["do"] == "take_off" and self._connection.ready and not self._took_off:
                self._took_off, self._commanded_s = True, now_s
                self._drone.take_off()
            elif message["do"] == "take_off" and not self._took_off:
                self._trouble, self._down = "the link was lost just before take-off", True
            elif message["do"] == "land":
                self._start_landing(None)
            elif message["do"] == "cut_motors":
                self._cut_motors(now_s)
            elif message["do"] == "flat_trim" and not self._took_off:
                self._drone.flat_trim()
            elif message["do"] == "handle":
                self._drone.handle(message["handling"])
        # After a stall here, only the newest command counts, and only if it is still fresh.
        command = next((m for m in reversed(messages) if m["do"] == "pilot"), None)
        steering = self._flying and self._landing_s is None
        if command and steering and now_s - command["stamp_s"] < LEVEL_AFTER_S:
            turn_deg_s = HEADING_GAIN_PER_S * math.degrees(command["heading_error_rad"])
            # The drone's yaw is positive clockwise.
            yaw = _percent(-turn_deg_s / MAX_TURN_DEG_S)
            gaz = _percent(HEIGHT_GAIN_PER_S * command["height_error_m"] / MAX_CLIMB_M_S)
            self._drone.pilot(command["flag"], command["roll"], command["pitch"], yaw, gaz)
            self._commanded_s = self._piloted_s = now_s

    def _cut_motors(self, now_s: float) -> None:
        self._drone.cut_motors(reliably=False)
        if not self._motors_cut:
            self._motors_cut = True
            self._drone.cut_motors(reliably=True)
            self._asked_to_land_s = now_s + CUT_TIMEOUT_S - LANDING_INTERVAL_S
            self._start_landing("the user cut the motors")

    def _level(self) -> None:
        # No climb either: positive gaz would cancel a landing.
        self._drone.pilot(0, 0, 0, 0, 0)
        self._piloted_s = time.monotonic()

    def _start_landing(self, trouble: str | None) -> None:
        if self._landing_s is None and self._flying:
            self._landing_s, self._trouble = time.monotonic(), trouble
            self._piloted_s = self._reported_s = 0.0

    def _supervise(self) -> None:
        """Level the drone if commands stop, and start or continue a landing after any failure."""
        now_s, state = time.monotonic(), self._drone.reports.value("state")
        self._was_airborne |= state in AIRBORNE_STATES
        if self._channel.closed:
            self._start_landing("the controller died")
        elif self.terminated:
            self._start_landing("the link process was terminated")
        elif now_s - self._commanded_s > LAND_AFTER_S:
            self._start_landing("the controller stalled")
        elif not self._link_is_alive:
            self._start_landing("the link to the drone was lost")
        elif alerts := CRITICAL_ALERTS.intersection(self._drone.reports.alerts or ()):
            self._start_landing(f"the drone raised the alert {' and '.join(sorted(alerts))}")
        elif self._was_airborne and state not in AIRBORNE_STATES:
            self._start_landing(f"the drone went into the state {state} by itself")
        silent = now_s - self._commanded_s > LEVEL_AFTER_S
        if (silent or self._landing_s is not None) and now_s - self._piloted_s >= TICK_S:
            self._level()
            if self._motors_cut:
                self._drone.cut_motors(reliably=False)
        if self._landing_s is not None:
            self._continue_landing(now_s, now_s - self._landing_s, state)

    def _continue_landing(self, now_s: float, spent_s: float, state: str | None) -> None:
        settled = self._was_airborne or spent_s > TAKE_OFF_GRACE_S
        if self._link_is_alive and settled and state in DOWN_STATES:
            self._down = True
        elif now_s - self._asked_to_land_s > LANDING_INTERVAL_S:
            self._asked_to_land_s = now_s
            if self._motors_cut:
                self._drone.cut_motors(reliably=True)
            self._drone.land()

    def _report(self) -> None:
        """Send the status, which the controller reads as `ParrotDrone.status`."""
        self._reported_s, connection = time.monotonic(), self._connection
        self._channel.send(
            **self._drone.describe(),
            connected=self._link_is_alive,
            ready=connection.ready,
            model=connection.model and connection.model.name,
            vehicle=connection.model and connection.model.vehicle,
            session=self._drone.session,
            hindrance=connection.hindrance,
            refusals=connection.refusals,
            accepted_s=connection.accepted_s,
            trouble=self._trouble,
            down=self._down,
        )


def main() -> None:
    """Run the link process. A signal lands the drone before the process ends."""
    link = LinkProcess(*connect_to_parent())
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: setattr(link, "terminated", True))
    link.run()
    # Olympe's threads can keep the interpreter from ending.
    os._exit(0)


if __name__ == "__main__":
    main()
