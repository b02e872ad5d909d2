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
from flight.vehicles.parrot.channel import Channel, HelperProcess, Message
from flight.vehicles.parrot.frame_checks import FrameCheck, TelemetryCrossCheck
from flight.vehicles.parrot.mocap import MotionCapture
from flight.vehicles.parrot.protocol import AIRBORNE_STATES, EMULATOR_NAME, TICK_S, wanted_settings
from flight.vehicles.vehicle import Observation, Origin, Pose

# The link process counts as stalled after this long without a status.
STALLED_S = 0.5
# A drone that refuses the rescue takes a new connection only once it has dropped the old one. That
# takes 8 s with Parrot's device library, and one user reports about 30 s for a real Bebop.
LANDING_TIMEOUT_S = 45.0
EXIT_TIMEOUT_S = 3.0
TAKE_OFF_TIMEOUT_S = 20.0
HEIGHT_TOLERANCE_M = 0.1


class DroneLink:
    """The controller's handle on the link process.

    It starts the process and keeps its newest `status`, whose keys are those of
    `LinkProcess._report`. If the process fails in flight, it starts `rescue` in its place.
    """

    def __init__(self, settings: FlightSettings) -> None:
        self._options = {"address": settings.drone_address, "port": settings.drone_port}
        wanted = {"vehicle": settings.vehicle, "settings": wanted_settings(settings)}
        self.helper = HelperProcess("flight.vehicles.parrot.link_process", self._options | wanted)
        self.status: Message = {}
        self._status_s = math.nan
        self._motors_cut = self._rescuing = False

    @property
    def channel(self) -> Channel:
        """The channel to the process that now owns the drone."""
        return self.helper.channel

    @property
    def process(self) -> subprocess.Popen[bytes]:
        """The process that now owns the drone: the link process, or the rescue."""
        return self.helper.process

    @property
    def failure(self) -> str | None:
        """A message if the process has died or stalled, or else None."""
        if self.channel.closed:
            return f"the link process died ({self.helper.exit_reason()})"
        if not time.monotonic() - self._status_s < STALLED_S:
            return "the link process stalled"
        return None

    def poll(self) -> None:
        """Update `status` from the messages that have arrived."""
        for status in self.channel.receive():
            # The rescue sends only a few of the keys, so the others keep their last values.
            self.status, self._status_s = self.status | status, time.monotonic()

    def cut_motors(self) -> None:
        """Stop the motors."""
        self._motors_cut = True
        self.channel.send(do="cut_motors")

    def start_rescue(self) -> None:
        """Kill the link process, and start `rescue` to land the drone on the same session."""
        failed, self._rescuing = self.helper, True
        failed.process.kill()
        failed.process.wait()
        options = {"session": self.status["session"], "motors_cut": self._motors_cut}
        self.helper = HelperProcess("flight.vehicles.parrot.rescue", self._options | options)
        failed.close()

    def continue_landing(self) -> None:
        """Repeat the landing command, start the rescue if needed, and sleep for a tick.

        Call this until `status` says that the drone is down.
        """
        self.channel.send(do="cut_motors" if self._motors_cut else "land")
        # Only a rescue reports "kept_session". It may pause for a handshake, which is no stall.
        stalled = self.failure is not None and "kept_session" not in self.status
        if (stalled or self.channel.closed) and not self._rescuing and self.status["session"]:
            self.start_rescue()
        time.sleep(TICK_S)

    def close(self) -> None:
        """Close the channel. A process that is still landing the drone is left running."""
        self.helper.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(EXIT_TIMEOUT_S)


