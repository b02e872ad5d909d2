"""Preflight checks of a Parrot drone and its motion capture.

The timeouts and thresholds were chosen by judgement, and tried on our emulator, not on a drone.
"""

import math
import sys
import time
from typing import NamedTuple

from flight.conventions import PERIOD_S
from flight.settings import FlightSettings
from flight.vehicles.parrot.channel import Message
from flight.vehicles.parrot.drone import ParrotDrone
from flight.vehicles.parrot.frame_checks import onboard_tilt_rad, stale_telemetry, tracked_tilt_rad
from flight.vehicles.parrot.protocol import (
    RETURN_HOME_DELAYS_S,
    UNANNOUNCED_ANAFI,
    discovery_port,
    is_set,
    wanted_settings,
)
from flight.vehicles.vehicle import Pose
from pipeline.flying.check import Check, check_charge

# --------------------------------------------------------------------------------------------------
# The link and the drone
# --------------------------------------------------------------------------------------------------

OLYMPE_START_S = 30.0
# A connected drone that is still sending its states gets this much extra time.
SLOW_LINK_S = 60.0
COUNTDOWN_AFTER_S, COUNTDOWN_STEP_S = 2.0, 5
HEIGHT_RESERVE_M = 0.3
MAX_TRIM_TILT_DEG, TRIM_TIMEOUT_S = 4.0, 3.0
REPORTS_TIMEOUT_S = 1.0
# The reports that the checks need, besides the settings, the altitude and the attitude.
NEEDED_REPORTS = {
    "alerts": "alerts",
    "needs_calibration": "calibration",
    "gps_fix": "GPS fix",
    "max_altitude_m": "MaxAltitude",
    "max_distance_m": "MaxDistance",
    "geofence": "geofence",
    "firmware": "firmware",
    "serial_sha256": "serial number",
}
RESTART_REMEDY = "switch it off and on, and if that does not help, update its firmware"
CALIBRATION_REQUIRED, CALIBRATION_ADVISED = 1, 2
# By the "hindrance" in the link's status.
CONNECTION_FAILURES = {
    None: "No drone answers at {}; join its Wi-Fi, close the FreeFlight app, and let the firewall "
    "pass UDP from it.",
    "refused": "The drone at {} refuses us, as it has another controller; close the FreeFlight app "
    "and any other lipflight, or switch the drone off and on.",
    "silent": "The drone at {} accepts us, and then nothing comes from it; let the firewall pass "
    "UDP from it.",
}
ALERT_REMEDIES = {
    "low_battery": "charge it",
    "critical_battery": "charge it",
    "almost_empty_battery": "charge it",
    "too_much_angle": "stand it level",
}
COMPASS_ALERTS = ("magneto_pertubation", "magneto_low_earth_field")


def wait_for_link(parrot: ParrotDrone, options: FlightSettings) -> None:
    """Wait until the drone is set up or the time is over, with a countdown if that takes long."""
    parrot.catch_up()
    channel = parrot.link.channel
    parrot.wait_until(lambda: bool(parrot.status) or channel.closed, OLYMPE_START_S)
    started_s, shown_s = time.monotonic(), math.inf
    while parrot.status and not parrot.status["ready"] and not channel.closed:
        status, waited_s = parrot.status, time.monotonic() - started_s
        left_s = options.connect_timeout_s - waited_s
        if _is_other_model(status, options) or left_s < (
            -SLOW_LINK_S if status["connected"] else 0
        ):
            return
        is_due = waited_s > COUNTDOWN_AFTER_S and left_s <= shown_s - COUNTDOWN_STEP_S
        if is_due and not status["connected"]:
            shown_s, is_held = left_s, status["hindrance"] == "refused"
            why = "is held by a controller, maybe the last one" if is_held else "does not answer"
            print(f"The drone {why}; trying for {left_s:.0f} s more ...", file=sys.stderr)
        time.sleep(PERIOD_S)
        parrot.poll()


def _is_other_model(status: Message, options: FlightSettings) -> bool:
    return status["model"] is not None and status["vehicle"] != options.vehicle


