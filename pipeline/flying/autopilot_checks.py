"""Preflight checks of a vehicle with PX4 or ArduCopter. They never change a parameter."""

import math
import statistics
import time
from collections import Counter

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from flight.conventions import PERIOD_S, RATE_HZ, to_samples
from flight.settings import FlightSettings
from flight.supervisor import FLOOR_M
from flight.vehicles.mavlink.autopilots import Px4, in_failsafe, is_armed
from flight.vehicles.mavlink.link import POLL_S, Link
from flight.vehicles.mavlink.vehicle import ATTITUDE, MAX_STATUS_AGE_S, POSITION, MavlinkVehicle
from pipeline.flying.check import Check, check_charge

MULTIROTORS = (
    mavlink.MAV_TYPE_QUADROTOR,
    mavlink.MAV_TYPE_HEXAROTOR,
    mavlink.MAV_TYPE_OCTOROTOR,
    mavlink.MAV_TYPE_TRICOPTER,
    mavlink.MAV_TYPE_DECAROTOR,
    mavlink.MAV_TYPE_DODECAROTOR,
)
MEASURING_S = 2.0
# These pings take as many bytes as a flight sends, so a link that is too slow loses some.
PINGS_A_TICK = 3
# The limits were chosen by judgement. Real firmware of both kinds sends at 50 Hz on request.
MIN_RATE_HZ = 45
MAX_ROUND_TRIP_S, WARN_ROUND_TRIP_S = 0.1, 0.03
SLOW_LINK_REMEDY = (
    "use USB, Ethernet, Wi-Fi or a serial port at 460800 baud or more, and on PX4 set its "
    "MAV_n_RATE to 0. A telemetry radio is too slow"
)


def check_autopilot_vehicle(vehicle: MavlinkVehicle, options: FlightSettings) -> list[Check]:
    """Run the checks on a vehicle that `connect` has just been called on."""
    if problem := _connection_problem(vehicle, options):
        return [Check("link", False, problem)]
    link, autopilot = vehicle.link, vehicle.autopilot
    # After a restart, the estimator needs up to a minute. Until then ArduCopter sends no position.
    link.wait_until(lambda: not autopilot.missing_estimates, options.connect_timeout_s)
    return [
        _check_link(link, needs_position=not autopilot.missing_estimates),
        _check_state(vehicle, options),
        _check_estimator(vehicle),
        _check_failsafe(vehicle, options),
        _check_battery(vehicle, options),
        _describe_fence(options),
    ]


def _connection_problem(vehicle: MavlinkVehicle, options: FlightSettings) -> str | None:
    if vehicle.link.target is None:
        return (
            f"No autopilot is heard on {options.connection}; check the address or the baud rate, "
            "and that the autopilot speaks MAVLink 2 on that port."
        )
    if not vehicle.is_connected:
        return "The autopilot is neither PX4 nor ArduPilot; use `lipflight.Controller` with it."
    if vehicle.heartbeat.type not in MULTIROTORS:
        return f"The vehicle is no multirotor (MAV_TYPE {vehicle.heartbeat.type}); connect to one."
    if vehicle.link.echoed_s == -math.inf:
        return (
            "The autopilot is heard, but does not answer; check the link towards it, and that it "
            "neither needs signed messages nor accepts only its ground station."
        )
    return None


def _measure_rates_hz(link: Link) -> dict[str, float]:
    """Return the rates of attitude, position and answered pings, under a flight's load."""
    link.catch_up()
    link.round_trips_s.clear()
    counts: Counter[str] = Counter()
    ticks, started_s = to_samples(MEASURING_S), time.monotonic()
    for tick in range(1, ticks + 1):
        for _ in range(PINGS_A_TICK):
            link.ping()
        link.send_heartbeat()
        while time.monotonic() < started_s + tick * PERIOD_S:
            time.sleep(POLL_S)
            counts.update(message.get_type() for message in link.poll())
    elapsed_s = time.monotonic() - started_s
    link.wait_until(lambda: len(link.round_trips_s) >= PINGS_A_TICK * ticks, MAX_ROUND_TRIP_S)
    return {
        "attitude": counts[ATTITUDE] / elapsed_s,
        "position": counts[POSITION] / elapsed_s,
        "answers": len(link.round_trips_s) / PINGS_A_TICK / MEASURING_S,
    }


def _check_link(link: Link, needs_position: bool) -> Check:
    rates_hz = _measure_rates_hz(link)
    if not needs_position:
        del rates_hz["position"]
    if len(link.autopilots) > 1:
        systems = ", ".join(map(str, sorted(link.autopilots)))
        return Check("link", False, f"The systems {systems} share this link; give each its own.")
    round_trip_s = statistics.median(link.round_trips_s or [math.inf])
    detail = ", ".join(f"{name} at {rate_hz:.0f} Hz" for name, rate_hz in rates_hz.items())
    if link.round_trips_s:
        detail += f", round trip {1e3 * round_trip_s:.0f} ms"
    if min(rates_hz.values()) < MIN_RATE_HZ or round_trip_s > MAX_ROUND_TRIP_S:
        needed = f"{MIN_RATE_HZ} Hz and {1e3 * MAX_ROUND_TRIP_S:.0f} ms"
        problem = f"The link is too slow for {RATE_HZ} Hz: {detail}, against {needed}"
        return Check("link", False, f"{problem}; {SLOW_LINK_REMEDY}.")
    if round_trip_s > WARN_ROUND_TRIP_S:
        warning = "The round trip adds to the vehicle's delay; measure --delay-s on this link."
        return Check("link", True, detail, (warning,))
    return Check("link", True, detail)


