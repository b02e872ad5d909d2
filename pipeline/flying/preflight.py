"""The checks before a Bebop takes off. Each failure says how to mend it."""

import math
import shutil
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flight.control.planar import PlanarController, compile_kernels, seeded_weights
from flight.conventions import PERIOD_S
from flight.log.journal import BYTES_PER_SECOND
from flight.tasks.built_in import longest_flight_s, planned_reach_m
from flight.vehicles.bebop.drone import Bebop
from flight.vehicles.bebop.link_limits import MAX_CLIMB_M_S, MAX_TURN_DEG_S
from flight.vehicles.vehicle import Pose
from pipeline.flying.certificate.gate import NotCertified, clear
from pipeline.options import FlyOptions
from pipeline.stages.certificate import NOTABLE_HEADING_DEG

LINK_TIMEOUT_S, MOCAP_TIMEOUT_S, WATCH_S = 30.0, 3.0, 0.6
BATTERY_RESERVE_PERCENT = 10
MIN_FRAME_RATE_HZ, MIN_TRACKED_SHARE = 45, 0.9
MAX_GROUND_TILT_DEG, MAX_WOBBLE_M, MAX_WOBBLE_DEG = 10.0, 0.02, 5.0
SPARE_DISK_BYTES = 50_000_000
# What the vehicle may use of the room by the task's plan; the rest is for errors and for stopping.
PLANNED_ROOM_SHARE = 0.6


class Check(NamedTuple):
    """One line of the checklist."""

    name: str
    passed: bool
    detail: str

    def __str__(self) -> str:
        return f"{'ok  ' if self.passed else 'FAIL'}  {self.name:11}  {self.detail}"


@dataclass
class Checklist:
    """The checks, and what the log should record of the certificate."""

    checks: list[Check]
    certificate: dict[str, object] = field(default_factory=dict)

    @property
    def failure(self) -> str | None:
        """One line that names the checks that failed."""
        names = [check.name for check in self.checks if not check.passed]
        return f"Not cleared to fly; failed checks: {', '.join(names)}." if names else None


def _wait_for_link(bebop: Bebop) -> None:
    deadline_s = time.monotonic() + LINK_TIMEOUT_S
    while not bebop.status and not bebop.link.channel.closed and time.monotonic() < deadline_s:
        time.sleep(PERIOD_S)
        bebop.poll()


def _link(bebop: Bebop, options: FlyOptions) -> Check:
    bebop.catch_up()
    status, address = bebop.status, f"{options.drone_address}:{options.drone_port}"
    wanted = {
        "max_tilt_deg": options.max_tilt_deg,
        "max_climb_m_s": MAX_CLIMB_M_S,
        "max_turn_deg_s": MAX_TURN_DEG_S,
    }
    if not status or bebop.link.channel.closed:
        problem = (
            f"Olympe did not start ({bebop.link.last_words()}); reinstall with `make "
            "install-bebop`."
        )
    elif not status["connected"]:
        problem = (
            f"No drone answers at {address}; join its Wi-Fi, close the FreeFlight app, and let "
            "the firewall pass UDP from it."
        )
    elif status["state"] != "landed":
        problem = f"The drone is in the state {status['state']}; land it, or switch it off and on."
    elif wrong := [
        key for key, value in wanted.items() if not abs((status[key] or 0) - value) < 0.05
    ]:
        problem = (
            f"The drone has {wrong[0]} = {status[wrong[0]]}, and not the {wanted[wrong[0]]:g} "
            "that it was sent; choose a value that it accepts."
        )
    else:
        return Check(
            "link",
            True,
            f"{status['product']} at {address}, maximum tilt {status['max_tilt_deg']:g}°",
        )
    return Check("link", False, problem)


def _battery(bebop: Bebop, options: FlyOptions) -> Check:
    percent = bebop.status.get("battery_percent")
    needed = options.min_battery_percent + BATTERY_RESERVE_PERCENT
    if percent is None:
        return Check(
            "battery", False, "The drone has not reported its charge; mend the link first."
        )
    if percent < needed:
        return Check("battery", False, f"{percent} % is under the {needed:g} % needed; charge it.")
    return Check("battery", True, f"{percent} %")


def _watch(bebop: Bebop, options: FlyOptions) -> tuple[list[Pose | None], float]:
    """Return the drone's poses over a moment, and the frame rate."""
    mocap, deadline_s = bebop.mocap, time.monotonic() + MOCAP_TIMEOUT_S
    while not mocap.frames and not mocap.helper.channel.closed and time.monotonic() < deadline_s:
        time.sleep(PERIOD_S)
        bebop.poll()
    poses, frames, started_s = [], mocap.frames, time.monotonic()
    while time.monotonic() - started_s < WATCH_S:
        time.sleep(PERIOD_S)
        bebop.poll()
        poses.append(mocap.body(options.drone_body, time.monotonic())[0])
    return poses, (mocap.frames - frames) / (time.monotonic() - started_s)


