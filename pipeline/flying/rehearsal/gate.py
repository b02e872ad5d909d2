"""Rehearses the very flight that a real vehicle is asked for."""

from dataclasses import replace
from typing import NamedTuple

from flight.errors import InputError
from pipeline.flying.check import Check
from pipeline.flying.plan import FlightPlan
from pipeline.options import WorkerOptions
from pipeline.system.errors import JobFailed
from pipeline.tracking.location import locate_store

NAME = "rehearsal"


class Gated(NamedTuple):
    """The plan as it is to fly, the checks, and what the log records of the rehearsal."""

    plan: FlightPlan
    checks: list[Check]
    recorded: dict[str, object]


def rehearse_for_gate(plan: FlightPlan) -> Gated:
    """Refuse a flight that would abort, and warn of one that would be worse than no adaptation.

    Without a run there is no twin, and nothing to check. A run that cannot be used is for the
    certificate's check to refuse.
    """
    options = plan.options
    if options.vehicle == "sim" or not options.gamma_run:
        return Gated(plan, [], {})
    from pipeline.flying.certificate.lookup import subject_of_runs
    from pipeline.flying.rehearsal.source import TwinSource
    from pipeline.flying.rehearsal.verdict import rehearse_plan
    from pipeline.tracking.store import read_store

    try:
        with read_store(locate_store()) as store:
            source = TwinSource(subject_of_runs(store, options.gamma_runs))
        rehearsed = rehearse_plan(source, plan, WorkerOptions())
    except (InputError, JobFailed) as error:
        check = Check(NAME, True, "NONE", (f"The flight could not be rehearsed. {error}",))
        return Gated(plan, [check], {NAME: "not possible"})
    # An unadapted flight is how a lab replaces a log that cannot be trusted.
    is_remedy = options.adapt == "none" and source.distrust is not None
    would_abort = rehearsed.prediction.would_abort and not is_remedy
    if would_abort and not options.uncertified:
        detail = f"{rehearsed.verdict} To fly all the same, give --uncertified."
        check, outcome = Check(NAME, False, detail), "refused"
    elif would_abort:
        check = Check(NAME, True, "NO GO, overridden by --uncertified", (rehearsed.verdict,))
        outcome = "overridden"
    elif rehearsed.is_cleared:
        check, outcome = Check(NAME, True, rehearsed.figures_text), "cleared"
    else:
        check, outcome = (
            Check(NAME, True, "NO GO, which stops no flight", (rehearsed.verdict,)),
            "warned",
        )
    figures = {key: value for key, value in rehearsed.metrics.items() if key.startswith(NAME)}
    return Gated(replace(plan, options=rehearsed.options), [check], {NAME: outcome, **figures})