def _state_problem(vehicle: MavlinkVehicle, options: FlightSettings) -> str | None:
    link, autopilot, heartbeat = vehicle.link, vehicle.autopilot, vehicle.heartbeat
    states = ("HEARTBEAT", "EXTENDED_SYS_STATE")
    unreported = [kind for kind in states if link.age_s(kind) > MAX_STATUS_AGE_S]
    unreported += [] if "firmware" in autopilot.identity() else ["version"]
    if unreported := unreported + autopilot.missing_gains:
        remedy = "mend the link, or update its firmware"
        return f"The autopilot has not told its {', '.join(unreported)}; {remedy}."
    if options.take_off and is_armed(heartbeat):
        return "The vehicle is armed already; land and disarm it, or leave out --take-off."
    # ArduCopter's failsafe from an earlier flight ends with our heartbeats, so it is accepted.
    # PX4's may have interrupted an earlier flight, which our first setpoint would resume.
    if in_failsafe(heartbeat) and is_armed(heartbeat) and autopilot.gcs_system_id is None:
        return "The autopilot is in a failsafe; switch it to another mode, or land it."
    return None


def _check_state(vehicle: MavlinkVehicle, options: FlightSettings) -> Check:
    if problem := _state_problem(vehicle, options):
        return Check("autopilot", False, problem)
    autopilot = vehicle.autopilot
    facts = [
        f"{autopilot.name} {autopilot.identity()['firmware']}",
        *(["SIMULATED"] if autopilot.is_simulated else []),
        "in the air" if vehicle.is_airborne else "on the ground",
        f"in {autopilot.mode_name(vehicle.heartbeat.custom_mode)} mode",
    ]
    return Check("autopilot", True, ", ".join(facts))


def _check_estimator(vehicle: MavlinkVehicle) -> Check:
    autopilot = vehicle.autopilot
    if vehicle.link.age_s(autopilot.estimator_message) > MAX_STATUS_AGE_S:
        return Check("estimator", False, "It has not told its health; mend the link first.")
    if missing := autopilot.missing_estimates:
        problem = (
            f"It has no {' and no '.join(missing)}; wait for a GPS fix, or feed it motion capture "
            "or optical flow."
        )
        return Check("estimator", False, problem)
    return Check("estimator", True, "attitude, velocity, position and height")


def _has_radio(link: Link) -> bool:
    status = link.newest.get("SYS_STATUS")
    if status is None:
        return False
    working = status.onboard_control_sensors_present & status.onboard_control_sensors_health
    return bool(working & mavlink.MAV_SYS_STATUS_SENSOR_RC_RECEIVER)


def _check_failsafe(vehicle: MavlinkVehicle, options: FlightSettings) -> Check:
    link, autopilot = vehicle.link, vehicle.autopilot
    if autopilot.missing_estimates and isinstance(autopilot, Px4):
        return Check("failsafe", False, "It depends on the estimator; mend that first.")
    changes = []
    for name, value, consequence in autopilot.required_changes(options.max_tilt_deg):
        now = f"is {link.parameters[name]:g}" if name in link.parameters else "was not told"
        changes.append(f"{name} {now}, so {consequence}; set it to {value:g}.")
    if autopilot.hold_mode == Px4.POSITION and not _has_radio(link):
        changes.append(
            "Without a place on the globe, PX4 holds its position only with a radio; switch one "
            "on, or give the estimator a global origin."
        )
    if changes:
        return Check("failsafe", False, " ".join(changes))
    mode = autopilot.mode_name(autopilot.hold_mode)
    detail = f"if lipflight stops, the vehicle holds its place in {mode} mode"
    if not (_has_radio(link) or autopilot.is_simulated):
        warning = "The autopilot hears no radio, so no pilot can take over or stop the motors."
        return Check("failsafe", True, detail, (warning,))
    return Check("failsafe", True, detail)


def _check_battery(vehicle: MavlinkVehicle, options: FlightSettings) -> Check:
    if vehicle.link.age_s("SYS_STATUS") > MAX_STATUS_AGE_S:
        return check_charge(None, options)
    if math.isnan(vehicle.battery_percent):
        warning = "The autopilot does not measure the charge; watch the battery yourself."
        return Check("battery", True, "not measured", (warning,))
    return check_charge(vehicle.battery_percent, options)


def _describe_fence(options: FlightSettings) -> Check:
    radius = f"{options.room_radius_m:g} m around"
    if options.take_off:
        return Check("fence", True, f"{radius} the take-off, up to {options.ceiling_m:g} m high")
    above_m, below_m = options.ceiling_m - options.height_m, options.height_m - FLOOR_M
    detail = f"{radius} the hand-over, from {below_m:g} m below it to {above_m:g} m above"
    return Check("fence", True, detail)
