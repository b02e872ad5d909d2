"""The steps of `lipflight commission`, which test our assumptions on a lab's own Parrot drone.

The timeouts and thresholds were chosen by judgement, and tried on our emulator, not on a drone.
"""

import cmath
import math
import os
import sys
import time
from collections import deque
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from flight.attitude import snap_to_right_angle_deg
from flight.conventions import Planar
from flight.errors import InputError
from flight.estimator import Estimate
from flight.log import FlightLog
from flight.pacing import Pacer
from flight.settings import ParrotSettings, RoomSettings
from flight.supervisor import MAX_TRACKING_LOSS_S, stopping_displacement_m
from flight.tasks.excite import POSITION_GAIN_PER_S2, VELOCITY_GAIN_PER_S
from flight.tasks.task import Demand
from flight.vehicles.parrot.drone import ParrotDrone
from flight.vehicles.parrot.frame_checks import onboard_tilt_rad
from flight.vehicles.parrot.mocap import pose_of
from flight.vehicles.parrot.protocol import CUT_TIMEOUT_S, DOWN_STATES, Handling
from pipeline.flying.check import Check
from pipeline.flying.parrot_checks import (
    MAX_GROUND_TILT_DEG,
    check_drone,
    check_link,
    describe_stream,
    latency_warnings,
    lean_deg,
    sample_tracking,
    stream_problem,
    wait_for_link,
)
from pipeline.flying.plan import FlightPlan
from pipeline.flying.take_off import fly_plan
from pipeline.options import FlyOptions
from pipeline.options.config import GivenOptions
from pipeline.stages.certificate import Drone
from pipeline.system.errors import JobFailed
from pipeline.system.files import write_new
from pipeline.system.log_file import new_log_path

# --------------------------------------------------------------------------------------------------
# State shared by the steps
# --------------------------------------------------------------------------------------------------


class StepFailed(Exception):
    """A step has failed. The message gives the cause and the remedy."""


class Bench:
    """The connection, the options and the results that the steps share. Close it after them."""

    def __init__(self, options: FlyOptions) -> None:
        self.options = options
        self.metrics: dict[str, float] = {}
        self.facts: dict[str, object] = {}
        """What the run records of the drone."""
        self.log_path: Path | None = None
        self._parrot: ParrotDrone | None = None

    @property
    def parrot(self) -> ParrotDrone:
        """The connected drone."""
        assert self._parrot is not None
        return self._parrot

    def update_options(self, **settings: Any) -> None:
        """Change options. They go into the config, and apply from the next connection on."""
        self.options = self.options.model_copy(update=settings)

    def connect(self, at_least_s: float = 0.0) -> ParrotDrone:
        """Reconnect. The timeout is `at_least_s`, if that is longer than the options give."""
        self.close()
        timeout_s = max(at_least_s, self.options.connect_timeout_s)
        parrot = self._parrot = ParrotDrone(self.options)
        wait_for_link(parrot, self.options.model_copy(update={"connect_timeout_s": timeout_s}))
        if not (link := check_link(parrot, self.options)).passed:
            raise StepFailed(link.detail)
        if self.options.yes and parrot.origin != "emulated":
            raise InputError("A real drone needs a person at the terminal; leave out --yes.")
        return parrot

    def close(self) -> None:
        """Disconnect."""
        if self._parrot:
            self._parrot.close()
        self._parrot = None

    def ask(self, text: str, word: str = "yes") -> None:
        """Go on only if the person types the word."""
        print(f"\n{text}\nType {word}: ", end="", file=sys.stderr, flush=True)
        if self.options.yes:
            print(f"{word} (by --yes)", file=sys.stderr)
        elif sys.stdin.readline().strip().lower() != word:
            raise StepFailed(f"The answer was not `{word}`, so the step was given up.")
        if self._parrot:
            self._parrot.catch_up()

    def handle_emulated(self, handling: Handling) -> None:
        """Have the emulator do what a person was asked to do with a real drone."""
        if self.parrot.origin == "emulated":
            self.parrot.link.channel.send(do="handle", handling=int(handling))