def check_installed() -> None:
    """Raise `InputError` if Olympe or the motion-capture clients are missing."""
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
    """A Parrot drone and its motion capture, for one flight. Use it as a context manager.

    Creating it starts the link process and the motion-capture process.
    """

    def __init__(self, settings: FlightSettings) -> None:
        check_installed()
        self._settings = settings
        self.link = DroneLink(settings)
        self.mocap = MotionCapture(settings)
        self.frame_check = FrameCheck(settings)
        self.activity: str | None = None
        """What the drone is doing outside the task, for the status line."""
        self._cross_check: TelemetryCrossCheck | None = None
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
        """The link process's newest report. It is empty until that process has started."""
        return self.link.status

    @property
    def origin(self) -> Origin:
        """Whether the drone is real or emulated. The emulator has its own product name."""
        return "emulated" if self.status.get("product") == EMULATOR_NAME else "hardware"

    @property
    def hovering(self) -> bool:
        """Whether it has reached its height, and the pulses have confirmed the frame."""
        return self.frame_check.confirmed

    def poll(self) -> None:
        """Read the messages that both helper processes have sent."""
        self.mocap.poll()
        self.link.poll()

    def catch_up(self) -> None:
        """Wait for fresh messages. While nobody reads, the channels fill up and drop new ones."""
        self.poll()
        time.sleep(0.15)
        self.poll()

    def wait_until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        """Poll until the condition holds or the time is over. Return whether it held."""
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
        # A fallen pendulum below the drone has the x and y of an upright one, so check its height.
        on_board = pendulum and pendulum.height_m > base_m + settings.pendulum_length_m / 4
        if self._cross_check and self._pose:
            self._cross_check.compare(now_s, self._pose, self.status)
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
        """Do one tick of the take-off, the climb, or the pulses that check the frame."""
        pose = self._pose
        if pose and self._took_off_s is None:
            self._took_off_s, self._heading_rad = time.monotonic(), pose.yaw_rad
            self._cross_check = TelemetryCrossCheck(pose, self.status, self._settings.mocap_up)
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
        """Command a tilt. PCMD's flag stays 1 even for zero tilt, or the drone would brake."""
        self._pilot(command, hold=True)

    def release_pendulum(self) -> None:
        """Do nothing: a person stands the pendulum on the drone, and lets go."""

    def cut_motors(self) -> None:
        """Stop the motors at once. Call this only when the user explicitly asks for it."""
        self.link.cut_motors()

    def land(self) -> str | None:
        """Level and land, by the rescue if needed. Return a message if that is not confirmed."""
        self.activity = "landing"
        if self._took_off_s is None:
            return None
        deadline_s = time.monotonic() + LANDING_TIMEOUT_S
        while time.monotonic() < deadline_s:
            self.poll()
            if self.status["down"]:
                return None
            self.link.continue_landing()
        return "THE LANDING WAS NOT CONFIRMED: the drone may still be in the air"

    def timing(self) -> dict[str, float]:
        """Return the rate and the latency of motion capture, for the log."""
        return self.mocap.timing()

    def _trouble(self, now_s: float) -> str | None:
        """Return why the flight must end, or None."""
        if trouble := self.status.get("trouble") or self.link.failure:
            return str(trouble)
        if failure := self.mocap.failure:
            return f"tracking was lost: {failure}"
        if self._took_off_s is None or self._cross_check is None:
            status = self.status
            ready = status["connected"] and status["ready"] and status["state"] == "landed"
            return None if ready else "the drone is no longer connected and on the ground"
        if not self._at_height and now_s - self._took_off_s > TAKE_OFF_TIMEOUT_S:
            return f"the drone did not reach its height within {TAKE_OFF_TIMEOUT_S:g} s"
        return self._cross_check.trouble or self.frame_check.trouble

    def _pilot(self, command: TiltCommand | None, hold: bool) -> None:
        """Send a tilt, or for None let the drone hover. `hold` keeps its height and heading."""
        height_error_m = heading_error_rad = 0.0
        if hold and self._pose:
            height_error_m = self._settings.height_m - self._pose.height_m
            heading_error_rad = math.remainder(self._heading_rad - self._pose.yaw_rad, math.tau)
        if self._cross_check and self._cross_check.height_unconfirmed:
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
