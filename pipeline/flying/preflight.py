"""The checklist before a real vehicle flies. Each failure names its remedy.

The checks of the vehicle itself are in `parrot_checks` and `autopilot_checks`.
"""

import shutil
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from flight.control.planar import PlanarController, compile_kernels, seeded_weights
from flight.conventions import PERIOD_S
from flight.log.journal import BYTES_PER_SECOND
from flight.tasks.built_in import longest_flight_s, planned_reach_m
from flight.vehicles.parrot.drone import ParrotDrone
from flight.vehicles.vehicle import Origin, Pose
from pipeline.flying.check import Check
from pipeline.flying.gate import NotCertified, require_certificate
from pipeline.flying.parrot_checks import (
    check_battery,
    check_drone,
    check_link,
    check_tracking,
    sample_tracking,
    wait_for_link,
)
from pipeline.options import FlyOptions
from pipeline.stages.certificate import NOTABLE_HEADING_DEG, Drone

if TYPE_CHECKING:
    from flight.vehicles.mavlink.vehicle import MavlinkVehicle

RealVehicle: TypeAlias = "ParrotDrone | MavlinkVehicle"

SPARE_DISK_BYTES = 50_000_000
# The share of the room's radius that a task's path may use. The rest is for tracking errors and for
# stopping. Chosen by judgement.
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


def _check_fence(options: FlyOptions, pose: Pose | None) -> Check:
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


def _check_disk(options: FlyOptions, folder: Path) -> Check:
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


def _check_kernel(options: FlyOptions) -> Check:
    """Compile the controller, and check that a step takes at most a quarter of the period."""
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


def _check_certificate(
    options: FlyOptions, origin: Origin, drone: Drone
) -> tuple[Check, dict[str, object]]:
    """Return the check, and what the log records of the certificate."""
    if options.adapt == "none":
        return Check("certificate", True, "not needed without adaptation"), {
            "certificate": "not needed"
        }
    try:
        clearance = require_certificate(options, origin, drone)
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


def open_vehicle(options: FlyOptions) -> RealVehicle:
    """Open the link to the options' vehicle. Use the result as a context manager."""
    if options.is_parrot:
        return ParrotDrone(options)
    # pymavlink takes half a second to load.
    from flight.vehicles.mavlink.vehicle import MavlinkVehicle

    return MavlinkVehicle(options)


def identify(vehicle: RealVehicle) -> Drone:
    """Return the vehicle's identity and settings, as it reports them."""
    if isinstance(vehicle, ParrotDrone):
        return Drone.reported_in(vehicle.status)
    return Drone.reported_in(vehicle.autopilot.identity() if vehicle.is_connected else {})


def check_vehicle(vehicle: RealVehicle, options: FlyOptions) -> list[Check]:
    """Repeat the checks of the vehicle, whose results can change from one moment to the next."""
    _connect(vehicle, options)
    return _vehicle_checks(vehicle, options)


def _connect(vehicle: RealVehicle, options: FlyOptions) -> None:
    if isinstance(vehicle, ParrotDrone):
        wait_for_link(vehicle, options)
    else:
        vehicle.connect()


def _vehicle_checks(vehicle: RealVehicle, options: FlyOptions) -> list[Check]:
    if not isinstance(vehicle, ParrotDrone):
        from pipeline.flying.autopilot_checks import check_autopilot_vehicle

        return check_autopilot_vehicle(vehicle, options)
    link, sample = check_link(vehicle, options), sample_tracking(vehicle, options)
    tracking, last = check_tracking(vehicle, options, sample), next(reversed(sample.seen), None)
    drone = check_drone(vehicle, options, still=last if tracking.passed else None)
    return [link, drone, check_battery(vehicle, options), tracking, _check_fence(options, last)]


def run_checks(vehicle: RealVehicle, options: FlyOptions, folder: Path) -> Checklist:
    """Run every check. This sets up a Parrot drone, but sends nothing that moves a vehicle."""
    local = [_check_disk(options, folder), _check_kernel(options)]
    # The certificate's check needs the link, to know which drone this is. It can take seconds, so
    # it runs before the vehicle's checks, whose results would go stale.
    _connect(vehicle, options)
    drone = identify(vehicle)
    check, certificate = _check_certificate(options, vehicle.origin, drone)
    return Checklist([*_vehicle_checks(vehicle, options), *local, check], certificate, drone)