# --------------------------------------------------------------------------------------------------
# The steps `link`, `hold` and `cut`
# --------------------------------------------------------------------------------------------------

LONGEST_HOLD_S, HOLD_RESERVE_S = 120.0, 15
MOTOR_START_S, MOTORS_ON_S = 4.0, 1.0
# Without propellers the drone only vibrates, so more movement means that they are still on.
MOVED_M = 0.05


def try_link(bench: Bench) -> Check:
    """Connect, and run the checks of the drone and the stream that do not need the frame."""
    parrot, options = bench.connect(), bench.options
    bench.facts |= {"origin": parrot.origin, **Drone.reported_in(parrot.status).as_config()}
    link, drone = check_link(parrot, options), check_drone(parrot, options, still=None)
    if not drone.passed:
        raise StepFailed(drone.detail)
    sample = sample_tracking(parrot, options)
    if problem := stream_problem(parrot, options, sample):
        raise StepFailed(problem)
    bench.metrics |= sample.timing
    if "mocap_latency_ms" in sample.timing and "mocap_latency_s" not in options.model_fields_set:
        bench.update_options(mocap_latency_s=round(sample.timing["mocap_latency_ms"] / 1e3, 3))
    detail = f"{link.detail}; {drone.detail}; poses at {describe_stream(sample.timing)}"
    return Check(
        "link", True, detail, drone.warnings + latency_warnings(sample.timing, bench.options)
    )


def measure_hold(bench: Bench) -> Check:
    """Time how long the drone refuses a new controller, and test the rescue on the ground."""
    print("\nDisconnecting, and connecting again ...", file=sys.stderr)
    bench.close()
    closed_s = time.monotonic()
    parrot = bench.connect(at_least_s=LONGEST_HOLD_S)
    hold_s = bench.metrics["hold_s"] = parrot.status["accepted_s"] - closed_s
    if hold_s + HOLD_RESERVE_S > bench.options.connect_timeout_s:
        bench.update_options(connect_timeout_s=float(math.ceil(hold_s) + HOLD_RESERVE_S))
    detail = f"the drone took a new controller after {hold_s:.0f} s"
    if not parrot.status["refusals"]:
        detail += ", and refused none"
    print("Killing the link's process, and going on without it ...", file=sys.stderr)
    killed_s = time.monotonic()
    parrot.link.start_rescue()
    if not parrot.wait_until(lambda: parrot.status["down"], LONGEST_HOLD_S):
        raise StepFailed(
            "The drone did not answer once the link's process was killed, so a crash of that "
            "process would leave it in the air; check the firewall, and keep the app at hand."
        )
    bench.metrics["session_kept"] = float(parrot.status["kept_session"])
    if parrot.status["kept_session"]:
        return Check("hold", True, f"{detail}; its session outlives the link's process")
    warning = (
        "The drone's session ends with the link's process. If that dies in flight, the drone may "
        f"hover for {time.monotonic() - killed_s:.0f} s before it lands."
    )
    return Check("hold", True, detail, (warning,))


def _run_motors(parrot: ParrotDrone) -> None:
    """Take off without propellers, and return once the motors have run for a moment."""
    start, pacer = parrot.mocap.recent_poses[-1].streamed[:3], Pacer(realtime=True)
    asked_s, running_s = time.monotonic(), math.inf
    while time.monotonic() - running_s < MOTORS_ON_S:
        pacer.wait()
        if parrot.observe().age_s > MAX_TRACKING_LOSS_S:
            raise StepFailed("Motion capture lost the drone; uncover its markers.")
        if math.dist(start, parrot.mocap.recent_poses[-1].streamed[:3]) > MOVED_M:
            raise StepFailed(
                "The drone moved, so it was landed and not cut; remove its propellers."
            )
        parrot.climb()
        if parrot.status["state"] not in DOWN_STATES:
            running_s = min(running_s, time.monotonic())
        elif running_s < math.inf or time.monotonic() - asked_s > MOTOR_START_S:
            raise StepFailed(
                "The drone would not keep its motors running without propellers, so the cut was "
                "not tried; switch it off and on, or go on by --steps flight."
            )