def _model_problem(status: Message, options: FlightSettings) -> str:
    if status["vehicle"]:
        return (
            f"This is Parrot's {status['model']}, and --vehicle is {options.vehicle}; give "
            f"--vehicle {status['vehicle']}, or join the other drone's Wi-Fi."
        )
    if status["model"] == UNANNOUNCED_ANAFI.name:
        return (
            "This is an ANAFI that does not say which; let the firewall pass TCP to its port "
            f"{discovery_port(options.drone_port)}."
        )
    return (
        f"This is Parrot's {status['model']}, which lipflight does not fly; use a Bebop, an ANAFI "
        "4K or an ANAFI Thermal, or `lipflight.Controller` in your own loop."
    )


def _link_problem(status: Message, options: FlightSettings, address: str) -> str | None:
    if not status["connected"]:
        return CONNECTION_FAILURES[status["hindrance"]].format(address)
    if _is_other_model(status, options):
        return _model_problem(status, options)
    if not status["ready"]:
        return "The drone has not told all its states; move nearer, or change its Wi-Fi channel."
    wanted = wanted_settings(options)
    if unreported := [name for name in ("state", *wanted) if status[name] is None]:
        return f"The drone has not told its {', '.join(unreported)}; {RESTART_REMEDY}."
    if status["state"] != "landed":
        return f"The drone is in the state {status['state']}; land it, or switch it off and on."
    for name, value in wanted.items():
        if not is_set(status[name], value):
            is_option = name in type(options).model_fields
            remedy = "choose a value that it accepts" if is_option else RESTART_REMEDY
            return (
                f"The drone has {name} = {status[name]}, and not the {value:g} that it was sent; "
                f"{remedy}."
            )
    return None


def check_link(parrot: ParrotDrone, options: FlightSettings) -> Check:
    """Check that the drone is the right model, is on the ground, and has taken its settings."""
    parrot.catch_up()
    status, address = parrot.status, f"{options.drone_address}:{options.drone_port}"
    if not status or parrot.link.channel.closed:
        cause = parrot.link.helper.exit_reason()
        problem = f"Olympe does not run ({cause}); reinstall with `make install-bebop`."
        return Check("link", False, problem)
    if reason := _link_problem(status, options, address):
        return Check("link", False, reason)
    detail = (
        f"{status['model']} ({status['product']}) at {address}, maximum tilt "
        f"{status['max_tilt_deg']:g}° at {status['max_tilt_rate_deg_s']:g}°/s"
    )
    if options.vehicle == "anafi":
        detail += "; its automatic return home is now off, and stays off"
    return Check("link", True, detail)


def check_battery(parrot: ParrotDrone, options: FlightSettings) -> Check:
    """Check that there is charge to spare."""
    return check_charge(parrot.status.get("battery_percent"), options)


def _missing_reports(status: Message, options: FlightSettings) -> list[str]:
    """Return the reports that the checks need, and that the drone has not sent."""
    needed = dict(NEEDED_REPORTS)
    if options.vehicle == "bebop":
        needed["return_home_delay_s"] = "ReturnHomeDelay"
    names = [name for key, name in needed.items() if status[key] is None]
    return stale_telemetry(status, time.monotonic()) + names


def _drone_problem(status: Message, options: FlightSettings) -> str | None:
    if status["needs_calibration"] == CALIBRATION_REQUIRED:
        return "The drone asks for a calibration; do that in the FreeFlight app, then close it."
    for alert in status["alerts"]:
        if alert not in COMPASS_ALERTS:
            remedy = ALERT_REMEDIES.get(alert, "switch it off and on")
            return f"The drone has the alert {alert}; {remedy}."
    if failed := status["failed_take_off_checks"]:
        return (
            f"The drone's own checks forbid a take-off ({', '.join(failed)}); mend that in the "
            "FreeFlight app, then close it."
        )
    needed_m = options.height_m + HEIGHT_RESERVE_M
    if status["max_altitude_m"] < needed_m:
        return (
            f"The drone's MaxAltitude is {status['max_altitude_m']:g} m, and the flight needs "
            f"{needed_m:g} m; raise it in the FreeFlight app, or lower --height-m."
        )
    if status["geofence"] and status["max_distance_m"] < 2 * options.room_radius_m:
        return (
            "The drone's own geofence is narrower than the room, and would overrule the commands; "
            "switch it off in the FreeFlight app."
        )
    return None


