"""Flies a plan: in the simulator, or on a Bebop once it is cleared for take-off."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from flight.errors import InputError
from flight.log import FlightLog
from flight.log.journal import Journal, journal_of
from flight.mission import fly
from flight.supervisor import Supervisor
from flight.tasks.built_in import longest_flight_s
from flight.tasks.own import GuardedTask
from flight.tasks.task import Task
from flight.tasks.track import Track
from flight.vehicles.bebop.drone import Bebop, check_installed
from flight.vehicles.simulator import Simulator
from pipeline.flying.cockpit import Cockpit
from pipeline.flying.plan import FlightPlan
from pipeline.flying.preflight import check_vehicle, run_checks
from pipeline.options import FlyOptions
from pipeline.stages.certificate import Drone
from pipeline.system.destination import save
from pipeline.system.errors import JobFailed


class Flown(NamedTuple):
    """The log, where it was written, and the signal that came during the flight."""

    log: FlightLog
    path: Path | None
    signal: int | None


def check_bebop_options(options: FlyOptions) -> None:
    """Refuse a Bebop's flight that lacks Olympe or motion capture."""
    check_installed()
    keys = [key for key in ("mocap", "mocap_host", "mocap_up") if not getattr(options, key)]
    if keys:
        flags = ", ".join("--" + key.replace("_", "-") for key in keys)
        raise InputError(
            f"A Bebop needs motion capture; give {flags}, or a config from `lipflight commission`, "
            "or rehearse with `lipflight emulate`."
        )


def check_can_fly(options: FlyOptions) -> None:
    """Refuse a flight that could not take off from here."""
    if options.vehicle == "bebop":
        check_bebop_options(options)
        if not options.yes and not (sys.stdin and sys.stdin.isatty()):
            raise InputError("There is no terminal to confirm the take-off on; give --yes.")


def _clear_for_take_off(bebop: Bebop, options: FlyOptions, path: Path | None) -> dict[str, object]:
    """Run the checks and ask. Return what the log records of the certificate and the drone."""
    checklist = run_checks(bebop, options, path.parent if path else Path.cwd())
    print(*checklist.checks, sep="\n", file=sys.stderr)
    if checklist.failure:
        raise JobFailed(checklist.failure)
    if path is None and bebop.origin == "hardware":
        raise InputError("A real flight must not be kept only in memory; give `out`. Nothing flew.")
    print(
        "In flight, Ctrl-C lands. Typing `cut` and Enter stops the motors: the drone falls.",
        file=sys.stderr,
    )
    if not options.yes:
        drone = "emulated" if bebop.origin == "emulated" else "REAL"
        print(f"Take off with the {drone} drone? Type yes: ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise JobFailed("The take-off was not confirmed; nothing flew.")
        # The answer may have been a long time coming.
        if failed := [check for check in check_vehicle(bebop, options) if not check.passed]:
            raise JobFailed(f"No longer cleared to fly: {failed[0].detail}")
    # The link connects again by itself, and every Bebop has the same address.
    if Drone.reported_in(bebop.status) != checklist.drone:
        raise JobFailed("No longer cleared to fly: this is not the drone that was checked.")
    return checklist.certificate | checklist.drone.as_config()


def fly_plan(
    plan: FlightPlan,
    path: Path | None,
    announce: Callable[[], None] = lambda: None,
    *,
    bebop: Bebop | None = None,
    task: Task | None = None,
) -> Flown:
    """Fly. With a path, the flight is journalled, and then written there.

    The `bebop` and the `task` follow from the plan, unless they are given.
    """
    options, supervisor = plan.options, Supervisor(plan.options)
    with ExitStack() as stack:
        if plan.path:
            task = Track(options, plan.path)
        if plan.own_task is not None:
            # Before the checks, which would go stale during a slow start.
            task = stack.enter_context(GuardedTask(plan.own_task, options))
        if options.vehicle == "bebop" and bebop is None:
            bebop = stack.enter_context(Bebop(options))
        certificate = _clear_for_take_off(bebop, options, path) if bebop else {}
        announce()
        journal = None
        if path:
            journal = stack.enter_context(Journal(journal_of(path), longest_flight_s(options)))
        cockpit = stack.enter_context(Cockpit(supervisor, bebop))
        log = fly(
            options,
            Simulator(plan.plant, options) if plan.plant else bebop,
            recorder=journal,
            supervisor=supervisor,
            on_sample=cockpit.show,
            extra_config=certificate | plan.lineage,
            task=task,
            weights=plan.weights,
            extra_timing=bebop.mocap.timing if bebop else dict,
        )
        return Flown(log, save(log, path) if path else None, cockpit.signal)