def try_cut(bench: Bench) -> Check:
    """Start the motors without propellers, and time the cut."""
    bench.close()
    bench.ask(
        "Switch the drone off, and take off ALL FOUR PROPELLERS. Stand it on the floor, switch it "
        "on, and join its Wi-Fi."
    )
    parrot = bench.connect()
    bench.handle_emulated(Handling.REMOVE_PROPELLERS)
    bench.ask("Hands off the drone. Its motors will run for a second, and then be cut.", "cut")
    if problem := stream_problem(parrot, bench.options, sample_tracking(parrot, bench.options)):
        raise StepFailed(problem)
    try:
        _run_motors(parrot)
        cut_s = time.monotonic()
        parrot.cut_motors()
        stopped = parrot.wait_until(lambda: parrot.status["state"] in DOWN_STATES, CUT_TIMEOUT_S)
        took_s = time.monotonic() - cut_s
    finally:
        landing_trouble = parrot.land()
        bench.handle_emulated(Handling.FIT_PROPELLERS)
    if not stopped:
        raise StepFailed(
            f"The drone did not confirm the cut within {CUT_TIMEOUT_S:g} s, so do not count on "
            "`cut`"
            + (f". {landing_trouble}; take its battery out." if landing_trouble else "; it landed.")
        )
    bench.ask("Did all four motors stop at once?")
    bench.metrics["cut_s"] = took_s
    return Check("cut", True, f"the drone confirmed the cut within {took_s:.2f} s")


# --------------------------------------------------------------------------------------------------
# The step `frame`
# --------------------------------------------------------------------------------------------------

REST_TIMEOUT_S, TIP_TIMEOUT_S, HINT_INTERVAL_S = 10.0, 60.0, 10.0
# The drone's reports have an unknown delay, so only a steady attitude can be compared.
STEADY_REPORTS, STEADY_RAD, FRESH_S = 4, math.radians(2.5), 0.1
MIN_TIP_RAD, MAX_TIP_RAD = math.radians(15), math.radians(60)
MIN_LIFT_M, MAX_LIFT_M = 0.2, 2.5
TIP_TOLERANCE_SHARE = 0.25
# A nose this close to a multiple of 90° is rounded to it. That assumes that the drone's own
# attitude is good to a degree or two.
SNAP_DEG = 5.0


class SteadyAttitude(NamedTuple):
    """The drone's reported tilt (pitch − i·roll), and the streamed position and quaternion."""

    onboard_tilt_rad: Planar
    streamed: Sequence[float]


class MocapAlignment(NamedTuple):
    """The stream's up axis, and the angle from the tracked body's x to the nose."""

    up_axis: str
    nose_deg: float


def _gravity_xy(roll_rad: float, pitch_rad: float) -> Planar:
    """Return gravity's direction in a body's own x and y. It does not depend on the heading."""
    return complex(math.sin(pitch_rad), -math.sin(roll_rad) * math.cos(pitch_rad))


