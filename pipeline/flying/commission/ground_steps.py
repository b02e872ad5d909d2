"""The steps that try the link, with the drone on the floor."""

import math
import sys
import time

from flight.pacing import Pacer
from flight.supervisor import MAX_BLIND_S
from flight.vehicles.parrot.drone import ParrotDrone
from flight.vehicles.parrot.link_limits import CUT_ALONE_S
from flight.vehicles.parrot.protocol import DOWN_STATES, Handling
from pipeline.flying.check import Check
from pipeline.flying.commission.bench import Bench, StepFailed
from pipeline.flying.drone_checks import check_drone, check_link
from pipeline.flying.tracking_checks import describe_stream, latency_warnings, stream_problem, watch
from pipeline.stages.certificate import Drone

LONGEST_HOLD_S, HOLD_RESERVE_S = 120.0, 15
MOTOR_START_S, MOTORS_ON_S = 4.0, 1.0
# Without propellers the drone only trembles.
MOVED_M = 0.05


def try_link(bench: Bench) -> Check:
    """Connect, and check the drone and the stream as far as that needs no frame."""
    parrot, options = bench.connect(), bench.options
    bench.facts |= {"origin": parrot.origin, **Drone.reported_in(parrot.status).as_config()}
    link, drone = check_link(parrot, options), check_drone(parrot, options, still=None)
    if not drone.passed:
        raise StepFailed(drone.detail)
    watched = watch(parrot, options)
    if problem := stream_problem(parrot, options, watched):
        raise StepFailed(problem)
    bench.metrics |= watched.timing
    if "mocap_latency_ms" in watched.timing and "mocap_latency_s" not in options.model_fields_set:
        bench.adopt(mocap_latency_s=round(watched.timing["mocap_latency_ms"] / 1e3, 3))
    detail = f"{link.detail}; {drone.detail}; poses at {describe_stream(watched.timing)}"
    return Check(
        "link", True, detail, drone.warnings + latency_warnings(watched.timing, bench.options)
    )


def measure_hold(bench: Bench) -> Check:
    """Time how long the drone keeps out the next controller, and land as after a crash."""
    print("\nDisconnecting, and connecting again ...", file=sys.stderr)
    bench.close()
    closed_s = time.monotonic()
    parrot = bench.connect(at_least_s=LONGEST_HOLD_S)
    hold_s = bench.metrics["hold_s"] = parrot.status["accepted_s"] - closed_s
    if hold_s + HOLD_RESERVE_S > bench.options.connect_timeout_s:
        bench.adopt(connect_timeout_s=float(math.ceil(hold_s) + HOLD_RESERVE_S))
    detail = f"the drone took a new controller after {hold_s:.0f} s"
    if not parrot.status["refusals"]:
        detail += ", and refused none"
    print("Killing the link's process, and going on without it ...", file=sys.stderr)
    killed_s = time.monotonic()
    parrot.link.take_over()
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
    start, pacer = parrot.mocap.trail[-1].streamed[:3], Pacer(realtime=True)
    asked_s, running_s = time.monotonic(), math.inf
    while time.monotonic() - running_s < MOTORS_ON_S:
        pacer.wait()
        if parrot.observe().age_s > MAX_BLIND_S:
            raise StepFailed("Motion capture lost the drone; uncover its markers.")
        if math.dist(start, parrot.mocap.trail[-1].streamed[:3]) > MOVED_M:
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
    if problem := stream_problem(parrot, bench.options, watch(parrot, bench.options)):
        raise StepFailed(problem)
    try:
        _run_motors(parrot)
        cut_s = time.monotonic()
        parrot.cut_motors()
        stopped = parrot.wait_until(lambda: parrot.status["state"] in DOWN_STATES, CUT_ALONE_S)
        took_s = time.monotonic() - cut_s
    finally:
        landing_trouble = parrot.land()
        bench.handle_emulated(Handling.FIT_PROPELLERS)
    if not stopped:
        raise StepFailed(
            f"The drone did not confirm the cut within {CUT_ALONE_S:g} s, so do not count on `cut`"
            + (f". {landing_trouble}; take its battery out." if landing_trouble else "; it landed.")
        )
    bench.ask("Did all four motors stop at once?")
    bench.metrics["cut_s"] = took_s
    return Check("cut", True, f"the drone confirmed the cut within {took_s:.2f} s")
