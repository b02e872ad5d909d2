"""The checks before a Bebop takes off. Each failure says how to mend it."""

import shutil
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from flight.control.planar import PlanarController, compile_kernels, seeded_weights
from flight.conventions import PERIOD_S
from flight.log.journal import BYTES_PER_SECOND
from flight.tasks.built_in import longest_flight_s, planned_reach_m
from flight.vehicles.bebop.drone import Bebop
from flight.vehicles.vehicle import Pose
from pipeline.flying.certificate.gate import NotCertified, clear
from pipeline.flying.check import Check
from pipeline.flying.drone_checks import check_battery, check_drone, check_link, wait_for_link
from pipeline.flying.tracking_checks import check_tracking, watch
from pipeline.options import FlyOptions
from pipeline.stages.certificate import NOTABLE_HEADING_DEG, Drone

SPARE_DISK_BYTES = 50_000_000
# What the vehicle may use of the room by the task's plan; the rest is for errors and for stopping.
PLANNED_ROOM_SHARE = 0.6


@dataclass
class Checklist:
    """The checks, and what the log should record of the certificate and of the drone."""

    checks: list[Check]
    certificate: dict[str, object] = field(default_factory=dict)
    drone: Drone = field(default_factory=Drone)

    @property
    def failure(self) -> str | None:
        """One line that names the checks that failed."""
        names = [check.name for check in self.checks if not check.passed]
        return f"Not cleared to fly; failed checks: {', '.join(names)}." if names else None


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
        clearance = clear(options, bebop.origin, Drone.reported_in(bebop.status))
    except NotCertified as reason:
        detail = "NONE, overridden by --uncertified" if options.uncertified else str(reason)
        return Check("certificate", options.uncertified, detail), {"certificate": "overridden"}
    detail = f"L·γ = {options.lipschitz:g} × {clearance.gamma_upper:.3f} < 1"
    headings_deg = [one.evidence.heading_error_deg or 0.0 for one in clearance.certificates]
    if abs(heading_deg := max(headings_deg, key=abs, default=0.0)) >= NOTABLE_HEADING_DEG:
        detail += f", but its flight showed a heading error of {heading_deg:.0f}°"
    return Check("certificate", True, detail, clearance.warnings), {
        "certificate": "certified",
        "gamma_upper": clearance.gamma_upper,
    }


def check_vehicle(bebop: Bebop, options: FlyOptions) -> list[Check]:
    """Run the checks whose results can change from one moment to the next."""
    wait_for_link(bebop, options)
    return _vehicle_checks(bebop, options)


def _vehicle_checks(bebop: Bebop, options: FlyOptions) -> list[Check]:
    link, watched = check_link(bebop, options), watch(bebop, options)
    tracking, last = check_tracking(bebop, options, watched), next(reversed(watched.seen), None)
    drone = check_drone(bebop, options, still=last if tracking.passed else None)
    return [link, drone, check_battery(bebop, options), tracking, _fence(options, last)]


def run_checks(bebop: Bebop, options: FlyOptions, folder: Path) -> Checklist:
    """Run every check. The drone is set up and trimmed, and is sent nothing that moves it."""
    local = [_disk(options, folder), _kernel(options)]
    # Only the link tells a real drone from the emulator. The certificate can take seconds, so it
    # comes before the checks that go stale.
    wait_for_link(bebop, options)
    drone = Drone.reported_in(bebop.status)
    check, certificate = _certificate(bebop, options)
    vehicle = _vehicle_checks(bebop, options)
    return Checklist([*vehicle, *local, check], certificate, drone)