def solve_frame(rest: SteadyAttitude, tipped: SteadyAttitude) -> MocapAlignment:
    """Return the up axis and the nose's direction, from the drone at rest and lifted and tipped.

    The up axis is the one along which the drone rose. Tipping changes the direction of gravity in
    the body's x-y plane. The nose's angle is the rotation from that change as the drone measures it
    to the same change as motion capture measures it.
    """
    onboard = [
        _gravity_xy(-held.onboard_tilt_rad.imag, held.onboard_tilt_rad.real)
        for held in (rest, tipped)
    ]
    poses = {up: [pose_of(held.streamed, up) for held in (rest, tipped)] for up in ("z", "y")}
    lifts_m = {up: b.height_m - a.height_m for up, (a, b) in poses.items() if a and b}
    up_axis = max(lifts_m, key=lambda up: lifts_m[up])
    before, after = poses[up_axis]
    assert before is not None
    assert after is not None
    if not MIN_LIFT_M < lifts_m[up_axis] < MAX_LIFT_M:
        raise StepFailed(
            f"Motion capture saw a lift of {lifts_m['z']:.2f} along z and {lifts_m['y']:.2f} along "
            "y; lift the drone by half a metre, and stream in metres with z or y up."
        )
    if 2 * min(lifts_m.values()) > lifts_m[up_axis]:
        raise StepFailed("The drone went sideways as well as up; lift it straight up.")
    if (tilt_deg := lean_deg(before)) > MAX_GROUND_TILT_DEG:
        raise StepFailed(
            f"With {up_axis} up, the drone's body is tilted by {tilt_deg:.0f}° on the floor; "
            "define the body again while the drone stands level."
        )
    tracked = [_gravity_xy(pose.roll_rad, pose.pitch_rad) for pose in (before, after)]
    turn = (tracked[1] - tracked[0]) / (onboard[1] - onboard[0])
    if abs(abs(turn) - 1) > TIP_TOLERANCE_SHARE:
        raise StepFailed(
            f"Motion capture saw {abs(turn):.0%} of the tip that the drone felt; check that "
            "--drone-body is this drone, and that its markers are fast."
        )
    return MocapAlignment(up_axis, math.degrees(cmath.phase(turn)))


class _SteadyDetector:
    """Detects when the drone is tracked, and its last few attitude reports agree."""

    def __init__(self, parrot: ParrotDrone) -> None:
        self._parrot = parrot
        self._tilts_rad: deque[Planar] = deque(maxlen=STEADY_REPORTS)
        self._reported_s = time.monotonic()
        self.held: SteadyAttitude | None = None

    def is_steady(self) -> bool:
        """Take the newest report. If it is new and steady, set `held` and return true."""
        status, recent_poses = self._parrot.status, self._parrot.mocap.recent_poses
        if (
            status["attitude_s"] <= self._reported_s
            or (tilt_rad := onboard_tilt_rad(status)) is None
        ):
            return False
        self._reported_s = status["attitude_s"]
        self._tilts_rad.append(tilt_rad)
        is_seen = bool(recent_poses) and time.monotonic() - recent_poses[-1].stamp_s < FRESH_S
        steady = sum(abs(one - tilt_rad) < STEADY_RAD for one in self._tilts_rad)
        self.held = None
        if is_seen and steady == STEADY_REPORTS:
            self.held = SteadyAttitude(tilt_rad, recent_poses[-1].streamed)
        return self.held is not None


def _wait_for_tip(bench: Bench, detector: _SteadyDetector, rest: SteadyAttitude) -> MocapAlignment:
    """Return the result of the first usable tip. After an unusable one, print a hint and wait."""
    failure = StepFailed("The drone was not seen tipped and held still; uncover its markers.")
    deadline_s, hinted_s = time.monotonic() + TIP_TIMEOUT_S, -math.inf
    while (
        bench.parrot.wait_until(detector.is_steady, deadline_s - time.monotonic()) and detector.held
    ):
        if (
            not MIN_TIP_RAD
            < abs(detector.held.onboard_tilt_rad - rest.onboard_tilt_rad)
            < MAX_TIP_RAD
        ):
            continue
        try:
            return solve_frame(rest, detector.held)
        except StepFailed as error:
            failure = error
        if time.monotonic() - hinted_s > HINT_INTERVAL_S:
            hinted_s = time.monotonic()
            print(failure, file=sys.stderr)
    raise failure


