"""Watches motion capture for a moment, and checks its stream and the drone's pose."""

import math
import time
from typing import NamedTuple

from flight.conventions import PERIOD_S
from flight.settings import FlightSettings
from flight.vehicles.parrot.drone import ParrotDrone
from flight.vehicles.vehicle import Pose
from pipeline.flying.check import Check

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
