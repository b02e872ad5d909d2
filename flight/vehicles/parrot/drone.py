"""A Bebop or an ANAFI as a `Vehicle`, with the controller's end of the link process."""

import importlib.util
import math
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from flight.attitude import LEVEL, TiltCommand
from flight.conventions import PERIOD_S
from flight.errors import InputError
from flight.settings import FlightSettings
from flight.vehicles.parrot.channel import Channel, Helper, Message
from flight.vehicles.parrot.frame_checks import Agreement, FrameCheck
from flight.vehicles.parrot.mocap import MotionCapture
from flight.vehicles.parrot.protocol import AIRBORNE_STATES, EMULATOR_NAME, TICK_S, wanted_settings
from flight.vehicles.vehicle import Observation, Origin, Pose

# --------------------------------------------------------------------------------------------------
# The controller's end of the link process.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# A Bebop or an ANAFI as a `Vehicle`.
# --------------------------------------------------------------------------------------------------

TAKE_OFF_TIMEOUT_S = 20.0
HEIGHT_TOLERANCE_M = 0.1


def check_installed() -> None:
    """Say how to get Olympe and the motion-capture clients, if they are missing."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        raise InputError(
            "Olympe exists only for Linux on x86-64; fly a Parrot drone from such a computer, or "
            "use --vehicle sim."
        )
    if not all(map(importlib.util.find_spec, ("olympe", "motioncapture"))):
        raise InputError(
            "A Parrot drone needs the extra `bebop`; in the lipflight folder, run `make "
            "install-bebop` or `pip install -c requirements-bebop.lock '.[bebop]'`."
        )


class ParrotDrone:
    """Starts the link and the motion-capture client, for one flight. It is a context manager."""

    def __init__(self, settings: FlightSettings) -> None:
        check_installed()
        self._settings = settings
        self.link = DroneLink(settings)
        self.mocap = MotionCapture(settings)
        self.frame_check = FrameCheck(settings)
        self.activity: str | None = None
        """What it is doing outside the task, for the user to read."""
        self._agreement: Agreement | None = None
        self._at_height = False
        self._observed_s = math.nan
        self._took_off_s: float | None = None
        self._pose: Pose | None = None
        self._heading_rad = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect. A drone that is still in the air is landed."""
        self.mocap.close()
        self.link.close()

    @property
    def status(self) -> Message:
        """What the link last said of the drone and of itself; empty until it has started."""
        return self.link.status

    @property
    def origin(self) -> Origin:
        """Whether the drone is real. The emulator says what it is."""
        return "emulated" if self.status.get("product") == EMULATOR_NAME else "hardware"

    @property
    def hovering(self) -> bool:
        """Whether it has reached its height, and the pulses have confirmed the frame."""
        return self.frame_check.confirmed

    def poll(self) -> None:
        """Take in what the helper processes have sent."""
        self.mocap.poll()
        self.link.poll()

    def catch_up(self) -> None:
        """Wait for fresh messages. While nobody reads, the channels fill up and drop new ones."""
        self.poll()
        time.sleep(0.15)
        self.poll()

    def wait_until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        """Keep listening to the drone and the cameras. Return whether the condition came true."""
        deadline_s = time.monotonic() + timeout_s
        while time.monotonic() < deadline_s:
            self.poll()
            if condition():
                return True
            time.sleep(PERIOD_S)
        return False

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
        if self._agreement and self._pose:
            self._agreement.compare(now_s, self._pose, self.status)
        battery_percent = self.status.get("battery_percent")
        return Observation(
            self._pose,
            age_s,
            pendulum.position_m if pendulum and on_board else None,
            pendulum_age_s,
            elapsed_s,
            math.nan if battery_percent is None else battery_percent,
            self._trouble(now_s),
        )

    def climb(self) -> None:
        """Take off, rise to the height while the drone holds its own position, and pulse."""
        pose = self._pose
        if pose and self._took_off_s is None:
            self._took_off_s, self._heading_rad = time.monotonic(), pose.yaw_rad
            self._agreement = Agreement(pose, self.status, self._settings.mocap_up)
            self.mocap.restart_timing()
            self.link.channel.send(do="take_off")
        airborne = self.status.get("state") in AIRBORNE_STATES
        if airborne and pose:
            self._at_height |= abs(pose.height_m - self._settings.height_m) < HEIGHT_TOLERANCE_M
        pulse = None
        if self._at_height:
            pulse = self.frame_check.step(pose, self.mocap.seen_s(self._settings.drone_body))
        self._pilot(pulse, hold=airborne)

    def send(self, command: TiltCommand) -> None:
        """Command a tilt. The flag stays 1 even for zero tilt, or the drone would brake."""
        self._pilot(command, hold=True)

    def release_pendulum(self) -> None:
        """Do nothing: a person stands the pendulum on the drone, and lets go."""

    def cut_motors(self) -> None:
        """Stop the motors at once. Only ever call this on the user's explicit word."""
        self.link.cut_motors()

    def land(self) -> str | None:
        """Level and land, without the link process if that has failed."""
        self.activity = "landing"
        if self._took_off_s is None:
            return None
        deadline_s = time.monotonic() + LANDING_TIMEOUT_S
        while time.monotonic() < deadline_s:
            self.poll()
            if self.status["down"]:
                return None
            self.link.go_on_landing()
        return "THE LANDING WAS NOT CONFIRMED: the drone may still be in the air"

    def timing(self) -> dict[str, float]:
        """Return what the log records of motion capture."""
        return self.mocap.timing()

    def _trouble(self, now_s: float) -> str | None:
        if trouble := self.status.get("trouble") or self.link.failure:
            return str(trouble)
        if failure := self.mocap.failure:
            return f"tracking was lost: {failure}"
        if self._took_off_s is None or self._agreement is None:
            status = self.status
            ready = status["connected"] and status["ready"] and status["state"] == "landed"
            return None if ready else "the drone is no longer connected and on the ground"
        if not self._at_height and now_s - self._took_off_s > TAKE_OFF_TIMEOUT_S:
            return f"the drone did not reach its height within {TAKE_OFF_TIMEOUT_S:g} s"
        return self._agreement.trouble or self.frame_check.trouble

    def _pilot(self, command: TiltCommand | None, hold: bool) -> None:
        """Send a tilt, or for None let the drone hover. `hold` is for height and heading."""
        height_error_m = heading_error_rad = 0.0
        if hold and self._pose:
            height_error_m = self._settings.height_m - self._pose.height_m
            heading_error_rad = math.remainder(self._heading_rad - self._pose.yaw_rad, math.tau)
        if self._agreement and self._agreement.doubts_height:
            height_error_m = 0.0
        self.link.channel.send(
            do="pilot",
            stamp_s=time.monotonic(),
            flag=int(command is not None),
            roll=(command or LEVEL).roll_percent,
            pitch=(command or LEVEL).pitch_percent,
            height_error_m=height_error_m,
            heading_error_rad=heading_error_rad,
        )