def find_frame(bench: Bench) -> Check:
    """Find the up axis and the nose, while a person lifts and tips the drone. No motor runs."""
    bench.ask("Stand the drone level on the floor, in view of the cameras. Its motors stay off.")
    parrot = bench.parrot
    detector = _SteadyDetector(parrot)
    if not parrot.wait_until(detector.is_steady, REST_TIMEOUT_S) or (rest := detector.held) is None:
        raise StepFailed("The drone was not seen at rest; let it stand, and uncover its markers.")
    print(
        "Lift it straight up by half a metre, tip its nose down by about 30°, and hold it still. "
        "Keep your hands off the markers.",
        file=sys.stderr,
    )
    bench.handle_emulated(Handling.LIFT_AND_TIP)
    try:
        frame = _wait_for_tip(bench, detector, rest)
    finally:
        print("Put the drone down.", file=sys.stderr)
        bench.handle_emulated(Handling.PUT_DOWN)
    parrot.wait_until(
        lambda: abs(onboard_tilt_rad(parrot.status) or 0) < STEADY_RAD, REST_TIMEOUT_S
    )
    nose_deg = snap_to_right_angle_deg(frame.nose_deg, SNAP_DEG)
    bench.metrics["measured_nose_deg"] = frame.nose_deg
    bench.update_options(mocap_up=frame.up_axis, nose_deg=float(nose_deg))
    detail = f"{frame.up_axis} is up, and the nose is {nose_deg}° from the body's x"
    return Check("frame", True, detail)


# --------------------------------------------------------------------------------------------------
# The step `flight`
# --------------------------------------------------------------------------------------------------

HOVER_S, LONGEST_DASH_S, COAST_S = 3.0, 2.0, 0.3
DASH_M_S2, DASH_M_S, MIN_BRAKING_M_S = 1.0, 0.5, 0.25
# From this near to the centre, any direction has room.
CENTRAL_M = 0.2
# A drone that only levelled would need over twice the distance that the fence assumes.
MAX_BRAKING_RATIO = 1.75
MAX_HEIGHT_ERROR_M, MAX_HEADING_DRIFT_DEG = 0.25, 15.0
FLIGHT_OPTIONS = {
    "task": "lipflight:commission",
    "adapt": "none",
    "duration": 6,
    "max_speed_m_s": 1.2,
}


class BrakingStart(NamedTuple):
    """The time and the drone's state when the task ended, and the drone began to brake."""

    time_s: float
    position_m: Planar
    velocity_m_s: Planar


class BrakingTask:
    """Hovers, accelerates towards the room's centre, coasts, and ends while still moving.

    The drone then brakes as it does after an aborted flight.
    """

    def __init__(self, centre_m: Planar) -> None:
        self._centre_m = centre_m
        self._home_m: Planar | None = None
        self._direction, self._coast_s = 0j, math.inf
        self.braking_start: BrakingStart | None = None

    def step(self, time_s: float, estimate: Estimate) -> Demand | None:
        """Return this sample's demand, or None once the drone is to brake."""
        pose, velocity_m_s = estimate.pose, estimate.velocity_m_s
        if self._home_m is None:
            self._home_m, inwards_m = pose.position_m, self._centre_m - pose.position_m
            is_central = abs(inwards_m) < CENTRAL_M
            self._direction = cmath.rect(1, pose.yaw_rad if is_central else cmath.phase(inwards_m))
        if time_s < HOVER_S:
            acceleration_m_s2 = POSITION_GAIN_PER_S2 * (self._home_m - pose.position_m)
            acceleration_m_s2 -= VELOCITY_GAIN_PER_S * velocity_m_s
            return Demand(estimate.to_heading_frame(acceleration_m_s2), 0j, self._home_m, "hover")
        if abs(velocity_m_s) > DASH_M_S or time_s > HOVER_S + LONGEST_DASH_S:
            self._coast_s = min(self._coast_s, time_s)
        if time_s - self._coast_s > COAST_S:
            self.braking_start = BrakingStart(time.monotonic(), pose.position_m, velocity_m_s)
            return None
        acceleration_m_s2 = estimate.to_heading_frame(DASH_M_S2 * self._direction)
        command = acceleration_m_s2 if time_s < self._coast_s else 0j
        return Demand(command, command, pose.position_m, "dash")


