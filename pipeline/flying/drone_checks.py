"""Waits for the link, and checks what the drone says of itself."""

import math
import sys
import time

from flight.conventions import PERIOD_S
from flight.settings import FlightSettings
from flight.vehicles.parrot.agreement import own_tilt_rad, tilt_rad
from flight.vehicles.parrot.channel import Message
from flight.vehicles.parrot.drone import ParrotDrone
from flight.vehicles.parrot.link_limits import RETURN_HOME_DELAYS_S, is_set, wanted_settings
from flight.vehicles.vehicle import Pose
from pipeline.flying.check import Check, check_charge

OLYMPE_START_S = 30.0
# A drone that is still telling its states gets this much longer.
SLOW_LINK_S = 60.0
COUNTDOWN_AFTER_S, COUNTDOWN_STEP_S = 2.0, 5
HEIGHT_RESERVE_M = 0.3
MAX_TRIM_TILT_DEG, TRIM_TIMEOUT_S = 4.0, 3.0
# Older firmware lacks these, and a flight is then as safe, only less surely the same as the last.
OPTIONAL_SETTINGS = ("max_tilt_rate_deg_s", "banked_turn")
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
        if left_s < (-SLOW_LINK_S if status["connected"] else 0):
            return
        is_due = waited_s > COUNTDOWN_AFTER_S and left_s <= shown_s - COUNTDOWN_STEP_S
        if is_due and not status["connected"]:
            shown_s, is_held = left_s, status["hindrance"] == "refused"
            why = "is held by a controller, maybe the last one" if is_held else "does not answer"
            print(f"The drone {why}; trying for {left_s:.0f} s more ...", file=sys.stderr)
        time.sleep(PERIOD_S)
        parrot.poll()


def check_link(parrot: ParrotDrone, options: FlightSettings) -> Check:
    """Check that the drone is connected, on the ground, and has taken its settings."""
    parrot.catch_up()
    status, address = parrot.status, f"{options.drone_address}:{options.drone_port}"
    if not status or parrot.link.channel.closed:
        cause = parrot.link.helper.cause_of_death()
        problem = f"Olympe does not run ({cause}); reinstall with `make install-bebop`."
        return Check("link", False, problem)
    if not status["connected"]:
        return Check("link", False, HINDRANCES[status["hindrance"]].format(address))
    if not status["ready"]:
        problem = "The drone has not told all its states; move nearer, or change its Wi-Fi channel."
        return Check("link", False, problem)
    if status["state"] != "landed":
        problem = f"The drone is in the state {status['state']}; land it, or switch it off and on."
        return Check("link", False, problem)
    warnings = []
    for name, value in wanted_settings(options.max_tilt_deg, options.max_tilt_rate_deg_s).items():
        if status[name] is None and name in OPTIONAL_SETTINGS:
            warnings.append(f"The drone does not report {name}; update its firmware.")
        elif not is_set(status[name], value):
            problem = (
                f"The drone has {name} = {status[name]}, and not the {value:g} that it was sent; "
                "choose a value that it accepts."
            )
            return Check("link", False, problem)
    detail = f"{status['product']} at {address}, maximum tilt {status['max_tilt_deg']:g}°"
    if status["max_tilt_rate_deg_s"]:
        detail += f" at {status['max_tilt_rate_deg_s']:g}°/s"
    return Check("link", True, detail, tuple(warnings))


def check_battery(parrot: ParrotDrone, options: FlightSettings) -> Check:
    """Check that there is charge to spare."""
    return check_charge(parrot.status.get("battery_percent"), options)


def _problem_of(status: Message, options: FlightSettings) -> str | None:
    if status["needs_calibration"]:
        return "The drone asks for a calibration; do that in the FreeFlight app, then close it."
    if (alert := status["alert"]) not in (None, "none", *COMPASS_ALERTS):
        return (
            f"The drone has the alert {alert}; {ALERT_REMEDIES.get(alert, 'switch it off and on')}."
        )
    needed_m = options.height_m + HEIGHT_RESERVE_M
    if (status["max_altitude_m"] or math.inf) < needed_m:
        return (
            f"The drone's MaxAltitude is {status['max_altitude_m']:g} m, and the flight needs "
            f"{needed_m:g} m; raise it in the FreeFlight app, or lower --height-m."
        )
    if status["geofence"] and (status["max_distance_m"] or 0) < 2 * options.room_radius_m:
        return (
            "The drone's own geofence is narrower than the room, and would overrule the commands; "
            "switch it off in the FreeFlight app."
        )
    return None


def _warnings_of(status: Message) -> list[str]:
    warnings, delay_s = [], status["return_home_delay_s"]
    after = "after a delay that it does not report" if delay_s is None else f"after {delay_s} s"
    if status["gps_fix"]:
        warnings.append(
            f"The drone has a GPS fix. If it loses its link, it will climb to about 20 m {after}, "
            "and fly home; fly under a net, or shield its GPS."
        )
    elif delay_s is None or delay_s < RETURN_HOME_DELAYS_S[0]:
        warnings.append(f"If the drone gets a GPS fix and loses its link, it flies home {after}.")
    if status["geofence"]:
        warnings.append(
            "The drone's own geofence is on, and a poor GPS fix can set it off indoors; switch it "
            "off in the FreeFlight app."
        )
    if status["alert"] in COMPASS_ALERTS:
        warnings.append("The drone's compass is disturbed; keep it away from steel and magnets.")
    return warnings


def _flat_trim(parrot: ParrotDrone) -> bool:
    """Have the drone take its attitude for level. Return whether it has confirmed that."""
    asked_s = time.monotonic()
    parrot.link.channel.send(do="flat_trim")
    return parrot.wait_until(lambda: parrot.status["trimmed_s"] >= asked_s, TRIM_TIMEOUT_S)


def check_drone(parrot: ParrotDrone, options: FlightSettings, still: Pose | None) -> Check:
    """Check the drone's own limits and alerts. Given a pose that stands `still`, trim it."""
    status = parrot.status
    if not (status.get("connected") and status["ready"]):
        return Check("drone", False, "The drone has not told its state; mend the link first.")
    warnings = _warnings_of(status)
    if problem := _problem_of(status, options):
        return Check("drone", False, problem, tuple(warnings))
    detail = f"firmware {status['firmware'] or 'unknown'}, no alert"
    if still and status["state"] == "landed":
        # Either may be wrong by itself: the drone for want of a trim, the body by its definition.
        tilts_rad = [tilt for tilt in (own_tilt_rad(status), tilt_rad(still)) if tilt is not None]
        if (tilt_deg := math.degrees(min(map(abs, tilts_rad)))) > MAX_TRIM_TILT_DEG:
            problem = f"The drone leans by {tilt_deg:.0f}°; stand it level for its flat trim."
            return Check("drone", False, problem, tuple(warnings))
        if _flat_trim(parrot):
            detail += ", trimmed"
        else:
            warnings.append("The drone did not confirm its flat trim; it may drift in a hover.")
    return Check("drone", True, detail, tuple(warnings))