def _drone_warnings(status: Message, options: FlightSettings) -> tuple[str, ...]:
    warnings, delay_s = [], status["return_home_delay_s"]
    # An ANAFI's return home is off, or `check_link` has failed.
    if options.vehicle == "bebop" and status["gps_fix"]:
        warnings.append(
            "The drone has a GPS fix. If it loses its link, it will climb to about 20 m after "
            f"{delay_s} s, and fly home; fly under a net, or shield its GPS."
        )
    elif options.vehicle == "bebop" and delay_s < RETURN_HOME_DELAYS_S[0]:
        warnings.append(
            f"If the drone gets a GPS fix and loses its link, it flies home after {delay_s} s."
        )
    if status["geofence"]:
        warnings.append(
            "The drone's own geofence is on, and a poor GPS fix can set it off indoors; switch it "
            "off in the FreeFlight app."
        )
    if status["needs_calibration"] == CALIBRATION_ADVISED:
        warnings.append("The drone advises a calibration; do that in the FreeFlight app.")
    if any(alert in COMPASS_ALERTS for alert in status["alerts"]):
        warnings.append("The drone's compass is disturbed; keep it away from steel and magnets.")
    return tuple(warnings)


def _flat_trim(parrot: ParrotDrone, still: Pose) -> str | None:
    """Tell a Bebop that it stands level (a flat trim). Return what went wrong, if anything."""
    # The smaller tilt counts: the drone may need the trim, or the body may be defined askew.
    tilts_rad = [onboard_tilt_rad(parrot.status) or 0j, tracked_tilt_rad(still)]
    if (tilt_deg := math.degrees(min(map(abs, tilts_rad)))) > MAX_TRIM_TILT_DEG:
        return f"The drone leans by {tilt_deg:.0f}°; stand it level for its flat trim."
    asked_s = time.monotonic()
    parrot.link.channel.send(do="flat_trim")
    if not parrot.wait_until(lambda: parrot.status["trimmed_s"] >= asked_s, TRIM_TIMEOUT_S):
        return f"The drone has not confirmed its flat trim; {RESTART_REMEDY}."
    return None


def check_drone(parrot: ParrotDrone, options: FlightSettings, still: Pose | None) -> Check:
    """Check the drone's own limits and alerts. Given its `still` pose, also flat-trim a Bebop."""
    if not (parrot.status.get("connected") and parrot.status["ready"]):
        return Check("drone", False, "The drone has not told its state; mend the link first.")
    parrot.wait_until(lambda: not _missing_reports(parrot.status, options), REPORTS_TIMEOUT_S)
    status = parrot.status
    if unreported := _missing_reports(status, options):
        problem = f"The drone has not told its {', '.join(unreported)}; {RESTART_REMEDY}."
        return Check("drone", False, problem)
    reason, detail = _drone_problem(status, options), f"firmware {status['firmware']}"
    if not status["alerts"]:
        detail += ", no alert"
    if not reason and still and status["state"] == "landed" and options.vehicle == "bebop":
        reason, detail = _flat_trim(parrot, still), f"{detail}, trimmed"
    return Check("drone", reason is None, reason or detail, _drone_warnings(status, options))


# --------------------------------------------------------------------------------------------------
# Motion capture
# --------------------------------------------------------------------------------------------------

MOCAP_TIMEOUT_S, SAMPLE_S = 5.0, 0.6
MIN_RATE_HZ, MIN_TRACKED_SHARE = 45, 0.9
MAX_LATENCY_MS, WARN_EXTRA_LATENCY_MS = 50.0, 10.0
MAX_GROUND_TILT_DEG, MAX_WOBBLE_M, MAX_WOBBLE_DEG = 10.0, 0.02, 5.0


class TrackingSample(NamedTuple):
    """The drone's pose at each tick of a short period, and the stream's rate and latency."""

    poses: list[Pose | None]
    timing: dict[str, float]

    @property
    def seen(self) -> list[Pose]:
        """The poses of the ticks at which the drone was tracked."""
        return [pose for pose in self.poses if pose]


def sample_tracking(parrot: ParrotDrone, options: FlightSettings) -> TrackingSample:
    """Wait for the drone's first pose, and then record its poses for `SAMPLE_S`."""
    mocap = parrot.mocap
    parrot.wait_until(lambda: bool(mocap.recent_poses or mocap.failure), MOCAP_TIMEOUT_S)
    parrot.catch_up()
    mocap.restart_timing()
    poses, started_s = [], time.monotonic()
    while time.monotonic() - started_s < SAMPLE_S:
        time.sleep(PERIOD_S)
        parrot.poll()
        poses.append(mocap.body(options.drone_body, time.monotonic())[0])
    return TrackingSample(poses, mocap.timing())