def _tracking(bebop: Bebop, options: FlyOptions, poses: list[Pose | None], rate_hz: float) -> Check:
    mocap, seen = bebop.mocap, [pose for pose in poses if pose]
    bodies = [options.drone_body]
    if options.has_pendulum:
        bodies.append(options.pendulum_body)
    if not rate_hz:
        cause = f" ({mocap.helper.last_words()})" if mocap.helper.channel.closed else ""
        problem = (
            f"No frames come from {options.mocap} at {options.mocap_host}{cause}; start its "
            "streaming, and check --mocap-host and the firewall."
        )
    elif missing := [name for name in bodies if name not in mocap.names]:
        problem = (
            f"The body {missing[0]!r} is not tracked (tracked: "
            f"{', '.join(mocap.names) or 'none'}); bring it into view, or set --drone-body and "
            "--pendulum-body."
        )
    elif rate_hz < MIN_FRAME_RATE_HZ:
        problem = f"Frames come at {rate_hz:.0f} Hz; stream at 100 Hz or more."
    elif len(seen) < MIN_TRACKED_SHARE * len(poses):
        problem = "The drone's pose is often missing, zero or frozen; uncover its markers."
    elif any(
        abs(pose.position_m - seen[0].position_m) > MAX_WOBBLE_M
        or abs(math.remainder(pose.yaw_rad - seen[0].yaw_rad, math.tau))
        > math.radians(MAX_WOBBLE_DEG)
        for pose in seen
    ):
        problem = (
            "The drone's pose moves or flips; let it stand still, and place its markers "
            "asymmetrically."
        )
    elif (
        tilt_deg := math.degrees(math.hypot(seen[-1].roll_rad, seen[-1].pitch_rad))
    ) > MAX_GROUND_TILT_DEG:
        problem = (
            f"The drone seems tilted by {tilt_deg:.0f}°; define its body again while it stands "
            "level."
        )
    else:
        return Check(
            "tracking", True, f"{rate_hz:.0f} Hz, heading {math.degrees(seen[-1].yaw_rad):.0f}°"
        )
    return Check("tracking", False, problem)


def _fence(options: FlyOptions, pose: Pose | None) -> Check:
    if pose is None:
        return Check("fence", False, "The position is not known; mend the tracking first.")
    # Waypoints are places in the room, and do not move with the start.
    reach_m = 0.0 if options.waypoints else planned_reach_m(options)
    offset_m = abs(pose.position_m - options.room_centre_m)
    allowed_m = PLANNED_ROOM_SHARE * options.room_radius_m - reach_m
    where = f"{offset_m:.2f} m from the centre, at a height of {pose.height_m:.2f} m"
    if not -0.2 < pose.height_m < 0.5:
        return Check(
            "fence",
            False,
            f"The drone is {where}; stand it on the floor, which must be at height 0, and check "
            "--mocap-up.",
        )
    if offset_m > allowed_m:
        return Check(
            "fence",
            False,
            f"The drone is {where}, and this task allows {allowed_m:.2f} m; move it, or set "
            "--room-centre and --room-radius-m.",
        )
    return Check("fence", True, where)


def _disk(options: FlyOptions, folder: Path) -> Check:
    # The journal and the log exist side by side for a moment.
    needed = SPARE_DISK_BYTES + 2 * BYTES_PER_SECOND * longest_flight_s(options)
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    detail = f"{free / 1e6:.0f} MB free in {folder}"
    if free < needed:
        return Check(
            "disk",
            False,
            f"{detail}, and {needed / 1e6:.0f} MB are needed; free some, or change --out.",
        )
    return Check("disk", True, detail)


def _kernel(options: FlyOptions) -> Check:
    compile_kernels(options)
    controller, times_s = PlanarController(options, seeded_weights(options)), []
    for measured, command in 0.1 * np.random.default_rng(0).standard_normal((50, 2)) * (1 + 1j):
        started_s = time.perf_counter()
        controller.learn(complex(command) + controller.adjust(complex(measured), complex(command)))
        times_s.append(time.perf_counter() - started_s)
    step_s = float(np.median(times_s))
    detail = f"compiled, {1e3 * step_s:.2f} ms a step"
    if step_s > PERIOD_S / 4:
        return Check("kernel", False, f"{detail}, and 5 ms are the most; lower --width or --depth.")
    return Check("kernel", True, detail)


def _certificate(bebop: Bebop, options: FlyOptions) -> tuple[Check, dict[str, object]]:
    if options.adapt == "none":
        return Check("certificate", True, "not needed without adaptation"), {
            "certificate": "not needed"
        }
    try:
        clearance = clear(options, bebop.origin)
    except NotCertified as reason:
        detail = "NONE, overridden by --uncertified" if options.uncertified else str(reason)
        return Check("certificate", options.uncertified, detail), {"certificate": "overridden"}
    detail = f"L·γ = {options.lipschitz:g} × {clearance.gamma_upper:.3f} < 1"
    headings_deg = [one.evidence.heading_error_deg or 0.0 for one in clearance.certificates]
    if abs(heading_deg := max(headings_deg, key=abs, default=0.0)) >= NOTABLE_HEADING_DEG:
        detail += f", but its flight showed a heading error of {heading_deg:.0f}°"
    return Check("certificate", True, detail), {
        "certificate": "certified",
        "gamma_upper": clearance.gamma_upper,
    }


def check_vehicle(bebop: Bebop, options: FlyOptions) -> list[Check]:
    """Run the checks whose results can change from one moment to the next."""
    _wait_for_link(bebop)
    return _vehicle_checks(bebop, options)


def _vehicle_checks(bebop: Bebop, options: FlyOptions) -> list[Check]:
    link = _link(bebop, options)
    poses, rate_hz = _watch(bebop, options)
    last = next(filter(None, reversed(poses)), None)
    return [
        link,
        _battery(bebop, options),
        _tracking(bebop, options, poses, rate_hz),
        _fence(options, last),
    ]


def run_checks(bebop: Bebop, options: FlyOptions, folder: Path) -> Checklist:
    """Run every check. The drone is sent its settings, and nothing that moves it."""
    local = [_disk(options, folder), _kernel(options)]
    # Only the link tells a real drone from the emulator. The certificate can take seconds, so it
    # comes before the checks that go stale.
    _wait_for_link(bebop)
    check, certificate = _certificate(bebop, options)
    vehicle = _vehicle_checks(bebop, options)
    return Checklist([*vehicle, *local, check], certificate)
