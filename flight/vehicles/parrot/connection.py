"""Gets a drone on the ground connected and set up, however often that takes."""

import math
import time

from flight.vehicles.parrot.link_limits import RETURN_HOME_DELAYS_S, is_set
from flight.vehicles.parrot.olympe_drone import OlympeDrone

RETRY_S, SILENT_S = 1.0, 5.0
# A drone that lacks a setting never answers it.
ANSWER_S, MAX_ASKS = 1.0, 4
MAX_BATTERY_ASKS = 5


class _SetUp:
    """Sends the settings and asks for the battery's level, until the drone has answered."""

    def __init__(self, drone: OlympeDrone, wanted: dict[str, float]) -> None:
        self._drone, self._wanted = drone, wanted
        self._started_s = self._asked_s = time.monotonic()
        self._asks, self._battery_asks, self._battery_asked_s = 1, 0, -math.inf
        self._send([*wanted, "return_home_delay_s"])

    def advance(self) -> bool:
        """Ask again if that is due. Return whether there is nothing left to wait for."""
        return self._settings_are_done() and self._battery_is_done()

    def _send(self, names: list[str]) -> None:
        for name in names:
            values = (self._wanted[name],) if name in self._wanted else RETURN_HOME_DELAYS_S
            for value in values:
                self._drone.ask_for_setting(name, value)

    def _settings_are_done(self) -> bool:
        drone, wanted = self._drone, self._wanted | {"return_home_delay_s": RETURN_HOME_DELAYS_S[0]}
        unanswered = [
            name
            for name, value in wanted.items()
            if drone.reported_s(name) < self._started_s and not is_set(drone.reported(name), value)
        ]
        if not unanswered or time.monotonic() - self._asked_s < ANSWER_S:
            return not unanswered
        if self._asks >= MAX_ASKS:
            return True
        self._asks, self._asked_s = self._asks + 1, time.monotonic()
        self._send(unanswered)
        return False

    def _battery_is_done(self) -> bool:
        """The level is not acknowledged, and comes only when it changes or with all the states."""
        if self._drone.all_states_s < self._battery_asked_s:
            return False
        known = self._drone.reported("battery_percent") is not None
        if known or self._battery_asks >= MAX_BATTERY_ASKS:
            return True
        self._battery_asks, self._battery_asked_s = self._battery_asks + 1, time.monotonic()
        self._drone.ask_for_all_states()
        return False


class Connection:
    """Call `advance` often. `hindrance` is the most telling reason why an attempt has failed."""

    def __init__(self, address: str, port: int, wanted: dict[str, float]) -> None:
        self._address, self._port, self._wanted = address, port, wanted
        self.hindrance: str | None = None
        self.refusals = 0
        self._begin_attempt()

    def _begin_attempt(self) -> None:
        self.drone = OlympeDrone(self._address, self._port)
        self.ready = False
        self.accepted_s: float | None = None
        self._set_up: _SetUp | None = None

    def advance(self) -> None:
        """Take the next step, or begin again if the attempt or the connection has failed."""
        drone = self.drone
        if drone.session and self.accepted_s is None:
            self.accepted_s = time.monotonic()
        if drone.silence_s > (RETRY_S if drone.ended else SILENT_S):
            if drone.session:
                self.hindrance = "silent"
            elif drone.refused:
                self.hindrance, self.refusals = self.hindrance or "refused", self.refusals + 1
            drone.close()
            self._begin_attempt()
        elif self._set_up is None and drone.all_states_s > -math.inf:
            self._set_up = _SetUp(drone, self._wanted)
        elif self._set_up and not self.ready and self._set_up.advance():
            self.ready, self.hindrance = True, None
