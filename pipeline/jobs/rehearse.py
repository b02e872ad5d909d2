"""`lipflight rehearse`."""

import shlex

from pipeline.flying.plan import plan_flight
from pipeline.flying.rehearsal import Rehearsed, TwinSource, flags_of, rehearse_plan
from pipeline.flying.rehearsal_report import picture_of, record_rehearsal
from pipeline.jobs.outcome import Outcome, joined, tell
from pipeline.options import RehearseOptions
from pipeline.options.config import Given
from pipeline.reports.tables import printable
from pipeline.stages.subject import Subject
from pipeline.system.files import check_free, try_to_write
from pipeline.tracking.access import check_experiment, find_log, try_to_record
from pipeline.tracking.location import locate_store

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
    tell([printable(line) for line in (rehearsed.verdict, *(f"! {w}" for w in rehearsed.warnings))])
    picture = picture_of(rehearsed)
    unsaved = try_to_write(options.picture, lambda: picture)
    recorded, unrecorded = try_to_record(
        location, lambda store: record_rehearsal(store, file, rehearsed, picture)
    )
    run_id, stored_picture = recorded or (None, None)
    places = {
        "Paths": stored_picture if unsaved else options.picture or stored_picture,
        "Run": run_id,
    }
    lines = ["", *_next_step(source, given, rehearsed, run_id or "RUN_ID")]
    lines += [f"{name}: {place}" for name, place in places.items() if place]
    extra = {"verdict": rehearsed.verdict, "warnings": rehearsed.warnings}
    lines, failure = list(map(printable, lines)), joined(unsaved, unrecorded)
    return Outcome(run_id, file.path, rehearsed.metrics, lines, failure, extra=extra)
