"""Flies a plan, in the simulator or on a real vehicle that has passed its preflight checks."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from flight.errors import InputError
from flight.log import FlightLog
from flight.log.journal import Journal, journal_of
from flight.loop import AdaptationSwitch
from flight.mission import fly
from flight.supervisor import Supervisor
from flight.tasks.built_in import longest_flight_s
from flight.tasks.own import SupervisedTask
from flight.tasks.task import Task
from flight.tasks.track import Track
from flight.vehicles.parrot.drone import check_installed
from flight.vehicles.simulator import Simulator
from pipeline.flying.cockpit import Cockpit
from pipeline.flying.gate import GateRehearsal, rehearse_for_gate
from pipeline.flying.plan import FlightPlan
from pipeline.flying.preflight import RealVehicle, check_vehicle, identify, open_vehicle, run_checks
from pipeline.options import FlyOptions
from pipeline.options.config import flag_of
from pipeline.system.errors import JobFailed
from pipeline.system.log_file import save


class FlightOutcome(NamedTuple):
    """The log, where it was written, and the signal that came during the flight."""

    log: FlightLog
    path: Path | None
    signal: int | None


def check_parrot_options(options: FlyOptions) -> None:
    """Refuse a Parrot drone's flight that lacks Olympe or motion capture."""
    check_installed()
    keys = [key for key in ("mocap", "mocap_host", "mocap_up") if not getattr(options, key)]
    if keys:
        flags = ", ".join(map(flag_of, keys))
        raise InputError(
            f"A Parrot drone needs motion capture; give {flags}, or a config from `lipflight "
            "commission`, or rehearse with `lipflight emulate`."
        )


def check_vehicle_options(options: FlyOptions) -> None:
    """Refuse options that lack what is needed to connect to their vehicle."""
    if options.is_parrot:
        check_parrot_options(options)
    if options.vehicle == "mavlink" and not options.connection:
        raise InputError(
            "An autopilot needs --connection, such as udpin:127.0.0.1:14540 or "
            "/dev/ttyUSB0,921600; or rehearse with `lipflight emulate --autopilot px4`."
        )


def _must_ask(options: FlyOptions) -> bool:
    """Whether to ask for confirmation. A pilot's hand-over is its own confirmation."""
    takes_off = options.is_parrot or (options.vehicle == "mavlink" and options.take_off)
    return takes_off and not options.yes


def check_can_fly(options: FlyOptions) -> None:
    """Refuse a flight whose vehicle cannot be reached, or whose take-off cannot be confirmed."""
    check_vehicle_options(options)
    if _must_ask(options) and not (sys.stdin and sys.stdin.isatty()):
        raise InputError("There is no terminal to confirm the take-off on; give --yes.")


def _how_to_stop(options: FlyOptions) -> str:
    if options.is_parrot:
        return "In flight, Ctrl-C lands. Typing `cut` and Enter stops the motors: the drone falls."
    ending = "lands" if options.take_off else "brakes and holds"
    return f"In flight, Ctrl-C {ending}. Any switch of mode takes the vehicle from lipflight."


def _clear_for_take_off(
    vehicle: RealVehicle, gated: GateRehearsal, path: Path | None
) -> dict[str, object]:
    """Run the checks and ask for confirmation. Return what the log records of them."""
    options = gated.plan.options
    checklist = run_checks(vehicle, options, path.parent if path else Path.cwd())
    checklist.checks += gated.checks
    print(*checklist.checks, sep="\n", file=sys.stderr)
    if checklist.failure:
        raise JobFailed(checklist.failure)
    if path is None and vehicle.origin == "hardware":
        raise InputError("A real flight must not be kept only in memory; give `out`. Nothing flew.")
    print(_how_to_stop(options), file=sys.stderr)
    if options.adapt != "none":
        print("The space bar switches adaptation off.", file=sys.stderr)
    if _must_ask(options):
        drone = "emulated" if vehicle.origin == "emulated" else "REAL"
        print(f"Take off with the {drone} drone? Type yes: ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise JobFailed("The take-off was not confirmed; nothing flew.")
        # The user may have taken long to answer, so check again.
        if failed := [check for check in check_vehicle(vehicle, options) if not check.passed]:
            raise JobFailed(f"No longer cleared to fly: {failed[0].detail}")
    # The link reconnects by itself, and may have reached another drone at the same address.
    if identify(vehicle) != checklist.drone:
        raise JobFailed("No longer cleared to fly: this is not the drone that was checked.")
    return checklist.certificate | gated.recorded | checklist.drone.as_config()


def fly_plan(
    plan: FlightPlan,
    path: Path | None,
    announce: Callable[[], None] = lambda: None,
    *,
    vehicle: "RealVehicle | None" = None,
    task: Task | None = None,
) -> FlightOutcome:
    """Rehearse, check and fly the plan.

    With a `path`, the flight is journalled as it runs, and its log is written there. `announce` is
    called just before the flight. The `vehicle` and the `task` follow from the plan, unless they
    are given.
    """
    # Rehearse before the link opens: it uses every core, and a pilot should not hover meanwhile.
    gated = rehearse_for_gate(plan)
    options, supervisor = gated.plan.options, Supervisor(plan.options)
    is_paced = options.realtime or options.vehicle != "sim"
    switch = AdaptationSwitch() if is_paced and options.adapt != "none" else None
    with ExitStack() as stack:
        if plan.path:
            task = Track(options, plan.path)
        if plan.own_task is not None:
            # Start the task before the checks, which would go stale if it starts slowly.
            task = stack.enter_context(SupervisedTask(plan.own_task.task, options))
        if options.vehicle != "sim" and vehicle is None:
            vehicle = open_vehicle(options)
            stack.enter_context(vehicle)
        certificate = _clear_for_take_off(vehicle, gated, path) if vehicle else {}
        announce()
        journal = None
        if path:
            journal = stack.enter_context(Journal(journal_of(path), longest_flight_s(options)))
        cockpit = stack.enter_context(Cockpit(supervisor, vehicle, switch))
        log = fly(
            options,
            Simulator(plan.plant, options) if plan.plant else vehicle,
            recorder=journal,
            supervisor=supervisor,
            on_sample=cockpit.show,
            extra_config=certificate | plan.lineage,
            task=task,
            weights=plan.weights,
            extra_timing=vehicle.timing if vehicle else dict,
            switch=switch,
        )
        return FlightOutcome(log, save(log, path) if path else None, cockpit.signal)
