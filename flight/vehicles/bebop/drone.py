"""The Bebop as a `Vehicle`."""

import importlib.util
import math
import platform
import subprocess
import sys
import time
from contextlib import suppress
from typing import Self

from flight.attitude import LEVEL, TiltCommand
from flight.conventions import PERIOD_S
from flight.errors import InputError
from flight.settings import FlightSettings
from flight.vehicles.bebop.channel import Helper, Message
from flight.vehicles.bebop.mocap import MotionCapture
from flight.vehicles.vehicle import Observation, Origin, Pose

EMULATOR_NAME = "lipflight emulator"
LINK_STALLED_S = 0.5
TAKE_OFF_TIMEOUT_S, LANDING_TIMEOUT_S = 20.0, 30.0
HEIGHT_TOLERANCE_M = 0.1


def check_installed() -> None:
    """Say how to get Olympe and the motion-capture client, if they are missing."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        raise InputError(
            "Olympe exists only for Linux on x86-64; fly the Bebop from such a computer, or use "
            "--vehicle sim."
        )
    if not all(map(importlib.util.find_spec, ("olympe", "motioncapture"))):
        raise InputError(
            "Flying a Bebop needs the extra `bebop`; in the lipflight folder, run `make "
            "install-bebop` or `pip install -c requirements-bebop.lock '.[bebop]'`."
        )


class Bebop:
    """Starts the link and the motion-capture client. Use it as a context manager."""

    def __init__(self, settings: FlightSettings) -> None:
        check_installed()
        self._settings = settings
        self.link = self._start_link(only_land=False)
        self.mocap = MotionCapture(settings)
        self.status: Message = {}
        self.hovering = False
        self.landing = False
        self._status_s = self._observed_s = math.nan
        self._took_off_s: float | None = None
        self._pose: Pose | None = None
        self._heading_rad = 0.0
        self._battery_percent = math.nan

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.mocap.close()
        self.link.close()
        # A link that is still trying to land the drone is left to go on.
        with suppress(subprocess.TimeoutExpired):
            self.link.process.wait(3)

    @property
    def origin(self) -> Origin:
        """Whether the drone is real. The emulator says what it is."""
        return "emulated" if self.status.get("product") == EMULATOR_NAME else "hardware"

    def poll(self) -> None:
        """Take in what the helper processes have sent."""
        self.mocap.poll()
        for status in self.link.channel.receive():
            self.status, self._status_s = status, time.monotonic()
            if self.status["battery_percent"] is not None:
                self._battery_percent = self.status["battery_percent"]

    def catch_up(self) -> None:
        """Wait for fresh messages. While nobody reads, the channels fill up and drop new ones."""
        self.poll()
        time.sleep(0.15)
        self.poll()

    def observe(self) -> Observation:
        """Return the newest poses, and the state of the link."""
        self.poll()
        now_s, settings = time.monotonic(), self._settings
        elapsed_s = PERIOD_S if math.isnan(self._observed_s) else now_s - self._observed_s
        self._observed_s = now_s
        self._pose, age_s = self.mocap.body(settings.drone_body, now_s)
        pendulum, pendulum_age_s = self.mocap.body(settings.pendulum_body, now_s)
        base_m = self._pose.height_m if self._pose else settings.height_m
        # One that lies on the floor below the drone would look upright from above.
        on_board = pendulum and pendulum.height_m > base_m + settings.pendulum_length_m / 4
        return Observation(
            self._pose,
            age_s,
            pendulum.position_m if pendulum and on_board else None,
            pendulum_age_s,
            elapsed_s,
            self._battery_percent,
            self._trouble(now_s),
        )

    def climb(self) -> None:
        """Take off, and rise to the height while the drone holds its own position."""
        if self._pose and self._took_off_s is None:
            self._took_off_s, self._heading_rad = time.monotonic(), self._pose.yaw_rad
            self.link.channel.send(do="take_off")
        airborne = self.status.get("state") in ("hovering", "flying")
        self._pilot(0, LEVEL, hold=airborne)
        if airborne and self._pose:
            self.hovering = abs(self._pose.height_m - self._settings.height_m) < HEIGHT_TOLERANCE_M

    def send(self, command: TiltCommand) -> None:
        """Command a tilt. The flag stays 1 even for zero tilt, or the drone would brake."""
        self._pilot(1, command, hold=True)

    def release_pendulum(self) -> None:
        """Do nothing: a person stands the pendulum on the drone, and lets go."""

    def cut_motors(self) -> None:
        """Stop the motors at once. Only ever call this on the user's explicit word."""
        self.link.channel.send(do="cut_motors")

    def land(self) -> str | None:
        """Level and land, through a new link if the old one has failed."""
        self.landing = True
        if self._took_off_s is None:
            return None
        deadline_s, replaced = time.monotonic() + LANDING_TIMEOUT_S, False
        stalled = self._link_failed(time.monotonic()) is not None
        while time.monotonic() < deadline_s:
            self.link.channel.send(do="land")
            self.poll()
            if self.status["down"]:
                return None
            if (stalled or self.link.channel.closed) and not replaced:
                replaced = True
                self.link.process.kill()
                self.link.process.wait()
                self.link.close()
                self.link = self._start_link(only_land=True)
            time.sleep(PERIOD_S)
        return "THE LANDING WAS NOT CONFIRMED: the drone may still be hovering"

    def _start_link(self, only_land: bool) -> Helper:
        settings = self._settings
        options = {
            "address": settings.drone_address,
            "port": settings.drone_port,
            "max_tilt_deg": settings.max_tilt_deg,
            "only_land": only_land,
        }
        return Helper("flight.vehicles.bebop.link_process", options)

    def _link_failed(self, now_s: float) -> str | None:
        if self.link.channel.closed:
            return "the link process died"
        if not now_s - self._status_s < LINK_STALLED_S:
            return "the link process stalled"
        return None

    def _trouble(self, now_s: float) -> str | None:
        if trouble := self.status.get("trouble") or self._link_failed(now_s):
            return str(trouble)
        if self._took_off_s is None:
            ready = self.status["connected"] and self.status["state"] == "landed"
            return None if ready else "the drone is no longer connected and on the ground"
        if not self.hovering and now_s - self._took_off_s > TAKE_OFF_TIMEOUT_S:
            return f"the drone did not reach its height within {TAKE_OFF_TIMEOUT_S:g} s"
        return None

    def _pilot(self, flag: int, command: TiltCommand, hold: bool) -> None:
        pose = self._pose if hold else None
        self.link.channel.send(
            do="pilot",
            stamp_s=time.monotonic(),
            flag=flag,
            roll=command.roll_percent,
            pitch=command.pitch_percent,
            height_error_m=self._settings.height_m - pose.height_m if pose else 0.0,
            heading_error_rad=math.remainder(self._heading_rad - pose.yaw_rad, math.tau)
            if pose
            else 0.0,
        )
