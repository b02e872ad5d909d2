"""`lipflight fly` and `lipflight preflight`."""

import sys
from functools import partial
from pathlib import Path

from flight.errors import InputError
from flight.log import FlightLog
from pipeline.api.flights import fly_planned
from pipeline.flying.gate import rehearse_for_gate
from pipeline.flying.plan import FlightPlan, flight_name, plan_flight
from pipeline.flying.preflight import open_vehicle, run_checks
from pipeline.flying.take_off import check_vehicle_options
from pipeline.jobs.analyze import record_new_log
from pipeline.jobs.outcome import Outcome
from pipeline.options.config import GivenOptions
from pipeline.system.log_file import DEFAULT_FOLDER
from pipeline.tracking.access import check_experiment
from pipeline.tracking.location import locate_store


def fly_and_save(plan: FlightPlan) -> tuple[FlightLog, Path]:
    """Fly, and write the log."""
    name = flight_name(plan.options.recorded() | plan.task_parameters)
    announce = partial(print, f"Flying {name} ...", file=sys.stderr)
    flown = fly_planned(plan, always_save=True, announce=announce)
    assert flown.path is not None
    return flown.log, flown.path


def run_fly(given: GivenOptions) -> Outcome:
    """Fly once. Nothing is written to the store until the log is on disk."""
    location, plan = locate_store(), plan_flight(given)
    check_experiment(location)
    log, path = fly_and_save(plan)
    name = flight_name(log.metadata.config)
    return record_new_log(location, "fly", name, log, path, plan.options.analyze)


def run_preflight(given: GivenOptions) -> Outcome:
    """Run the checks, and fly nothing."""
    likely = "mavlink" if "connection" in given.values else "bebop"
    plan = plan_flight(given, {"vehicle": likely})
    options = plan.options
    if options.vehicle == "sim":
        raise InputError(
            "The simulator needs no preflight; give --vehicle bebop, anafi or mavlink."
        )
    check_vehicle_options(options)
    folder = options.out.expanduser().parent if options.out else DEFAULT_FOLDER
    gated = rehearse_for_gate(plan)
    with open_vehicle(options) as vehicle:
        checklist = run_checks(vehicle, options, folder.absolute())
    checklist.checks += gated.checks
    results = {check.name: float(check.passed) for check in checklist.checks}
    lines = list(map(str, checklist.checks))
    warnings = [warning for check in checklist.checks for warning in check.warnings]
    return Outcome(None, None, results, lines, checklist.failure, extra={"warnings": warnings})