def stream_problem(
    parrot: ParrotDrone, options: FlightSettings, sample: TrackingSample
) -> str | None:
    """Return what is wrong with the stream, or None. This does not depend on its axes."""
    mocap, rate_hz = parrot.mocap, sample.timing["mocap_rate_hz"]
    bodies = [options.drone_body, *([options.pendulum_body] if options.has_pendulum else [])]
    if failure := mocap.failure:
        return f"No frames come, as {failure}; check --mocap and --mocap-host."
    if not mocap.frames:
        return (
            f"No frames come from {options.mocap} at {options.mocap_host}; start its streaming, "
            "and check --mocap-host and the firewall."
        )
    if missing := [name for name in bodies if name not in mocap.names]:
        return (
            f"The body {missing[0]!r} is not tracked (tracked: "
            f"{', '.join(mocap.names) or 'none'}); bring it into view, or set --drone-body and "
            "--pendulum-body."
        )
    if sample.seen and rate_hz < MIN_RATE_HZ:
        return f"Fresh poses come at {rate_hz:.0f} Hz; stream at 100 Hz or more."
    if len(sample.seen) < MIN_TRACKED_SHARE * len(sample.poses):
        return "The drone's pose is often missing, zero or frozen; uncover its markers."
    if (latency_ms := sample.timing.get("mocap_latency_ms", 0.0)) > MAX_LATENCY_MS:
        return (
            f"Poses are {latency_ms:.0f} ms old when they are sent, and {MAX_LATENCY_MS:g} ms are "
            "the most; track fewer bodies, or lighten that computer's load."
        )
    return None


def describe_stream(timing: dict[str, float]) -> str:
    """Return the rate and the latency in words."""
    latency_ms = timing.get("mocap_latency_ms")
    latency = "not told" if latency_ms is None else f"{latency_ms:.1f} ms"
    return f"{timing['mocap_rate_hz']:.0f} Hz, latency {latency}"


def latency_warnings(timing: dict[str, float], options: FlightSettings) -> tuple[str, ...]:
    """Warn of a latency that is not known, or that the estimator does not allow for."""
    if (latency_ms := timing.get("mocap_latency_ms")) is None:
        return (
            "The stream does not tell its latency, so that is not checked; see in your "
            f"motion-capture software that it is under {MAX_LATENCY_MS:g} ms, and give it by "
            "--mocap-latency-s.",
        )
    if latency_ms > 1e3 * options.mocap_latency_s + WARN_EXTRA_LATENCY_MS:
        return (
            "The estimator does not allow for this latency; give --mocap-latency-s "
            f"{latency_ms / 1e3:.3f}.",
        )
    return ()


def lean_deg(pose: Pose) -> float:
    """Return the angle between a body's z and the vertical."""
    return math.degrees(math.acos(math.cos(pose.roll_rad) * math.cos(pose.pitch_rad)))


def _pose_problem(seen: list[Pose]) -> str | None:
    if any(
        abs(pose.position_m - seen[0].position_m) > MAX_WOBBLE_M
        or abs(math.remainder(pose.yaw_rad - seen[0].yaw_rad, math.tau))
        > math.radians(MAX_WOBBLE_DEG)
        for pose in seen
        # Near a right angle of pitch, the heading is only noise.
        if abs(pose.pitch_rad) < math.radians(MAX_GROUND_TILT_DEG)
    ):
        return (
            "The drone's pose moves or flips; let it stand still, and place its markers "
            "asymmetrically."
        )
    if (tilt_deg := lean_deg(seen[-1])) > MAX_GROUND_TILT_DEG:
        return (
            f"The drone seems tilted by {tilt_deg:.0f}°; check the up axis, --mocap-up, or define "
            "its body again while it stands level."
        )
    return None


def check_tracking(parrot: ParrotDrone, options: FlightSettings, sample: TrackingSample) -> Check:
    """Check the stream, and that the drone stands still and level in it."""
    if problem := stream_problem(parrot, options, sample) or _pose_problem(sample.seen):
        return Check("tracking", False, problem)
    heading_deg = round(math.degrees(sample.seen[-1].yaw_rad))
    detail = f"{describe_stream(sample.timing)}, heading {heading_deg}°"
    return Check("tracking", True, detail, latency_warnings(sample.timing, options))
