"""`lipflight rehearse`."""

import shlex

from pipeline.api.recording import record_rehearsal
from pipeline.api.rehearsal import picture_of, rehearse_file
from pipeline.flying.rehearsal import Rehearsal, flags_of
from pipeline.jobs.outcome import Outcome, join_failures, print_now
from pipeline.options.config import GivenOptions, flag_of
from pipeline.reports.tables import printable
from pipeline.system.files import try_to_write
from pipeline.tracking.access import check_experiment, find_log, try_to_record
from pipeline.tracking.location import locate_store

# These say how to rehearse, and nothing of the flight.
OWN_FLAGS = ("workers", "scheduler", "out", "gamma_run")


def _flags_text(given: GivenOptions, change: dict[str, object]) -> str:
    """Return the options as they were typed, with a change."""
    words = given.config_flags
    for key, value in {**given.flags, **change}.items():
        if isinstance(value, bool):
            words.append(flag_of(key if value else f"no_{key}"))
        elif key not in OWN_FLAGS:
            words += [flag_of(key), str(value)]
    return shlex.join(words)


def _next_step(source: str, given: GivenOptions, rehearsed: Rehearsal, run_id: str) -> list[str]:
    options, metadata = rehearsed.options, rehearsed.source.subject.log.metadata
    change = rehearsed.better[0] if rehearsed.better else None
    if rehearsed.is_cleared and rehearsed.recommended_lipschitz:
        change = {"lipschitz": rehearsed.recommended_lipschitz}
    if change:
        return [f"Next: lipflight rehearse {shlex.quote(source)} {_flags_text(given, change)}"]
    if not rehearsed.is_cleared:
        return []
    if metadata.is_own_loop:
        model = flags_of({"guard_model": rehearsed.source.guard_model})
        return [f"Next: fly your loop with these settings, and give its guard a model: {model}"]
    if options.vehicle == "sim" and "plant" in metadata.config:
        return [f"Next: lipflight fly {_flags_text(given, {'plant': metadata.config['plant']})}"]
    if not rehearsed.is_certified:
        return ["Next: mend what withholds the certificate, since the gate would refuse this."]
    where = ", with your vehicle's options" if options.vehicle == "sim" else ""
    return [f"Next{where}: lipflight fly {_flags_text(given, {})} --gamma-run {run_id}"]


def run_rehearse(source: str, given: GivenOptions) -> Outcome:
    """Rehearse a flight. A verdict of no go is a result, and no failure."""
    location = locate_store()
    check_experiment(location)
    file = find_log(source)
    rehearsed, picture_path = rehearse_file(file, given)
    print_now(
        [printable(line) for line in (rehearsed.verdict, *(f"! {w}" for w in rehearsed.warnings))]
    )
    picture = picture_of(rehearsed)
    unsaved = try_to_write(picture_path, lambda: picture)
    recorded, unrecorded = try_to_record(
        location, lambda store: record_rehearsal(store, file, rehearsed, picture)
    )
    run_id, stored_picture = recorded or (None, None)
    places = {
        "Paths": stored_picture if unsaved else picture_path or stored_picture,
        "Run": run_id,
    }
    lines = ["", *_next_step(source, given, rehearsed, run_id or "RUN_ID")]
    lines += [f"{name}: {place}" for name, place in places.items() if place]
    extra = {"verdict": rehearsed.verdict, "warnings": rehearsed.warnings}
    lines, failure = list(map(printable, lines)), join_failures(unsaved, unrecorded)
    return Outcome(run_id, file.path, rehearsed.metrics, lines, failure, extra=extra)
