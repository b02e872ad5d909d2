"""`lipflight fly` and `lipflight preflight`."""

import sys
from contextlib import ExitStack
from pathlib import Path

from flight.errors import InputError
from flight.log import FlightLog
from flight.log.journal import Journal, journal_of
from flight.mission import fly
from flight.supervisor import Supervisor
from flight.tasks.pendulum import longest_flight_s
from flight.vehicles.bebop.drone import Bebop, check_installed
from flight.vehicles.simulator import Simulator
from pipeline.flying.cockpit import cockpit
from pipeline.flying.plant import find_plant, plant_label
from pipeline.flying.preflight import check_vehicle, run_checks
from pipeline.jobs.outcome import Outcome
from pipeline.options import FlyOptions
from pipeline.system.destination import DEFAULT_FOLDER, destination, save
from pipeline.system.errors import JobFailed
from pipeline.tracking.location import locate_store
from pipeline.weights.lookup import WarmStart


def flight_name(options: FlyOptions) -> str:
    """Return the user's name for the flight, or one that tells it from its neighbours."""
    vehicle = plant_label(options.plant) if options.vehicle == "sim" else options.vehicle
    controller: str = options.adapt
    if options.adapt != "none":
        bound = f" L {options.lipschitz:g}" * options.is_bounded
        controller += f"{bound} λ {options.learning_rate:g}" + " warm" * bool(options.weights)
    return options.name or f"{controller}, {options.task}, {vehicle}, seed {options.seed}"


def _check_bebop_options(options: FlyOptions) -> None:
    check_installed()
    keys = [key for key in ("mocap", "mocap_host", "mocap_up") if not getattr(options, key)]
    if keys:
        flags = ", ".join("--" + key.replace("_", "-") for key in keys)
        raise InputError(
            f"A Bebop needs motion capture; give {flags}, or rehearse with `lipflight emulate`."
        )


def _clear_for_take_off(bebop: Bebop, options: FlyOptions, path: Path) -> dict[str, object]:
    """Run the checks and ask. Return what the log records of the certificate."""
    checklist = run_checks(bebop, options, path.parent)
    print(*checklist.checks, sep="\n", file=sys.stderr)
    if checklist.failure:
        raise JobFailed(checklist.failure)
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
    return checklist.certificate


def fly_and_save(options: FlyOptions, warm: WarmStart | None = None) -> tuple[FlightLog, Path]:
    """Fly, and write the log."""
    if options.vehicle == "bebop":
        _check_bebop_options(options)
        if not options.yes and not (sys.stdin and sys.stdin.isatty()):
            raise InputError("There is no terminal to confirm the take-off on; give --yes.")
    weights = warm.stored.for_flight(options) if warm else None
    simulator, lineage = None, dict[str, object]()
    if options.vehicle == "sim":
        plant, lineage = find_plant(options.plant)
        simulator = Simulator(plant, options)
    path = destination(options.out, f"{options.task}-{options.adapt}")
    supervisor = Supervisor(options)
    with ExitStack() as stack:
        bebop = stack.enter_context(Bebop(options)) if options.vehicle == "bebop" else None
        certificate = _clear_for_take_off(bebop, options, path) if bebop else {}
        print(f"Flying {flight_name(options)} ...", file=sys.stderr)
        journal = stack.enter_context(Journal(journal_of(path), longest_flight_s(options)))
        show = stack.enter_context(cockpit(supervisor, bebop))
        log = fly(
            options,
            bebop or simulator,
            recorder=journal,
            supervisor=supervisor,
            on_sample=show,
            extra_config=certificate | lineage | (warm.lineage if warm else {}),
            weights=weights,
        )
        return log, save(log, path)


def run_fly(options: FlyOptions, warm: WarmStart | None) -> Outcome:
    """Fly once. Nothing is written to the store until the log is on disk."""
    location = locate_store()
    log, path = fly_and_save(options, warm)
    # MLflow and matplotlib take seconds to load, which a refusal or a take-off need not wait for.
    from pipeline.jobs.new_log import record_new_log
    from pipeline.stages import metrics
    from pipeline.stages.stage import Subject

    findings = metrics.run(Subject(log, log.controller))
    return record_new_log(location, "fly", flight_name(options), log, path, findings)


def run_preflight(options: FlyOptions) -> Outcome:
    """Run the checks, and fly nothing."""
    if options.vehicle != "bebop":
        raise InputError("The simulator needs no preflight; give --vehicle bebop.")
    _check_bebop_options(options)
    folder = options.out.expanduser().parent if options.out else DEFAULT_FOLDER
    with Bebop(options) as bebop:
        checklist = run_checks(bebop, options, folder.absolute())
    results = {check.name: float(check.passed) for check in checklist.checks}
    return Outcome(None, None, results, list(map(str, checklist.checks)), checklist.failure)
