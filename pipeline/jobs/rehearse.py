"""`lipflight rehearse`."""

import shlex

from pipeline.flying.plan import plan_flight
from pipeline.flying.rehearsal.figure import picture_of
from pipeline.flying.rehearsal.recording import record_rehearsal
from pipeline.flying.rehearsal.source import TwinSource
from pipeline.flying.rehearsal.verdict import Rehearsed, flags_of, rehearse_plan
from pipeline.jobs.outcome import Outcome
from pipeline.options import RehearseOptions
from pipeline.options.config import Given
from pipeline.reports.tables import printable
from pipeline.stages.subject import Subject
from pipeline.system.files import check_free, write_new
from pipeline.tracking.experiment import check_experiment
from pipeline.tracking.location import locate_store
from pipeline.tracking.sources import find_log
from pipeline.tracking.store import open_store

# These say how to rehearse, and nothing of the flight.
OWN_FLAGS = ("workers", "scheduler", "out", "gamma_run")


def _words(given: Given, change: dict[str, object]) -> str:
    """Return the options as they were typed, with a change."""
    words = [word for path, _ in given.configs for word in ("--config", str(path))]
    for key, value in {**given.flags, **change}.items():
        flag = key.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif key not in OWN_FLAGS:
            words += [f"--{flag}", str(value)]
    return shlex.join(words)


def _next_step(source: str, given: Given, rehearsed: Rehearsed, run_id: str) -> list[str]:
    options, metadata = rehearsed.options, rehearsed.source.subject.log.metadata
    change = rehearsed.better[0] if rehearsed.better else None
    if rehearsed.is_cleared and rehearsed.offered_lipschitz:
        change = {"lipschitz": rehearsed.offered_lipschitz}
    if change:
        return [f"Next: lipflight rehearse {shlex.quote(source)} {_words(given, change)}"]
    if not rehearsed.is_cleared:
        return []
    if metadata.is_own_loop:
        model = flags_of({"guard_model": rehearsed.source.guard_model})
        return [f"Next: fly your loop with these settings, and give its guard a model: {model}"]
    if options.vehicle == "sim" and "plant" in metadata.config:
        return [f"Next: lipflight fly {_words(given, {'plant': metadata.config['plant']})}"]
    if not rehearsed.is_certified:
        return ["Next: mend what withholds the certificate, since the gate would refuse this."]
    where = ", with your vehicle's options" if options.vehicle == "sim" else ""
    return [f"Next{where}: lipflight fly {_words(given, {})} --gamma-run {run_id}"]


def run_rehearse(source: str, given: Given) -> Outcome:
    """Rehearse a flight. A verdict of no go is a result, and no failure."""
    location, options = locate_store(), given.resolve(RehearseOptions)
    check_free(options.picture)
    file, plan = find_log(source), plan_flight(given, kind=RehearseOptions)
    check_experiment(location)
    rehearsed = rehearse_plan(TwinSource(Subject.of([file])), plan, options)
    picture = picture_of(rehearsed)
    if options.picture:
        write_new(options.picture, picture)
    with open_store(location) as store:
        run_id, stored_picture = record_rehearsal(store, file, rehearsed, picture)
    lines = [
        rehearsed.verdict,
        *(f"! {warning}" for warning in rehearsed.warnings),
        "",
        *_next_step(source, given, rehearsed, run_id),
        f"Paths: {options.picture or stored_picture}",
        f"Run: {run_id}",
    ]
    extra = {"verdict": rehearsed.verdict, "warnings": rehearsed.warnings}
    return Outcome(run_id, file.path, rehearsed.metrics, list(map(printable, lines)), extra=extra)
