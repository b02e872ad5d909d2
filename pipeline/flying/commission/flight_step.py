"""A short flight: the pulses, a hover, and a slow dash that ends as an aborted flight does."""

import cmath
import math
import time
from typing import NamedTuple

import numpy as np

from flight.conventions import Planar
from flight.errors import InputError
from flight.estimator import Estimate
from flight.log import FlightLog
from flight.supervisor import stopping_reach_m
from flight.tasks.excite import POSITION_GAIN_PER_S2, VELOCITY_GAIN_PER_S
from flight.tasks.task import Demand
from flight.vehicles.parrot.drone import ParrotDrone
from flight.vehicles.parrot.protocol import Handling
from pipeline.flying.check import Check
from pipeline.flying.commission.bench import Bench, StepFailed
from pipeline.flying.plan import FlightPlan
from pipeline.flying.take_off import fly_plan
from pipeline.system.destination import destination
from pipeline.system.errors import JobFailed

HOVER_S, LONGEST_DASH_S, COAST_S = 3.0, 2.0, 0.3
DASH_M_S2, DASH_M_S, MIN_BRAKING_M_S = 1.0, 0.5, 0.25
# From this near to the centre, any direction has room.
CENTRAL_M = 0.2
# A drone that only levelled would need over twice the distance that the fence assumes.
MAX_BRAKING_RATIO = 1.75
MAX_HEIGHT_ERROR_M, MAX_HEADING_DRIFT_DEG = 0.25, 15.0
FLIGHT = {"task": "lipflight:commission", "adapt": "none", "duration": 6, "max_speed_m_s": 1.2}


class Release(NamedTuple):
    """When and how the drone was left to brake."""

    time_s: float
    position_m: Planar
    velocity_m_s: Planar


class BrakingTask:
    """Hovers, speeds up towards the room's centre, coasts, and ends while still moving."""

    def __init__(self, centre_m: Planar) -> None:
        self._centre_m = centre_m
        self._home_m: Planar | None = None
        self._direction, self._coast_s = 0j, math.inf
        self.release: Release | None = None

    def step(self, time_s: float, estimate: Estimate) -> Demand | None:
        """Return this sample's demand, or None once the drone is to brake."""
        pose, velocity_m_s = estimate.pose, estimate.velocity_m_s
        if self._home_m is None:
            self._home_m, inwards_m = pose.position_m, self._centre_m - pose.position_m
            is_central = abs(inwards_m) < CENTRAL_M
            self._direction = cmath.rect(1, pose.yaw_rad if is_central else cmath.phase(inwards_m))
        if time_s < HOVER_S:
            push = POSITION_GAIN_PER_S2 * (self._home_m - pose.position_m)
            push -= VELOCITY_GAIN_PER_S * velocity_m_s
            return Demand(estimate.to_heading_frame(push), 0j, self._home_m, "hover")
        if abs(velocity_m_s) > DASH_M_S or time_s > HOVER_S + LONGEST_DASH_S:
            self._coast_s = min(self._coast_s, time_s)
        if time_s - self._coast_s > COAST_S:
            self.release = Release(time.monotonic(), pose.position_m, velocity_m_s)
            return None
        push = estimate.to_heading_frame(DASH_M_S2 * self._direction)
        command = push if time_s < self._coast_s else 0j
        return Demand(command, command, pose.position_m, "dash")


def _judge_holds(bench: Bench, log: FlightLog) -> str:
    yaw_rad = np.unwrap(log.column("yaw"))
    height_error_m = float(np.abs(log.column("z") - bench.options.height_m).max())
    drift_deg = math.degrees(np.abs(yaw_rad - yaw_rad[0]).max())
    bench.metrics |= {"height_error_m": height_error_m, "heading_drift_deg": drift_deg}
    held = f"height within {height_error_m:.2f} m, heading within {drift_deg:.0f}°"
    if height_error_m > MAX_HEIGHT_ERROR_M or drift_deg > MAX_HEADING_DRIFT_DEG:
        raise StepFailed(
            f"The drone kept its {held}, which is too loose; calibrate it, and check its "
            "propellers and the floor below it."
        )
    return held


def _judge_braking(
    bench: Bench, parrot: ParrotDrone, release: Release
) -> tuple[str, tuple[str, ...]]:
    speed_m_s = abs(release.velocity_m_s)
    after_m = [one.pose.position_m for one in parrot.mocap.trail if one.stamp_s > release.time_s]
    if speed_m_s < MIN_BRAKING_M_S or not after_m:
        raise StepFailed("The drone was too slow, or unseen, to show its braking; fly this again.")
    direction = release.velocity_m_s / speed_m_s
    distance_m = max(((point_m - release.position_m) / direction).real for point_m in after_m)
    assumed_m = stopping_reach_m(speed_m_s, bench.options.max_tilt_deg)
    bench.metrics |= {
        "braking_speed_m_s": speed_m_s,
        "braking_distance_m": distance_m,
        "braking_assumed_m": assumed_m,
    }
    braked = (
        f"from {speed_m_s:.2f} m/s it stopped in {distance_m:.2f} m, and the fence assumes "
        f"{assumed_m:.2f} m"
    )
    if distance_m > MAX_BRAKING_RATIO * assumed_m:
        raise StepFailed(
            f"The drone hardly brakes: {braked}. It brakes by a camera, so give it light and a "
            "floor with a pattern."
        )
    warning = "The drone brakes less than the fence assumes; keep the fence well inside the net."
    return braked, (warning,) if distance_m > assumed_m else ()


def try_flight(bench: Bench) -> Check:
    """Fly once, and measure the signs, the lag, the holds and the braking."""
    bench.close()
    bench.ask(
        "Switch the drone off, and see that its propellers and hull guards are on. Stand it near "
        "the room's centre, switch it on, and join its Wi-Fi. It will hover, fly about half a "
        "metre, and land."
    )
    parrot, task = bench.connect(), BrakingTask(bench.options.room_centre_m)
    bench.handle_emulated(Handling.FIT_PROPELLERS)
    try:
        plan, path = FlightPlan(bench.options, {}), destination(None, "commission")
        flown = fly_plan(plan, path, vehicle=parrot, task=task)
    except (InputError, JobFailed) as failure:
        raise StepFailed(str(failure)) from failure
    bench.log_path = flown.path
    if flown.log.metadata.abort_reason or task.release is None:
        raise StepFailed(f"The flight was aborted: {flown.log.metadata.abort_reason}.")
    responses = parrot.frame_check.responses
    for axis, response in responses.items():
        bench.metrics[f"pulse_lag_s_{axis}"] = response.lag_s
        bench.metrics[f"pulse_heading_error_deg_{axis}"] = response.heading_error_deg
    lag_s = max(response.lag_s for response in responses.values())
    held = _judge_holds(bench, flown.log)
    braked, warnings = _judge_braking(bench, parrot, task.release)
    return Check("flight", True, f"signs right, lag {lag_s:.2f} s; {held}; {braked}", warnings)