def _check_holds(bench: Bench, log: FlightLog) -> str:
    """Record and check the errors of the height and heading holds. Return a summary."""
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


def _check_braking(
    bench: Bench, parrot: ParrotDrone, braking_start: BrakingStart
) -> tuple[str, tuple[str, ...]]:
    """Compare the braking distance with what the fence assumes. Return a summary and warnings."""
    speed_m_s = abs(braking_start.velocity_m_s)
    after_m = [
        one.pose.position_m
        for one in parrot.mocap.recent_poses
        if one.stamp_s > braking_start.time_s
    ]
    if speed_m_s < MIN_BRAKING_M_S or not after_m:
        raise StepFailed("The drone was too slow, or unseen, to show its braking; fly this again.")
    direction = braking_start.velocity_m_s / speed_m_s
    distance_m = max(((point_m - braking_start.position_m) / direction).real for point_m in after_m)
    assumed_m = stopping_displacement_m(speed_m_s, bench.options.max_tilt_deg)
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
        plan, path = FlightPlan(bench.options, {}), new_log_path(None, "commission")
        flown = fly_plan(plan, path, vehicle=parrot, task=task)
    except (InputError, JobFailed) as failure:
        raise StepFailed(str(failure)) from failure
    bench.log_path = flown.path
    if flown.log.metadata.abort_reason or task.braking_start is None:
        raise StepFailed(f"The flight was aborted: {flown.log.metadata.abort_reason}.")
    responses = parrot.frame_check.responses
    for axis, response in responses.items():
        bench.metrics[f"pulse_lag_s_{axis}"] = response.lag_s
        bench.metrics[f"pulse_heading_error_deg_{axis}"] = response.heading_error_deg
    lag_s = max(response.lag_s for response in responses.values())
    held = _check_holds(bench, flown.log)
    braked, warnings = _check_braking(bench, parrot, task.braking_start)
    return Check("flight", True, f"signs right, lag {lag_s:.2f} s; {held}; {braked}", warnings)


# --------------------------------------------------------------------------------------------------
# The lab's config file
# --------------------------------------------------------------------------------------------------

LAB_KEYS = ("vehicle", *ParrotSettings.model_fields, *RoomSettings.model_fields, "max_tilt_deg")
# These are written even at their defaults, so that the user sees them.
ALWAYS_WRITTEN = ("nose_deg", "room_centre", "room_radius_m", "ceiling_m")


def content_to_update(path: Path, given: GivenOptions) -> Mapping[str, Any] | None:
    """Return the content of a file that was also given as a config, or None if it is new."""
    if not os.path.lexists(path):
        return None
    for config, content in given.configs:
        if path.exists() and path.samefile(config.expanduser()):
            return content
    raise InputError(
        f"{path} exists and is never overwritten; give it as --config to update it, or give --out "
        "another name."
    )


def lab_text(options: FlyOptions, others: Mapping[str, Any], comment: str) -> str:
    """Return the config as YAML: the lab's settings, then the `others` that the file had."""
    values = options.model_dump(mode="json")
    keys = [key for key in LAB_KEYS if key in options.model_fields_set or key in ALWAYS_WRITTEN]
    content = {key: values[key] for key in keys if values[key] is not None}
    content |= {key: value for key, value in others.items() if key not in content}
    text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None)
    return f"# {comment}\n{text}"


def write_lab_file(path: Path, text: str, is_update: bool) -> Path | None:
    """Write the config. For an update, return the path of the old file's backup."""
    kept = None
    if is_update:
        names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
        kept = next(name for name in names if not os.path.lexists(name))
        write_new(kept, path.read_bytes())
        path.write_bytes(text.encode())
    else:
        write_new(path, text.encode())
    return kept
