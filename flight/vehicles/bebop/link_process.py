"""Owns the drone, and levels and lands it whatever happens to the controller."""

import math
import os
import signal
import time

from flight.pacing import no_long_pauses
from flight.vehicles.bebop.channel import Channel, Message, attach
from flight.vehicles.bebop.link_limits import MAX_CLIMB_M_S, MAX_TURN_DEG_S
from flight.vehicles.bebop.olympe_drone import OlympeDrone

TICK_S, SENDING_S = 0.02, 0.002
LEVEL_AFTER_S, LAND_AFTER_S = 0.07, 0.5
# The drone reports at 5 Hz.
LINK_LOST_S, RECONNECT_AFTER_S = 0.9, 3.0
STATUS_INTERVAL_S, LANDING_INTERVAL_S = 0.1, 0.5
# Until then, "landed" may be old news.
TAKE_OFF_GRACE_S = 1.5
GIVE_UP_S = 120.0
HEIGHT_GAIN_PER_S, HEADING_GAIN_PER_S = 1.5, 2.0
AIRBORNE_STATES = ("hovering", "flying")


def _percent(share: float) -> int:
    return max(-50, min(50, round(100 * share))) if math.isfinite(share) else 0


class Link:
    """Passes on one PCMD a tick, holds height and heading, and watches both ends."""

    def __init__(self, channel: Channel, options: Message) -> None:
        self._channel, self._options = channel, options
        self._drone = self._connect()
        self._took_off_s: float | None = None
        self._landing_s: float | None = None
        self._was_airborne = self._motors_cut = self._done = False
        self._commanded_s = self._piloted_s = self._reported_s = self._asked_to_land_s = 0.0
        self._trouble: str | None = None
        self.terminated = False

    def run(self) -> None:
        """Serve until the controller has gone and the drone is down."""
        if self._drone.connected and not self._options["only_land"]:
            self._drone.configure(
                max_tilt_deg=self._options["max_tilt_deg"],
                max_climb_m_s=MAX_CLIMB_M_S,
                max_turn_deg_s=MAX_TURN_DEG_S,
            )
        if self._options["only_land"]:
            self._took_off_s = self._landing_s = time.monotonic()
        with no_long_pauses():
            self._serve()
        self._report()
        self._drone.close()

    def _serve(self) -> None:
        while self._flying or not (self._channel.closed or self.terminated):
            messages = self._channel.receive(TICK_S / 4)
            self._obey(messages)
            if messages:
                # Let Olympe's thread send, before this one competes with it.
                time.sleep(SENDING_S)
            if self._flying:
                self._watch()
            # Right after a command, the next one is furthest away.
            if time.monotonic() - self._reported_s > STATUS_INTERVAL_S * (1 if messages else 1.3):
                self._report()

    @property
    def _flying(self) -> bool:
        return self._took_off_s is not None and not self._done

    @property
    def _heard(self) -> bool:
        return self._drone.connected and self._drone.silence_s < LINK_LOST_S

    def _connect(self) -> OlympeDrone:
        return OlympeDrone(self._options["address"], self._options["port"])

    def _obey(self, messages: list[Message]) -> None:
        now_s = time.monotonic()
        for message in messages:
            if message["do"] == "take_off" and self._took_off_s is None:
                self._took_off_s = self._commanded_s = now_s
                self._drone.take_off()
            elif message["do"] == "land":
                self._start_landing(None)
            elif message["do"] == "cut_motors":
                self._motors_cut = True
                self._drone.cut_motors()
                self._start_landing("the user cut the motors")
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

    def _start_landing(self, trouble: str | None) -> None:
        if self._landing_s is None and self._flying:
            self._landing_s, self._trouble = time.monotonic(), trouble
            self._piloted_s = self._reported_s = 0.0

    def _watch(self) -> None:
        now_s, state = time.monotonic(), self._drone.state
        self._was_airborne |= state in AIRBORNE_STATES
        if self._channel.closed:
            self._start_landing("the controller died")
        elif self.terminated:
            self._start_landing("the link process was terminated")
        elif now_s - self._commanded_s > LAND_AFTER_S:
            self._start_landing("the controller stalled")
        elif not self._heard:
            self._start_landing("the link to the drone was lost")
        elif self._was_airborne and state not in AIRBORNE_STATES:
            self._start_landing(f"the drone went into the state {state} by itself")
        silent = now_s - self._commanded_s > LEVEL_AFTER_S
        if (silent or self._landing_s is not None) and now_s - self._piloted_s >= TICK_S:
            # No climb either: positive gaz would cancel a landing.
            self._drone.pilot(0, 0, 0, 0, 0)
            self._piloted_s = now_s
        if self._landing_s is not None:
            self._go_on_landing(now_s, now_s - self._landing_s, state)

    def _go_on_landing(self, now_s: float, spent_s: float, state: str | None) -> None:
        heard = self._heard
        settled = self._was_airborne or spent_s > TAKE_OFF_GRACE_S
        if (heard and settled and state in ("landed", "emergency")) or spent_s > GIVE_UP_S:
            self._done = True
        elif not self._drone.connected or self._drone.silence_s > RECONNECT_AFTER_S:
            # Without a link the drone hovers until its battery is flat, so win the link back.
            self._report()
            self._drone.close()
            self._drone = self._connect()
            time.sleep(0 if self._drone.connected else 0.5)
        elif now_s - self._asked_to_land_s > LANDING_INTERVAL_S:
            self._asked_to_land_s = now_s
            if self._motors_cut:
                self._drone.cut_motors()
            self._drone.land()

    def _report(self) -> None:
        self._reported_s = time.monotonic()
        heard = self._heard
        status = self._drone.describe()
        down = self._done and heard and status["state"] in ("landed", "emergency")
        self._channel.send(**status, connected=heard, trouble=self._trouble, down=down)


def main() -> None:
    """Run the link."""
    link = Link(*attach())
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: setattr(link, "terminated", True))
    link.run()
    # Olympe's threads can keep the interpreter from ending.
    os._exit(0)


if __name__ == "__main__":
    main()
