"""The controller's end of the link process."""

import math
import subprocess
import time
from contextlib import suppress

from flight.settings import FlightSettings
from flight.vehicles.parrot.channel import Channel, Helper, Message
from flight.vehicles.parrot.link_limits import TICK_S, wanted_settings

STALLED_S = 0.5
# Longer than any hold that is known, in case a drone will not let its session be carried on.
LANDING_TIMEOUT_S = 45.0
GOODBYE_TIMEOUT_S = 3.0


class DroneLink:
    """Starts the link process, keeps its newest `status`, and lands without it if it fails."""

    def __init__(self, settings: FlightSettings) -> None:
        self._options = {"address": settings.drone_address, "port": settings.drone_port}
        wanted = {"vehicle": settings.vehicle, "settings": wanted_settings(settings)}
        self.helper = Helper("flight.vehicles.parrot.link_process", self._options | wanted)
        self.status: Message = {}
        self._status_s = math.nan
        self._motors_cut = self._rescuing = False

    @property
    def channel(self) -> Channel:
        """The channel to the process that now owns the drone."""
        return self.helper.channel

    @property
    def process(self) -> subprocess.Popen[bytes]:
        """That process."""
        return self.helper.process

    @property
    def failure(self) -> str | None:
        """What is wrong with the process."""
        if self.channel.closed:
            return f"the link process died ({self.helper.cause_of_death()})"
        if not time.monotonic() - self._status_s < STALLED_S:
            return "the link process stalled"
        return None

    def poll(self) -> None:
        """Take in what the process has sent."""
        for status in self.channel.receive():
            # A rescue tells only what it knows.
            self.status, self._status_s = self.status | status, time.monotonic()

    def cut_motors(self) -> None:
        """Stop the motors."""
        self._motors_cut = True
        self.channel.send(do="cut_motors")

    def take_over(self) -> None:
        """Kill the link process, and start one that carries on its session and lands."""
        failed, self._rescuing = self.helper, True
        failed.process.kill()
        failed.process.wait()
        options = {"session": self.status["session"], "motors_cut": self._motors_cut}
        self.helper = Helper("flight.vehicles.parrot.rescue", self._options | options)
        failed.close()

    def go_on_landing(self) -> None:
        """Call it each tick until `status` says that the drone is down."""
        self.channel.send(do="cut_motors" if self._motors_cut else "land")
        # A link that is rescuing the drone by itself can be silent for a moment.
        stalled = self.failure is not None and "kept_session" not in self.status
        if (stalled or self.channel.closed) and not self._rescuing and self.status["session"]:
            self.take_over()
        time.sleep(TICK_S)

    def close(self) -> None:
        """Hang up. A process that is still trying to land the drone is left to go on."""
        self.helper.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(GOODBYE_TIMEOUT_S)
