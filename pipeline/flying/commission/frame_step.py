"""Finds the up axis and the nose, while a person lifts the drone and tips it."""

import cmath
import math
import sys
import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from flight.attitude import snapped_deg
from flight.conventions import Planar
from flight.vehicles.parrot.agreement import own_tilt_rad
from flight.vehicles.parrot.drone import ParrotDrone
from flight.vehicles.parrot.mocap import pose_of
from flight.vehicles.parrot.protocol import Handling
from pipeline.flying.check import Check
from pipeline.flying.commission.bench import Bench, StepFailed
from pipeline.flying.tracking_checks import MAX_GROUND_TILT_DEG, lean_deg

REST_TIMEOUT_S, TIP_TIMEOUT_S, HINT_INTERVAL_S = 10.0, 60.0, 10.0
# The drone's reports come late by an unknown time, so only a steady attitude can be compared.
STEADY_REPORTS, STEADY_RAD, FRESH_S = 4, math.radians(2.5), 0.1
MIN_TIP_RAD, MAX_TIP_RAD = math.radians(15), math.radians(60)
MIN_LIFT_M, MAX_LIFT_M = 0.2, 2.5
TIP_TOLERANCE_SHARE = 0.25
# The drone's own attitude is good to a degree or two, and so the nose to about this.
SNAP_DEG = 5.0


class Held(NamedTuple):
    """A steady attitude: the drone's own pitch − i·roll, and the stream's seven numbers."""

    own_tilt_rad: Planar
    streamed: Sequence[float]


class Frame(NamedTuple):
    """The stream's up axis, and the angle from the tracked body's x to the nose."""

    up_axis: str
    nose_deg: float


def _downhill(roll_rad: float, pitch_rad: float) -> Planar:
    """Return gravity's direction in a body's own x and y. It does not depend on the heading."""
    return complex(math.sin(pitch_rad), -math.sin(roll_rad) * math.cos(pitch_rad))


def solve_frame(rest: Held, tipped: Held) -> Frame:
    """Return the frame in which the stream shows the lift, and the tip that the drone felt."""
    own = [_downhill(-held.own_tilt_rad.imag, held.own_tilt_rad.real) for held in (rest, tipped)]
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
    tracked = [_downhill(pose.roll_rad, pose.pitch_rad) for pose in (before, after)]
    turn = (tracked[1] - tracked[0]) / (own[1] - own[0])
    if abs(abs(turn) - 1) > TIP_TOLERANCE_SHARE:
        raise StepFailed(
            f"Motion capture saw {abs(turn):.0%} of the tip that the drone felt; check that "
            "--drone-body is this drone, and that its markers are fast."
        )
    return Frame(up_axis, math.degrees(cmath.phase(turn)))


class _SteadyHand:
    """Watches for an attitude that has lasted, and that motion capture sees."""

    def __init__(self, parrot: ParrotDrone) -> None:
        self._parrot = parrot
        self._tilts_rad: deque[Planar] = deque(maxlen=STEADY_REPORTS)
        self._reported_s = time.monotonic()
        self.held: Held | None = None

    def is_steady(self) -> bool:
        """Take the newest report, and return whether `held` has just been found."""
        status, trail = self._parrot.status, self._parrot.mocap.trail
        if status["attitude_s"] <= self._reported_s or (tilt_rad := own_tilt_rad(status)) is None:
            return False
        self._reported_s = status["attitude_s"]
        self._tilts_rad.append(tilt_rad)
        is_seen = bool(trail) and time.monotonic() - trail[-1].stamp_s < FRESH_S
        steady = sum(abs(one - tilt_rad) < STEADY_RAD for one in self._tilts_rad)
        self.held = None
        if is_seen and steady == STEADY_REPORTS:
            self.held = Held(tilt_rad, trail[-1].streamed)
        return self.held is not None


def _wait_for_tip(bench: Bench, hand: _SteadyHand, rest: Held) -> Frame:
    """Return the frame of the first tip that gives one. The person may get it right only later."""
    failure = StepFailed("The drone was not seen tipped and held still; uncover its markers.")
    deadline_s, hinted_s = time.monotonic() + TIP_TIMEOUT_S, -math.inf
    while bench.parrot.wait_until(hand.is_steady, deadline_s - time.monotonic()) and hand.held:
        if not MIN_TIP_RAD < abs(hand.held.own_tilt_rad - rest.own_tilt_rad) < MAX_TIP_RAD:
            continue
        try:
            return solve_frame(rest, hand.held)
        except StepFailed as error:
            failure = error
        if time.monotonic() - hinted_s > HINT_INTERVAL_S:
            hinted_s = time.monotonic()
            print(failure, file=sys.stderr)
    raise failure


def find_frame(bench: Bench) -> Check:
    """Lead the person through the lift and the tip. The motors stay off."""
    bench.ask("Stand the drone level on the floor, in view of the cameras. Its motors stay off.")
    parrot = bench.parrot
    hand = _SteadyHand(parrot)
    if not parrot.wait_until(hand.is_steady, REST_TIMEOUT_S) or (rest := hand.held) is None:
        raise StepFailed("The drone was not seen at rest; let it stand, and uncover its markers.")
    print(
        "Lift it straight up by half a metre, tip its nose down by about 30°, and hold it still. "
        "Keep your hands off the markers.",
        file=sys.stderr,
    )
    bench.handle_emulated(Handling.LIFT_AND_TIP)
    try:
        frame = _wait_for_tip(bench, hand, rest)
    finally:
        print("Put the drone down.", file=sys.stderr)
        bench.handle_emulated(Handling.PUT_DOWN)
    parrot.wait_until(lambda: abs(own_tilt_rad(parrot.status) or 0) < STEADY_RAD, REST_TIMEOUT_S)
    nose_deg = snapped_deg(frame.nose_deg, SNAP_DEG)
    bench.metrics["measured_nose_deg"] = frame.nose_deg
    bench.adopt(mocap_up=frame.up_axis, nose_deg=float(nose_deg))
    detail = f"{frame.up_axis} is up, and the nose is {nose_deg}° from the body's x"
    return Check("frame", True, detail)
