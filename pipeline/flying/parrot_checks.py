"""Checks a Parrot drone and its motion capture before a flight."""

import math
import sys
import time
from typing import NamedTuple

from flight.conventions import PERIOD_S
from flight.settings import FlightSettings
from flight.vehicles.parrot.channel import Message
from flight.vehicles.parrot.drone import ParrotDrone
from flight.vehicles.parrot.frame_checks import own_tilt_rad, silent_senses, tilt_rad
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
# Waits for the link, and checks what the drone says of itself.
# --------------------------------------------------------------------------------------------------

OLYMPE_START_S = 30.0
# A drone that is still telling its states gets this much longer.
SLOW_LINK_S = 60.0
COUNTDOWN_AFTER_S, COUNTDOWN_STEP_S = 2.0, 5
HEIGHT_RESERVE_M = 0.3
MAX_TRIM_TILT_DEG, TRIM_TIMEOUT_S = 4.0, 3.0
REPORTS_TIMEOUT_S = 1.0
# Beside its settings, its altitude and its attitude, the checks need all of these to have come.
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
UNTOLD_REMEDY = "switch it off and on, and if that does not help, update its firmware"
CALIBRATION_REQUIRED, CALIBRATION_ADVISED = 1, 2
HINDRANCES = {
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
        return HINDRANCES[status["hindrance"]].format(address)
    if _is_other_model(status, options):
        return _model_problem(status, options)
    if not status["ready"]:
        return "The drone has not told all its states; move nearer, or change its Wi-Fi channel."
    wanted = wanted_settings(options)
    if untold := [name for name in ("state", *wanted) if status[name] is None]:
        return f"The drone has not told its {', '.join(untold)}; {UNTOLD_REMEDY}."
    if status["state"] != "landed":
        return f"The drone is in the state {status['state']}; land it, or switch it off and on."
    for name, value in wanted.items():
        if not is_set(status[name], value):
            is_option = name in type(options).model_fields
            remedy = "choose a value that it accepts" if is_option else UNTOLD_REMEDY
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
        cause = parrot.link.helper.cause_of_death()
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


def _untold(status: Message, options: FlightSettings) -> list[str]:
    """Return what the checks need, and the drone has not said."""
    needed = dict(NEEDED_REPORTS)
    if options.vehicle == "bebop":
        needed["return_home_delay_s"] = "ReturnHomeDelay"
    names = [name for key, name in needed.items() if status[key] is None]
    return silent_senses(status, time.monotonic()) + names


def _problem_of(status: Message, options: FlightSettings) -> str | None:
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


def _warnings_of(status: Message, options: FlightSettings) -> tuple[str, ...]:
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
    """Have a Bebop take its attitude for level. Return what went wrong."""
    # Either may be wrong by itself: the drone for want of a trim, the body by its definition.
    tilts_rad = [own_tilt_rad(parrot.status) or 0j, tilt_rad(still)]
    if (tilt_deg := math.degrees(min(map(abs, tilts_rad)))) > MAX_TRIM_TILT_DEG:
        return f"The drone leans by {tilt_deg:.0f}°; stand it level for its flat trim."
    asked_s = time.monotonic()
    parrot.link.channel.send(do="flat_trim")
    if not parrot.wait_until(lambda: parrot.status["trimmed_s"] >= asked_s, TRIM_TIMEOUT_S):
        return f"The drone has not confirmed its flat trim; {UNTOLD_REMEDY}."
    return None


def check_drone(parrot: ParrotDrone, options: FlightSettings, still: Pose | None) -> Check:
    """Check the drone's own limits and alerts. Given a pose that stands `still`, trim a Bebop."""
    if not (parrot.status.get("connected") and parrot.status["ready"]):
        return Check("drone", False, "The drone has not told its state; mend the link first.")
    parrot.wait_until(lambda: not _untold(parrot.status, options), REPORTS_TIMEOUT_S)
    status = parrot.status
    if untold := _untold(status, options):
        problem = f"The drone has not told its {', '.join(untold)}; {UNTOLD_REMEDY}."
        return Check("drone", False, problem)
    reason, detail = _problem_of(status, options), f"firmware {status['firmware']}"
    if not status["alerts"]:
        detail += ", no alert"
    if not reason and still and status["state"] == "landed" and options.vehicle == "bebop":
        reason, detail = _flat_trim(parrot, still), f"{detail}, trimmed"
    return Check("drone", reason is None, reason or detail, _warnings_of(status, options))


# --------------------------------------------------------------------------------------------------
# Watches motion capture for a moment, and checks its stream and the drone's pose.
# --------------------------------------------------------------------------------------------------

MOCAP_TIMEOUT_S, WATCH_S = 5.0, 0.6
MIN_RATE_HZ, MIN_TRACKED_SHARE = 45, 0.9
MAX_LATENCY_MS, NOTABLE_LATENCY_MS = 50.0, 10.0
MAX_GROUND_TILT_DEG, MAX_WOBBLE_M, MAX_WOBBLE_DEG = 10.0, 0.02, 5.0


class Watched(NamedTuple):
    """The drone's pose at each tick, and the stream's timing meanwhile."""

    poses: list[Pose | None]
    timing: dict[str, float]

    @property
    def seen(self) -> list[Pose]:
        """The poses that were there."""
        return [pose for pose in self.poses if pose]


def watch(parrot: ParrotDrone, options: FlightSettings) -> Watched:
    """Wait for the drone's first pose, and then watch."""
    mocap = parrot.mocap
    parrot.wait_until(lambda: bool(mocap.trail or mocap.failure), MOCAP_TIMEOUT_S)
    parrot.catch_up()
    mocap.restart_timing()
    poses, started_s = [], time.monotonic()
    while time.monotonic() - started_s < WATCH_S:
        time.sleep(PERIOD_S)
        parrot.poll()
        poses.append(mocap.body(options.drone_body, time.monotonic())[0])
    return Watched(poses, mocap.timing())


def stream_problem(parrot: ParrotDrone, options: FlightSettings, watched: Watched) -> str | None:
    """Return what is wrong with the stream, whatever its axes mean."""
    mocap, rate_hz = parrot.mocap, watched.timing["mocap_rate_hz"]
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
    if watched.seen and rate_hz < MIN_RATE_HZ:
        return f"Fresh poses come at {rate_hz:.0f} Hz; stream at 100 Hz or more."
    if len(watched.seen) < MIN_TRACKED_SHARE * len(watched.poses):
        return "The drone's pose is often missing, zero or frozen; uncover its markers."
    if (latency_ms := watched.timing.get("mocap_latency_ms", 0.0)) > MAX_LATENCY_MS:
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
    if latency_ms > 1e3 * options.mocap_latency_s + NOTABLE_LATENCY_MS:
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


def check_tracking(parrot: ParrotDrone, options: FlightSettings, watched: Watched) -> Check:
    """Check the stream, and that the drone stands still and level in it."""
    if problem := stream_problem(parrot, options, watched) or _pose_problem(watched.seen):
        return Check("tracking", False, problem)
    heading_deg = round(math.degrees(watched.seen[-1].yaw_rad))
    detail = f"{describe_stream(watched.timing)}, heading {heading_deg}°"
    return Check("tracking", True, detail, latency_warnings(watched.timing, options))
