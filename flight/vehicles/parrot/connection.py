"""Gets a drone on the ground connected, identified and set up, however often that takes."""

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor

from flight.vehicles.parrot.channel import Message
from flight.vehicles.parrot.link_limits import RETURN_HOME_DELAYS_S, is_set
from flight.vehicles.parrot.models import Model, announced_id, model_of
from flight.vehicles.parrot.olympe_drone import OlympeDrone

RETRY_S, SILENT_S = 1.0, 5.0
# A drone that lacks a setting never answers it.
ANSWER_S, MAX_ASKS = 1.0, 4
MAX_BATTERY_ASKS = 5


class _SetUp:
    """Sends the settings and asks for the battery's level, until the drone has answered."""

    def __init__(self, drone: OlympeDrone, wanted: dict[str, float]) -> None:
        self._drone, self._wanted = drone, wanted
        if "auto_return_home" not in wanted:
            self._wanted = wanted | {"return_home_delay_s": RETURN_HOME_DELAYS_S[0]}
        self._started_s = self._asked_s = time.monotonic()
        self._asks, self._battery_asks, self._battery_asked_s = 1, 0, -math.inf
        self._send(list(self._wanted))

    def advance(self) -> bool:
        """Ask again if that is due. Return whether there is nothing left to wait for."""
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
        known = self._drone.reports.value("battery_percent") is not None
        if known or self._battery_asks >= MAX_BATTERY_ASKS:
            return True
        self._battery_asks, self._battery_asked_s = self._battery_asks + 1, time.monotonic()
        self._drone.ask_for_all_states()
        return False


class Connection:
    """Call `advance` often. `hindrance` is the most telling reason why an attempt has failed."""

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
        self._set_up: _SetUp | None = None

    def advance(self) -> None:
        """Take the next step, or begin again if the attempt or the connection has failed."""
        drone = self.drone
        if drone.session and self.accepted_s is None:
            self.accepted_s = time.monotonic()
            self._product_id = self._discovery.submit(announced_id, self._address, self._port)
        if drone.silence_s > (RETRY_S if drone.ended else SILENT_S):
            if drone.session:
                self.hindrance = "silent"
            elif drone.refused:
                self.hindrance, self.refusals = self.hindrance or "refused", self.refusals + 1
            drone.close()
            self._begin_attempt()
        elif self.model is None:
            self._identify()
        elif self._set_up and not self.ready and self._set_up.advance():
            self.ready, self.hindrance = True, None

    def _identify(self) -> None:
        drone = self.drone
        if not (self._product_id and self._product_id.done() and drone.all_states_s > -math.inf):
            return
        name = drone.reports.value("product")
        self.model = model_of(self._product_id.result(), drone.features, name)
        # Settings stay on a drone, so any other is left as it is, and is never ready.
        if self.model.vehicle == self._vehicle:
            self._set_up = _SetUp(drone, self._wanted)
