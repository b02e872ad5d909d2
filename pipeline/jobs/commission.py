"""`lipflight commission`: runs the steps, writes the lab's config, and records the run."""

import shlex
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from flight.errors import InputError
from flight.vehicles.parrot.drone import check_installed
from pipeline.flying.check import Check
from pipeline.flying.commissioning import (
    FLIGHT_OPTIONS,
    LAB_KEYS,
    Bench,
    StepFailed,
    content_to_update,
    find_frame,
    lab_text,
    measure_hold,
    try_cut,
    try_flight,
    try_link,
    write_lab_file,
)
from pipeline.jobs.outcome import Outcome
from pipeline.options import CommissionOptions, FlyOptions
from pipeline.options.config import GivenOptions
from pipeline.system.errors import JobFailed
from pipeline.tracking.access import check_experiment
from pipeline.tracking.location import Location, locate_store

STEPS = {
    "link": try_link,
    "frame": find_frame,
    "hold": measure_hold,
    "cut": try_cut,
    "flight": try_flight,
}
# Until these have passed, there is nothing to put into a config.
REQUIRED_STEPS = ("link", "frame")


def _check_can_start(options: CommissionOptions) -> None:
    check_installed()
    if not (options.mocap and options.mocap_host):
        raise InputError(
            "A Parrot drone needs motion capture; give --mocap and --mocap-host, or rehearse with "
            "`lipflight emulate`."
        )
    if not options.mocap_up and "frame" not in options.steps:
        raise InputError("The up axis is not known; add frame to --steps, or give --mocap-up.")
    if not options.yes and not (sys.stdin and sys.stdin.isatty()):
        raise InputError("Commissioning asks questions; run it in a terminal.")


def _take_steps(bench: Bench, names: Sequence[str]) -> list[Check]:
    """Return each step's result, up to the first that fails."""
    checks: list[Check] = []
    with closing(bench):
        for name in names:
            try:
                checks.append(STEPS[name](bench))
            except StepFailed as failure:
                checks.append(Check(name, False, str(failure)))
            except KeyboardInterrupt:
                checks.append(Check(name, False, "It was interrupted."))
            print(checks[-1], file=sys.stderr)
            if not checks[-1].passed:
                break
    return checks


def _comment(bench: Bench, checks: Sequence[Check]) -> str:
    drone = "a real drone" if bench.facts["origin"] == "hardware" else "the emulator"
    results = ", ".join(f"{check.name} {'ok' if check.passed else 'FAILED'}" for check in checks)
    return f"Written by `lipflight commission`, with {drone}: {results}."


def _next_step(options: CommissionOptions, checks: Sequence[Check]) -> str:
    config = shlex.quote(str(options.out))
    if checks[-1].passed:
        return f"Next: lipflight fly --config {config} --adapt none"
    left = ",".join(options.steps[len(checks) - 1 :])
    return f"Next: lipflight commission --config {config} --out {config} --steps {left}"


def _record(
    location: Location, bench: Bench, checks: Sequence[Check], files: dict[str, bytes]
) -> tuple[str, dict[str, float]]:
    from pipeline.tracking.store import open_store

    facts = dict(bench.facts)
    tags = {"lipflight.origin": str(facts.pop("origin"))} if facts else {}
    if bench.log_path:
        files = files | {bench.log_path.name: bench.log_path.read_bytes()}
    with open_store(location) as store, store.run("commission", "commission", tags=tags) as run:
        run.log_parameters(bench.options.model_dump(mode="json", include=set(LAB_KEYS)) | facts)
        run.log_metrics(bench.metrics | {f"passed_{c.name}": float(c.passed) for c in checks})
        run.log_files(files)
        run.describe([line for check in checks for line in str(check).split("\n")])
        run.failed = not checks[-1].passed
    return run.id, run.metrics


def run_commission(options: CommissionOptions, given: GivenOptions) -> Outcome:
    """Take the steps, write the config, and then record the run."""
    _check_can_start(options)
    path: Path = options.out.expanduser()
    earlier, location = content_to_update(path, given), locate_store()
    check_experiment(location)
    lab = options.model_dump(include=set(LAB_KEYS), exclude_unset=True)
    always = options.model_dump(include={"vehicle", "yes"})
    bench = Bench(FlyOptions.model_validate(lab | always | FLIGHT_OPTIONS))
    checks = _take_steps(bench, options.steps)
    last, lines, files = checks[-1], ["", *map(str, checks)], {}
    failures = [] if last.passed else [f"The step {last.name} failed. {last.detail}"]
    if bench.log_path:
        lines.append(f"Log: {bench.log_path}")
    config = None
    if last.passed or last.name not in REQUIRED_STEPS:
        text = lab_text(bench.options, earlier or {}, _comment(bench, checks))
        files["lab.yaml"] = text.encode()
        try:
            kept = write_lab_file(path, text, is_update=earlier is not None)
        except (InputError, OSError) as error:
            lines.append(text)
            failures.append(f"The config is shown above, but was not written: {error}")
        else:
            config = str(path)
            lines.append(f"Config: {path}" + (f"; the one before is now {kept}" if kept else ""))
            lines.append(_next_step(options, checks))
    run_id, metrics = None, bench.metrics
    try:
        run_id, metrics = _record(location, bench, checks, files)
        lines.append(f"Run: {run_id}")
    except (InputError, JobFailed, OSError) as error:
        failures.append(f"No run was recorded: {error}")
    failure = " ".join(failures) or None
    return Outcome(run_id, bench.log_path, metrics, lines, failure, extra={"config": config})
